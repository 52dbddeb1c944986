"""Runners for rows in memory: arrays, or a small input that its first scan has brought along."""

import pickle
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Census, Partition, Pass, Records, Runner
from pyspark_dslda.core._threads import map_in_threads

_HELD_BYTES = 2**26  # when pickled; as much as two tasks' moments of a shortlist
_HELD = "held rows"
FEW_ROWS = 400  # So many are fitted several times over in about a second.


class MemoryRunner:
    """The batches of these partitions are lists, and their censuses are complete."""

    def __init__(self, partitions: Sequence[Partition], width: int | None, classes: int) -> None:
        self._partitions, self.width, self.classes = partitions, width, classes

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        def mapped(each: Partition) -> list[tuple[str, Any]]:
            batches = map(replace, each.batches)
            return list(job.map(Partition(each.index, batches, deepcopy(each.census))))

        by_key: dict[str, list[Any]] = {}
        for key, value in chain.from_iterable(map_in_threads(mapped, self._partitions)):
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
    """The first scan is the only one, if the rows are `few`, or wider than `wider_than` but small.

    A scan of a small input is mostly overhead. Any later passes run here, on the same partitions,
    and give the same results.
    """

    def __init__(self, runner: Runner, wider_than: float, few: int) -> None:
        self._runner, self._limits = runner, (wider_than, few)
        self.width, self.classes = runner.width, runner.classes
        self._is_first = not isinstance(runner, MemoryRunner)

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        job, self._is_first = _Holding(job, *self._limits) if self._is_first else job, False
        for key, result in self._runner.run(job, columns):
            if key != _HELD:
                yield key, result
            elif result:
                held = [
                    Partition(i, [*map(pickle.loads, own)], census) for i, own, census in result
                ]
                self._runner = MemoryRunner(held, self.width, self.classes)


class _Holding(Pass):
    def __init__(self, job: Pass, wider_than: float, few: int) -> None:
        self._job, self._wider_than, self._few = job, wider_than, few
        self.description, self.slow_keys = job.description, job.slow_keys
        self.is_sum = job.is_sum

    def map(self, partition: Partition) -> Records:
        held: list[bytes] | None = []

        def batches() -> Iterator[Batch]:
            nonlocal held
            size = rows = 0
            for batch in partition.batches:
                rows += len(batch.rows)
                if rows > self._few and batch.rows.d <= self._wider_than:
                    held = None
                if held is not None:
                    held.append(pickle.dumps(batch, protocol=5))
                    size += len(held[-1])
                # A task does not know how many there are, only that there are more than its index.
                if size * (partition.index + 1) > _HELD_BYTES:
                    held = None
                yield batch

        yield from self._job.map(replace(partition, batches=batches()))
        census = replace(partition.census, buckets=Census().buckets)
        yield _HELD, None if held is None else [(partition.index, held, census)]

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if key != _HELD:
            yield from self._job.reduce(key, values, threads)
            return
        partitions: list[Any] | None = []
        for more in values:
            partitions = partitions + more if more and partitions is not None else None
            if sum(len(each) for _, own, _ in partitions or () for each in own) > _HELD_BYTES:
                partitions = None
        yield partitions
