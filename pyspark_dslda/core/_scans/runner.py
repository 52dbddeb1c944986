"""The contract between a fit and whatever holds the rows.

A pass says what a partition makes of its rows (`map`), and how the records with one key combine
(`reduce`). A runner only runs passes: one of `memory`, Spark's in `spark/_engine`, or
that of `_sites`. There each site reduces its own records, so a key has a result from every site.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, Protocol

import numpy as np

from pyspark_dslda.core._errors import Refusal, ragged
from pyspark_dslda.core._moments.rows import Rows

MAX_CLASSES = 1000
_LARGEST_WEIGHT = 1e280

Records = Iterator[tuple[str, Any]]  # each is a key and any value that can be pickled


def group_code(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest(), "little")


@dataclass
class Batch:
    rows: Rows
    sites: np.ndarray | None
    folds: np.ndarray | None = None  # the user's own
    groups: np.ndarray | None = None  # their names
    copy_keys: np.ndarray | None = None  # Set by `Sharding`, to tell the copies of a row apart.

    def __post_init__(self) -> None:
        if self.groups is not None and self.rows.groups is None:
            codes = {name: group_code(name) for name in set(self.groups)}
            self.rows.groups = np.fromiter(map(codes.get, self.groups), np.uint64)

    def __getitem__(self, which: np.ndarray | slice) -> Batch:
        parts = (self.rows, self.sites, self.folds, self.groups, self.copy_keys)
        return Batch(*(None if part is None else part[which] for part in parts))  # type: ignore[arg-type]


@dataclass
class Census:
    """What a scan met, whatever its pass made of it."""

    width: int | None = None
    skipped: int = 0  # invalid rows
    class_rows: Counter[int] = field(default_factory=Counter)
    #: A sum over all the values, and one over its terms' sizes. NaN if some columns were not read.
    checksum: np.ndarray = field(default_factory=lambda: np.zeros(2))
    #: Histograms of the rows' hashes, for even and for odd labels.
    buckets: np.ndarray = field(default_factory=lambda: np.zeros((2, 1024), dtype=np.int64))

    def check_width(self, width: int | None) -> None:
        if self.width and width and width != self.width:
            raise ragged(width, self.width)
        self.width = self.width or width

    def add(self, other: Census) -> Census:
        self.check_width(other.width)
        self.skipped += other.skipped
        self.class_rows += other.class_rows
        self.checksum += other.checksum
        self.buckets += other.buckets
        return self

    def change_from(self, earlier: Census) -> str | None:
        """How these rows differ from those of an earlier scan, if they do."""
        then, now = earlier.class_rows.total(), self.class_rows.total()
        if then != now:
            return f"{then:,} rows became {now:,}"
        if self.class_rows != earlier.class_rows:
            return "the labels differ"
        gap, size = abs(self.checksum[0] - earlier.checksum[0]), earlier.checksum[1]
        return "the values differ" if self.width != earlier.width or gap > 1e-11 * size else None


def check_values(labels: np.ndarray, weights: np.ndarray) -> None:
    wrong = labels[(labels < 0) | (labels >= MAX_CLASSES) | (labels != np.floor(labels))]
    if len(wrong):
        raise Refusal(
            f"Labels must be class indices 0, 1, 2, ... below {MAX_CLASSES}; found {wrong[0]:g}. "
            "StringIndexer turns any labels into indices."
        )
    if (weights < 0).any():
        raise Refusal(f"Weights must be 0 or more; found {weights.min():g}. Correct the weights.")
    if (weights > _LARGEST_WEIGHT).any():
        raise Refusal(f"Weights above {_LARGEST_WEIGHT:g} overflow. Divide them all by one number.")


def row_sums(x: Any) -> np.ndarray:
    """Each row's sum, scaled so that it is finite if and only if the row is."""
    with np.errstate(all="ignore"):
        return x @ np.full(x.shape[1], 0.5 / x.shape[1])


def checksum(rows: Rows, sums: np.ndarray | None = None) -> np.ndarray:
    """What these rows add to `Census.checksum`. `sums` are their `row_sums`, if at hand."""
    terms = (row_sums(rows.x) if sums is None else sums) * (1 + rows.labels) + np.log(rows.weights)
    return np.array([terms.sum(), np.abs(terms).sum()])


@dataclass
class Partition:
    index: int
    batches: Iterable[Batch]  # can be read once
    census: Census  # complete only when the batches have been read
    threads: int = 1
    tasks: int = 1  # There are at least so many.
    copies: Counter[int] = field(default_factory=Counter)  # of each row so far, if they are counted


class Pass(ABC):
    description: str
    slow_keys = 0  # The keys "0", "1", ... below this are slow to reduce, and worth a core each.
    is_sum = False  # `reduce` also takes its own results, so a runner may reduce in a tree.

    @abstractmethod
    def map(self, partition: Partition) -> Records: ...

    @abstractmethod
    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]: ...


class Runner(Protocol):
    classes: int  # as many as the labels are declared to have, or 0

    @property
    def width(self) -> int | None:
        """The number of features, if it is known without reading a row."""

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        """What `job.reduce` makes of each key's values, which it gets in a fixed order.

        If the job reads only some `columns`, the runner may leave the others zero.
        """
