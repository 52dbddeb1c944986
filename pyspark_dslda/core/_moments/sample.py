"""A bounded random sample of a shard's rows, on which the shard tests its own estimates."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._moments.hashing import mix
from pyspark_dslda.core._moments.rows import Rows

_MAX_ENTRIES = 2**23  # 64 MB, which bounds the sample of wide rows,
_MIN_ROWS = 300  # unless that would leave too few to test on
_SHARED_ROWS = 0.1  # more than a few rows with conflicting labels would give


class RowSample:
    """The distinct rows of each class with the lowest hashes. A rare class keeps all of its rows.

    So it does not depend on the order in which rows arrive, or on how samples are merged. Copies of
    one case become one row with their total weight.
    """

    def __init__(self, size: int, d: int) -> None:
        self.size = min(size, max(_MIN_ROWS, _MAX_ENTRIES // d))
        self.complete = True
        self._per_class = self.size
        self._bars: dict[int, np.uint64] = {}  # for each full class, the highest hash that it keeps
        self._parts: list[tuple[Rows, np.ndarray]] = []

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows, _ in self._parts)

    def add(self, part: Rows | RowSample) -> None:
        if isinstance(part, RowSample):
            self.complete &= part.complete
            self._per_class = min(self._per_class, part._per_class)
            self._parts += part._parts
        else:
            part = _told_apart(part)
            bars = np.full(part.labels.max() + 1, np.iinfo(np.uint64).max, np.uint64)
            for label in self._bars.keys() & range(len(bars)):
                bars[label] = self._bars[label]
            wanted = mix(part.hashes()) <= bars[part.labels]
            self.complete &= bool(wanted.all())
            if wanted.any():
                self._parts.append((part if wanted.all() else part[wanted], np.ones(wanted.sum())))
        if sum(len(rows) for rows, _ in self._parts) > 1.5 * self.size:
            self.rows()

    def rows(self) -> tuple[Rows, np.ndarray]:
        """The sample, by class, and how many copies each of its rows stands for."""
        rows = Rows.join([rows for rows, _ in self._parts])
        ranks = mix(rows.hashes())
        order = np.lexsort((ranks, rows.labels))
        labels, ranks = rows.labels[order], ranks[order]
        starts = np.flatnonzero(np.r_[True, (ranks[1:] != ranks[:-1]) | (np.diff(labels) != 0)])
        labels, ranks = labels[starts], ranks[starts]
        places = np.arange(len(labels)) - np.searchsorted(labels, labels)
        if len(places) > self.size:
            self._per_class = min(self._per_class, max(2, int(np.sort(places)[self.size])))
        kept, last = places < self._per_class, places == self._per_class - 1
        self.complete &= bool(kept.all())
        self._bars = dict(zip(labels[last].tolist(), ranks[last], strict=True))
        copies = np.concatenate([copies for _, copies in self._parts])
        sample = rows[order[starts[kept]]]
        sample.weights = np.add.reduceat(rows.weights[order], starts)[kept]
        self._parts = [(sample, np.add.reduceat(copies[order], starts)[kept])]
        return self._parts[0]

    @classmethod
    def total(cls, samples: Sequence[RowSample]) -> RowSample:
        """The sample of all their rows."""
        merged = cls(samples[0].size, samples[0].rows()[0].d)
        for sample in samples:
            merged.add(sample)
        return merged

    def columns(self, features: np.ndarray) -> RowSample:
        narrow, (rows, copies) = copy(self), self.rows()
        narrow._parts = [(rows.columns(features), copies)]
        return narrow

    def trimmed(self, size: int) -> RowSample:
        smaller = copy(self)
        smaller.size = min(size, self.size)
        smaller.rows()
        return smaller

    def kurtosis(self, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Of each feature within classes, to two decimals. A constant's is the number of rows."""
        rows = self.rows()[0]
        second, fourth = np.zeros((2, rows.d))
        for block in rows.dense_blocks():
            shares = block.weights / rows.weights.sum()
            squares = ((block.x - means[block.labels]) / scales) ** 2
            second, fourth = second + shares @ squares, fourth + shares @ squares**2
        unknown = np.full(rows.d, float(len(rows)))
        return np.divide(fourth, second**2, out=unknown, where=second > 1e-100).round(2)


def _told_apart(rows: Rows) -> Rows:
    """Where the features take few values, each repeat of a row is a case, and gets its own hash.

    That shows in rows that several classes share, which copies of one case never are.
    """
    hashes = rows.hashes()
    order = np.lexsort((rows.labels, hashes))
    is_first = np.append(True, np.diff(hashes[order]) != 0)
    patterns, firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    is_shared = (
        np.bincount(patterns, rows.labels[order] != rows.labels[order[firsts]][patterns]) > 0
    )
    if is_shared[patterns].mean() <= _SHARED_ROWS:
        return rows
    # The sum over the batch keeps these hashes apart from those of another batch.
    numbers = np.empty(len(rows), np.uint64)
    numbers[order] = np.arange(len(rows)) - firsts[patterns]
    return replace(rows, keys=hashes ^ mix(numbers + hashes.sum()))
