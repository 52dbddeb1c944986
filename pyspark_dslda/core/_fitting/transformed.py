"""Learning a feature transform, and running passes on transformed rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._fitting.passes import Fold
from pyspark_dslda.core._fitting.runner import Batch, Partition, Pass, Records, Runner
from pyspark_dslda.core._fitting.sharding import Sharding, split
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform

_QUANTILE_ROWS = 5000


def learn_transforms(runner: Runner, sharding: Sharding, kind: str) -> dict[Fold, Transform]:
    """For all rows, and without each fold. Only normal scores need a pass."""
    found = dict(runner.run(QuantilePass(sharding))).get("0", {}) if kind == "normal" else {}
    usual = found.get(None, Transform("none" if kind == "normal" else kind))
    return {fold: found.get(fold, usual) for fold in (None, *sharding.held_out)}


@dataclass
class QuantilePass:
    sharding: Sharding
    description = "quantiles of the features"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        samples: dict[int, RowSample] = {}
        for batch in partition.batches:
            for fold, rows in split(batch.rows, self.sharding.assign(batch, partition)[2]):
                sample = samples.setdefault(fold, RowSample(_QUANTILE_ROWS, rows.d))
                sample.add(replace(rows, labels=np.zeros_like(rows.labels)))
        yield from (("0", (fold, sample.rows())) for fold, sample in samples.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        samples: dict[Fold, RowSample] = {}
        for fold, (rows, _) in values:
            for held_out in {None, *self.sharding.held_out} - {fold}:
                samples.setdefault(held_out, RowSample(_QUANTILE_ROWS, rows.d)).add(rows)
        yield {fold: Transform.normal_scores(each.rows()[0]) for fold, each in samples.items()}


@dataclass
class TransformedRunner:
    """Runs passes on the transformed rows, less those of the fold `without`."""

    runner: Runner
    sharding: Sharding
    transform: Transform
    without: Fold = None

    def run(self, job: Pass) -> Records:
        if self.transform.kind == "none":
            return self.runner.run(job)
        return self.runner.run(_TransformedPass(job, self.sharding, self.transform, self.without))


class _TransformedPass:
    def __init__(self, job: Pass, sharding: Sharding, transform: Transform, without: Fold) -> None:
        self._job, self._sharding, self._transform, self._without = (
            job,
            sharding,
            transform,
            without,
        )
        self.description, self.slow_keys = job.description, job.slow_keys

    def map(self, partition: Partition) -> Records:
        return self._job.map(replace(partition, batches=self._batches(partition)))

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        for batch in partition.batches:
            batch.rows.hashes()  # of the rows as they came, so that shards and folds do not move
            if self._without is not None:
                batch = batch[self._sharding.assign(batch, partition)[2] != self._without]
            if len(rows := batch.rows):
                yield replace(batch, rows=replace(rows, x=self._transform.apply(rows.x)))

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        return self._job.reduce(key, values, threads)
