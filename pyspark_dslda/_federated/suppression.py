"""What a site leaves out of every response, and how passes are shown only the rest.

A missing number is NaN until it is filled here.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda._federated.passes import BY_SITE
from pyspark_dslda.core._moments.hashing import hash_rows, mix
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Partition, Pass, Records, Runner, checksum
from pyspark_dslda.core._scans.sum_pass import SumPass
from pyspark_dslda.core._scans.view import View

Terms = Callable[[Iterable[Rows]], Records]


def row_keys(rows: Rows) -> np.ndarray:
    """(n,), the same for rows with the same values, label and weight, and in every scan."""
    weights = mix(hash_rows(rows.weights.astype(float)[:, None]))
    return hash_rows(rows.x) + mix(rows.labels.astype(np.uint64) + weights)


@dataclass(frozen=True)
class Suppression:
    """The features that are withheld, and the `row_keys` of the rows that are left out."""

    features: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))

    def without(self, features: Any = (), keys: Any = ()) -> "Suppression":
        return Suppression(
            np.union1d(self.features, np.array(features, int)),
            np.union1d(self.keys, np.array(keys, np.uint64)),
        )

    def kept(self, partition: Partition) -> Iterator[Batch]:
        for batch in partition.batches:
            if len(self.keys):
                batch = batch[~np.isin(row_keys(batch.rows), self.keys)]
            if len(batch.rows):
                yield batch

    def sums(self, view: View, about: str, terms: Terms, add: Any = operator.add) -> dict[str, Any]:
        """By key, the sum of the `terms` of the rows that are kept. It takes a scan."""
        return dict(view.run(SumPass(about, partial(self._terms, terms), add)))

    def _terms(self, terms: Terms, partition: Partition) -> Records:
        return terms(batch.rows for batch in self.kept(partition))

    def filled(self, fills: np.ndarray, rows: Rows) -> Rows:
        """With the (d,) `fills` in the gaps, and 0 for what is withheld."""
        x = rows.x.copy()
        if isinstance(x, np.ndarray):
            np.copyto(x, fills, where=np.isnan(x))
            x[:, self.features] = 0
        else:
            x.data = np.where(np.isnan(x.data), fills[x.indices], x.data)
            x.data[np.isin(x.indices, self.features)] = 0
            x.eliminate_zeros()
        return Rows(x, rows.labels, rows.weights)

    def view(self, view: View, shown: Callable[[Rows], Rows]) -> View:
        """Of the rows that are kept, as they are `shown`. `view` is of whole rows."""
        assert view.runner
        return View(_SuppressingRunner(view.runner, self, shown), BY_SITE)


class _SuppressingRunner:
    def __init__(self, runner: Runner, *how: Any) -> None:
        self._runner, self._how = runner, how
        self.width, self.classes = runner.width, runner.classes

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        return self._runner.run(_SuppressingPass(job, *self._how))


class _SuppressingPass(Pass):
    def __init__(self, job: Pass, suppression: Suppression, shown: Callable[[Rows], Rows]) -> None:
        self._job, self._suppression, self._shown = job, suppression, shown
        self.description, self.slow_keys, self.is_sum = job.description, job.slow_keys, job.is_sum

    def map(self, partition: Partition) -> Records:
        return self._job.map(replace(partition, batches=self._batches(partition)))

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        total = np.zeros(2)
        for batch in self._suppression.kept(partition):
            total += checksum(rows := self._shown(batch.rows))
            yield replace(batch, rows=rows)
        partition.census.checksum = total  # It becomes the summary's fingerprint.

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        return self._job.reduce(key, values, threads)
