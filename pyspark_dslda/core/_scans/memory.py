"""Runners for rows in memory: arrays, or a small input that its first scan has brought along."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Census, Partition, Pass, Records, Runner
from pyspark_dslda.core._threads import map_in_threads

_HELD_BYTES = 2**26  # when packed; as much as two tasks' moments of a shortlist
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
                    Partition(i, [*map(_Packed.batch, own)], census) for i, own, census in result
                ]
                self._runner = MemoryRunner(held, self.width, self.classes)


class _Holding(Pass):
    def __init__(self, job: Pass, wider_than: float, few: int) -> None:
        self._job, self._wider_than, self._few = job, wider_than, few
        self.description, self.slow_keys = job.description, job.slow_keys
        self.is_sum = job.is_sum

    def map(self, partition: Partition) -> Records:
        held: list[_Packed] | None = []

        def batches() -> Iterator[Batch]:
            nonlocal held
            size = rows = 0
            for batch in partition.batches:
                rows += len(batch.rows)
                if rows > self._few and batch.rows.d <= self._wider_than:
                    held = None
                if held is not None:
                    held.append(_Packed(batch))
                    size += held[-1].nbytes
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
            if sum(each.nbytes for _, own, _ in partitions or () for each in own) > _HELD_BYTES:
                partitions = None
        yield partitions


class _Packed:
    """A batch for the trip to the driver. Sparse counts shrink to a quarter, and lose nothing."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._parts, self.nbytes = replace(batch), None, batch.rows.nbytes
        if not isinstance(x := batch.rows.x, np.ndarray):
            with np.errstate(all="ignore"):
                shorter = (x.data.astype(kind) for kind in (np.uint8, np.float32))
                values = next((each for each in shorter if np.array_equal(each, x.data)), x.data)
            indices = x.indices.astype(np.min_scalar_type(x.shape[1]))
            self._batch.rows = replace(batch.rows, x=None)
            self._parts = values, indices, x.indptr, x.shape
            self.nbytes += values.nbytes + indices.nbytes - 12 * x.nnz

    def batch(self) -> Batch:
        if self._parts:
            values, indices, starts, shape = self._parts
            x = sparse.csr_matrix((values.astype(float), indices.astype(np.int32), starts), shape)
            self._batch.rows.x, self._parts = x, None
        return self._batch
