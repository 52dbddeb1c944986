"""Runners for rows in memory: arrays, or a small input that its first scan has brought along."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda.core._fitting.runner import Batch, Census, Partition, Pass, Records, Runner
from pyspark_dslda.core._moments.rows import Rows

_HELD_BYTES = 2**26  # as much as two tasks' moments of a shortlist
_HELD = "held rows"


class MemoryRunner:
    """The batches of these partitions are lists, and their censuses are complete."""

    def __init__(self, partitions: Sequence[Partition], width: int | None, classes: int) -> None:
        self._partitions, self.width, self.classes = partitions, width, classes

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        by_key: dict[str, list[Any]] = {}
        for each in self._partitions:
            fresh = Partition(each.index, map(replace, each.batches), deepcopy(each.census))
            for key, value in job.map(fresh):
                by_key.setdefault(key, []).append(value)
        for key in sorted(by_key):
            yield from ((key, result) for result in job.reduce(key, iter(by_key.pop(key)), 1))


class ArrayRunner(MemoryRunner):
    """One partition. `x` is an (n, d) array or CSR matrix, and the others have a value a row."""

    def __init__(
        self, x: Any, labels: np.ndarray, sites: Any = None, weights: Any = None, groups: Any = None
    ) -> None:
        rows = Rows(x, labels, np.ones(len(labels)) if weights is None else weights)
        sites, groups = (None if v is None else np.asarray(v).astype(str) for v in (sites, groups))
        batch = Batch(rows, sites, groups=groups)
        census = Census(rows.d, class_rows=Counter(labels.tolist()))
        super().__init__([Partition(0, [batch], census)], rows.d, 0)


class HoldingRunner:
    """If the rows are wider than `wider_than` but small, the first scan is the only one.

    Wide rows take several passes, and a scan of a small input is mostly overhead. The later passes
    then run here, on the same partitions, and give the same results.
    """

    def __init__(self, runner: Runner, wider_than: float) -> None:
        self._runner, self._wider_than = runner, wider_than
        self.width, self.classes = runner.width, runner.classes
        self._is_first = not isinstance(runner, MemoryRunner)

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        job, self._is_first = _Holding(job, self._wider_than) if self._is_first else job, False
        for key, result in self._runner.run(job, columns):
            if key == _HELD:
                self._runner = MemoryRunner(result, self.width, self.classes)
            else:
                yield key, result


class _Holding:
    def __init__(self, job: Pass, wider_than: float) -> None:
        self._job, self._wider_than = job, wider_than
        self.description, self.slow_keys = job.description, job.slow_keys

    def map(self, partition: Partition) -> Records:
        held: list[Batch] | None = []

        def batches() -> Iterator[Batch]:
            nonlocal held
            size = 0
            for batch in partition.batches:
                # A task does not know how many there are, only that there are more than its index.
                size += batch.rows.nbytes * (partition.index + 1)
                if held is not None and size <= _HELD_BYTES and batch.rows.d > self._wider_than:
                    held.append(replace(batch))
                else:
                    held = None
                yield batch

        yield from self._job.map(replace(partition, batches=batches()))
        census = replace(partition.census, buckets=Census().buckets)
        yield _HELD, None if held is None else Partition(partition.index, held, census)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if key != _HELD:
            yield from self._job.reduce(key, values, threads)
            return
        partitions, size = [], 0.0
        for partition in values:
            size += sum(each.rows.nbytes for each in partition.batches) if partition else np.inf
            if size > _HELD_BYTES:
                return
            partitions.append(partition)
        yield partitions
