"""A runner that shows passes a part of the rows: some folds, some columns, transformed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._fitting.passes import Fold
from pyspark_dslda.core._fitting.runner import Batch, Partition, Pass, Records, Runner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.transform import Transform

_TOO_WIDE = "!too wide"


class TooWide(Exception):
    """The rows are wider than `View.max_width`. The pass stopped at their first batch."""


@dataclass(frozen=True)
class View:
    runner: Runner | None
    sharding: Sharding
    without: Fold = None
    features: np.ndarray | None = None
    transform: Transform = field(default_factory=Transform)  # of those features
    max_width: float = np.inf

    @property
    def width(self) -> int | None:
        assert self.runner
        return self.runner.width if self.features is None else len(self.features)

    def run(self, job: Pass) -> Records:
        assert self.runner
        if (self.runner.width or 0) > self.max_width:
            raise TooWide
        # The runner stays on the driver.
        for key, result in self.runner.run(_ViewedPass(job, replace(self, runner=None))):
            if key == _TOO_WIDE:
                raise TooWide
            yield key, result


class _ViewedPass:
    def __init__(self, job: Pass, view: View) -> None:
        self._job, self._view = job, view
        self.description, self.slow_keys = job.description, job.slow_keys

    def map(self, partition: Partition) -> Records:
        try:
            yield from self._job.map(replace(partition, batches=self._batches(partition)))
        except TooWide:
            yield _TOO_WIDE, None

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        view = self._view
        for batch in partition.batches:
            if batch.rows.d > view.max_width:
                raise TooWide
            if view.features is not None or view.transform.kind != "none":
                batch.rows.hashes()  # of the rows as they came, so that shards and folds stay put
            if view.without is not None:
                batch = batch[view.sharding.assign(batch, partition)[2] != view.without]
            rows = batch.rows if view.features is None else batch.rows.columns(view.features)
            if len(rows):
                yield replace(batch, rows=replace(rows, x=view.transform.apply(rows.x)))

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        return iter([None]) if key == _TOO_WIDE else self._job.reduce(key, values, threads)
