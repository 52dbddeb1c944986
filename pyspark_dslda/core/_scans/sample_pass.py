"""The pass that draws a sample of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import Sharding, split
from pyspark_dslda.core._scans.view import View


def sample_folds(view: View, size: int, excluded: frozenset[str]) -> dict[int, Rows]:
    """Of each fold that has rows: a sample, weighted to stand for them all."""
    return dict(
        sorted(
            (int(key), rows) for key, rows in view.run(SamplePass(view.sharding, size, excluded))
        )
    )


@dataclass
class SamplePass:
    sharding: Sharding
    size: int
    excluded: frozenset[str]
    description = "a sample of each fold"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        samples: dict[int, RowSample] = {}
        for batch in self.sharding.outside(self.excluded, partition):
            for fold, rows in split(batch.rows, self.sharding.assign(batch, partition)[2]):
                samples.setdefault(fold, RowSample(self.size, rows.d)).add(rows)
        for fold, sample in samples.items():
            sample.compact()
            yield str(fold), sample

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Rows]:
        yield RowSample.total(values).weighted()
