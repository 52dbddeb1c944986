"""The contract between a fit and whatever holds the rows.

A pass says what a partition makes of its rows (`map`), and how the records with one key combine
(`reduce`). A runner only runs passes: `memory.ArrayRunner`, or Spark's in `spark/_engine`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pyspark_dslda.core._errors import ragged
from pyspark_dslda.core._moments.rows import Rows

Records = Iterator[tuple[str, Any]]  # each is a key and any value that can be pickled


@dataclass
class Batch:
    rows: Rows
    sites: np.ndarray | None
    positions: np.ndarray  # unique across all partitions
    folds: np.ndarray | None = None  # the user's own

    def __getitem__(self, which: np.ndarray) -> Batch:
        parts = (self.rows, self.sites, self.positions, self.folds)
        return Batch(*(None if part is None else part[which] for part in parts))  # type: ignore[arg-type]


@dataclass
class Census:
    """The rows' width, the invalid ones, and histograms of hashes for even and odd labels."""

    width: int | None = None
    skipped: int = 0
    buckets: np.ndarray = field(default_factory=lambda: np.zeros((2, 1024), dtype=np.int64))

    def check_width(self, width: int | None) -> None:
        if self.width and width and width != self.width:
            raise ragged(width, self.width)
        self.width = self.width or width

    def add(self, other: Census) -> Census:
        self.check_width(other.width)
        self.skipped += other.skipped
        self.buckets += other.buckets
        return self


@dataclass
class Partition:
    index: int
    batches: Iterable[Batch]  # can be read once
    census: Census  # complete only when the batches have been read
    threads: int = 1


class Pass(Protocol):
    description: str
    slow_keys: int  # The keys "0", "1", ... below this are slow to reduce, and worth a core each.

    def map(self, partition: Partition) -> Records: ...

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]: ...


class Runner(Protocol):
    @property
    def width(self) -> int | None:
        """The number of features, if it is known without reading a row."""

    def run(self, job: Pass) -> Records:
        """What `job.reduce` makes of each key's values, which it gets in a fixed order."""
