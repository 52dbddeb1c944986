"""The pass that draws a sample of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import Sharding, split
from pyspark_dslda.core._scans.view import View


def sample_folds(view: View, size: int) -> dict[int, Rows]:
    """Of each fold that has rows: a sample, weighted to stand for them all."""
    found = dict(view.run(SamplePass(view.sharding, size)))
    return {int(fold): found[fold].weighted() for fold in sorted(found, key=int)}


@dataclass
class SamplePass(Pass):
    sharding: Sharding
    size: int
    description = "a sample of each fold"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        samples: dict[int, RowSample] = {}
        for batch in partition.batches:
            for fold, rows in split(batch.rows, self.sharding.assign(batch, partition)[2]):
                samples.setdefault(fold, RowSample(self.size, rows.d)).add(rows)
        yield from ((str(fold), sample.compacted()) for fold, sample in samples.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[RowSample]:
        yield RowSample.total(values).compacted()
