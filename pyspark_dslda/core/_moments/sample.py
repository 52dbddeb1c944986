"""A bounded random sample of the rows, on which estimates are tested."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from pyspark_dslda.core._errors import ragged
from pyspark_dslda.core._moments.hashing import mix
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

_MAX_ENTRIES = 2**23  # 64 MB, which bounds the sample of wide rows,
_MIN_ROWS = 300  # unless that would leave too few to test on
# Narrow rows are cheap and the likeliest to repeat, so up to this many times as many are counted.
_SPARE, _SPARE_WIDTH = 12, 256
# An input of up to this many times the size, and this many entries, is kept whole.
_WHOLE, _WHOLE_ENTRIES = 5, 2**22
_STRATA = 4  # in each class
_PHASE = 0.5**0.5  # irrational, so that no case is drawn from the very edge between two rows
_CHANCE, _FEW_REPEATS = 4, 0.01  # standard deviations of a Poisson count; a share of the rows
_SHARED_ROWS = 0.1  # more than a few rows with conflicting labels would give


class RowSample:
    """The distinct rows with the lowest hashes in each stratum, and the number of copies of each.

    So it does not depend on the order or the partitioning of the rows. A rare class keeps all of
    its rows. If the `class_rows` are known, hashes that will not be kept are dropped at once.
    """

    def __init__(self, size: int, d: int, class_rows: np.ndarray | None = None) -> None:
        self.d, self.size = d, min(size, max(_MIN_ROWS, _MAX_ENTRIES // d))
        spare = min(max(_SPARE_WIDTH // d, 1), _SPARE) if class_rows is None else 1
        self._room = self._per_stratum = self.size * spare
        self._whole = min(_WHOLE * size, _WHOLE_ENTRIES // d) if class_rows is None else 0
        self._totals: np.ndarray = np.zeros((2, 0))  # the rows and the weight of each stratum
        self._bars: dict[int, np.uint64] = {}  # for each full stratum, the highest hash in it
        self._cuts: dict[int, np.uint64] = {}  # Above these hashes, `thin` has dropped rows.
        self._parts: list[tuple[Rows, np.ndarray]] = []
        self.matrix: Any = None  # If it is set, `rows` are the sampled ones times it.
        self._compacted = 0  # how many rows the last compaction left
        self._drawn: tuple[Rows, np.ndarray] | None = None
        for k, rows in enumerate([] if class_rows is None else class_rows):
            if (share := _quota(np.asarray(class_rows), self.size) / max(rows, 1)) < 1:
                self._bars |= {_STRATA * k + j: np.uint64(share * 2**64) for j in range(2, _STRATA)}

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows, _ in self._parts)

    @property
    def complete(self) -> bool:
        """Whether `rows` stand for every row that was added."""
        return bool(self.rows()[1].sum() == self._totals[0].sum())

    @property
    def _is_small(self) -> bool:
        return bool(self._totals[0].sum() <= self._whole)

    def add(self, part: Rows | RowSample) -> None:
        if part.d != self.d:
            raise ragged(part.d, self.d)
        if isinstance(part, RowSample):
            totals, self._parts = part._totals, self._parts + part._parts
            self._per_stratum = min(self._per_stratum, part._per_stratum)
            lower = {k: min(cut, self._cuts.get(k, cut)) for k, cut in part._cuts.items()}
            self._cuts = self._cuts | lower
        else:
            strata = _strata(part)
            totals = np.array([np.bincount(strata), np.bincount(strata, part.weights)])
            bars = np.full(totals.shape[1], np.iinfo(np.uint64).max, np.uint64)
            for stratum in self._bars.keys() & range(len(bars)):
                bars[stratum] = self._bars[stratum]
            wanted = _ranks(part) <= bars[strata]
            self._parts.append((part if wanted.all() else part[wanted], np.ones(wanted.sum())))
        count = max(totals.shape[1], self._totals.shape[1])
        mine, theirs = (
            np.pad(t, ((0, 0), (0, count - t.shape[1]))) for t in (self._totals, totals)
        )
        self._totals, self._drawn = mine + theirs, None
        held = sum(len(rows) for rows, _ in self._parts)
        if held > 1.5 * max(self._room, self._compacted) and not self._is_small:
            self.compacted()

    def compacted(self) -> RowSample:
        """Keep only the distinct rows that there is room for, by stratum and hash."""
        parts = [rows for rows, _ in self._parts]
        copies = np.concatenate([copies for _, copies in self._parts])
        ranks, strata = (np.concatenate([*map(key, parts)]) for key in (_ranks, _strata))
        order = np.lexsort((ranks, strata))
        strata, ranks = strata[order], ranks[order]
        is_first = np.r_[True, (ranks[1:] != ranks[:-1]) | (np.diff(strata) != 0)]
        starts = np.flatnonzero(is_first[: len(order)])
        strata, ranks = strata[starts], ranks[starts]
        places = np.arange(len(strata)) - np.searchsorted(strata, strata)
        if not self._is_small:
            quota = _quota(np.bincount(strata // _STRATA), self._room)
            self._per_stratum = min(self._per_stratum, quota)
        most = np.inf if self._is_small else self._per_stratum
        kept, last = places < most, places == most - 1
        self._bars |= dict(zip(strata[last].tolist(), ranks[last], strict=True))
        sample = Rows.gather(parts, order[starts[kept]])
        weights = np.concatenate([rows.weights for rows in parts])
        sample.weights = np.add.reduceat(weights[order], starts)[kept]
        self._parts = [(sample, np.add.reduceat(copies[order], starts)[kept])]
        self._compacted = len(sample)
        return self

    def thin(self, share: float) -> None:
        """Keep what a task with at most this `share` of each class can add to the whole sample.

        Rows that repeat all stay, as the other tasks will have the same ones.
        """
        if share >= 1 or self._totals[0].sum() <= share * self._whole:
            return
        ((rows, copies),) = self.compacted()._parts
        strata = _strata(rows)
        quota = _quota(np.bincount(rows.labels), round(share * self._room))
        places = np.arange(len(rows)) - np.searchsorted(strata, strata)
        most = quota + _CHANCE * round(quota**0.5)
        if np.mean(copies > 1) <= _FEW_REPEATS:
            first = places == most
            self._cuts = dict(zip(strata[first].tolist(), _ranks(rows)[first], strict=True))
            self._parts = [(rows[places < most], copies[places < most])]

    @property
    def is_short(self) -> bool:
        """Whether a task had more than its share, and dropped rows that belong in the sample."""
        if self._cuts:
            self.compacted()
        return any(self._bars.get(k, cut) >= cut for k, cut in self._cuts.items())

    def rows(self) -> tuple[Rows, np.ndarray]:
        """About `size` cases, by class, and how many rows each stands for.

        Copies of one case, as after oversampling, are one row with their total weight. Where the
        features take few values, each repeat is a case of its own.
        """
        if self._drawn is None:
            ((rows, copies),) = self.compacted()._parts
            cases = copies if _has_few_patterns(rows, copies) else np.ones(len(rows))
            counts, strata = np.bincount(rows.labels, cases).astype(int), _strata(rows)
            if not self._is_small:
                counts = np.minimum(counts, _quota(counts, self.size))
            # Evenly spaced cases of each class are a random sample, as the order is by hash.
            spans = cases * self._totals[0, strata] / np.bincount(strata, copies)[strata]
            totals = np.bincount(rows.labels, spans)
            spaced = [
                start + (np.arange(count) + _PHASE) * total / max(count, 1)
                for start, total, count in zip(
                    totals.cumsum() - totals, totals, counts, strict=True
                )
            ]
            at = np.searchsorted(spans.cumsum(), np.concatenate(spaced))
            drawn = rows[slice(None) if np.array_equal(at, np.arange(len(rows))) else at]
            drawn.weights = drawn.weights / cases[at]
            drawn.x = drawn.x if self.matrix is None else drawn.x @ self.matrix
            self._drawn = drawn, copies[at] / cases[at]
        return self._drawn

    def weighted(self) -> Rows:
        """`rows`, weighted so that each class has its weight among all the rows."""
        rows = self.rows()[0][:]
        sampled = np.bincount(rows.labels, rows.weights)[rows.labels]
        totals = np.bincount(np.arange(self._totals.shape[1]) // _STRATA, self._totals[1])
        rows.weights = rows.weights / sampled * totals[rows.labels]
        return rows

    @classmethod
    def total(cls, samples: Iterable[RowSample]) -> RowSample:
        """The sample of all their rows."""
        rest = iter(samples)
        merged = copy(next(rest))
        merged._parts, merged._bars = list(merged._parts), dict(merged._bars)
        for sample in rest:
            merged.add(sample)
        return merged

    def trimmed(self, size: int) -> RowSample:
        smaller = copy(self)
        smaller.size, smaller._whole = min(size, self.size), min(size, self._whole)
        smaller._drawn = None
        return smaller


def kurtosis(rows: Rows, marginals: Marginals) -> np.ndarray:
    """(d,), within classes, to two decimals. A constant's is the number of rows."""
    (second, fourth), scales = np.zeros((2, rows.d)), marginals.scales()
    for block in rows.dense_blocks():
        shares = block.weights / rows.weights.sum()
        squares = ((block.x - marginals.means[block.labels]) / scales) ** 2
        second, fourth = second + shares @ squares, fourth + shares @ squares**2
    unknown = np.full(rows.d, float(len(rows)))
    return np.divide(fourth, second**2, out=unknown, where=second > 1e-100).round(2)


def _strata(rows: Rows) -> np.ndarray:
    """By class and by 0, 1, 2 or more non-zeros.

    Among flags, the rows with the fewest are few patterns that hold most of the rows. A sample of
    distinct rows would otherwise miss them.
    """
    most = _STRATA - 1
    if isinstance(rows.x, np.ndarray):
        counts = np.zeros(len(rows), int)
        for step in (1 + rows.d // 4, 1 + rows.d // 16, 1):  # A few columns settle most rows.
            counts[counts < most] = np.count_nonzero(rows.x[counts < most, ::step], axis=1)
    else:
        counts = np.diff(np.append(0, np.cumsum(rows.x.data != 0))[rows.x.indptr])
    return _STRATA * rows.labels + np.minimum(counts, most)


def _ranks(rows: Rows) -> np.ndarray:
    """Equal rows of different groups are different cases."""
    return mix(rows.hashes() if rows.groups is None else rows.hashes() ^ rows.groups)


def _quota(counts: np.ndarray, size: int) -> int:
    """The most rows that a class may keep, if classes of these counts keep `size` together."""
    ranked = np.sort(counts)
    quotas = (size - (ranked.cumsum() - ranked)) // np.arange(len(ranked), 0, -1)
    binding = quotas[quotas < ranked]
    return max(2, int(binding[0])) if len(binding) else size


def _has_few_patterns(rows: Rows, copies: np.ndarray) -> bool:
    """That shows in rows that several classes share, which copies of one case never are."""
    _, patterns = np.unique(rows.hashes(), return_inverse=True)
    one_label = np.zeros(len(rows), dtype=int)
    one_label[patterns] = rows.labels
    is_shared = np.bincount(patterns, rows.labels != one_label[patterns]) > 0
    return bool(copies @ is_shared[patterns] > _SHARED_ROWS * copies.sum())
