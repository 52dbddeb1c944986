"""How far new rows have moved from the training rows: the population stability index.

PSI = Σ (q − p) ln(q / p), over bins with the share p of the training rows and q of the new ones
(Jeffreys' divergence). A variable is an input in use, or the score. Its values are those that the
terms take: a number, or a level's place, with `UNSEEN` for a new level and NaN for a gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

SCORE = "(score)"
STABLE, SHIFTED = 0.1, 0.25  # the usual limits of an index
_BINS = 10
_LEAST_ROWS = 3  # in a saved bin, as in any table that a site sends
_LEAST_SHARE = 0.01  # Rarer levels share a bin, or their noise would add up.
_CELLS = 4096


@dataclass(frozen=True)
class Histogram:
    """Counts of floats by their leading bits, of which it keeps as many as give `_CELLS` cells.

    So it needs no range beforehand, and does not depend on how the rows were divided.
    """

    keys: np.ndarray  # (cells,), rising as the floats do
    counts: np.ndarray
    lost_bits: int = 0
    gaps: int = 0

    @classmethod
    def of(cls, values: np.ndarray) -> Histogram:
        known = values[~np.isnan(values)] + 0.0
        distinct, counts = np.unique(known, return_counts=True)
        return cls(
            _ordered(distinct.view(np.int64)), counts, 0, len(values) - len(known)
        )._bounded()

    def __add__(self, other: Histogram) -> Histogram:
        lost = max(self.lost_bits, other.lost_bits)
        keys = np.concatenate([each.keys >> (lost - each.lost_bits) for each in (self, other)])
        order, counts = keys.argsort(kind="stable"), np.append(self.counts, other.counts)
        return Histogram(keys[order], counts[order], lost, self.gaps + other.gaps)._bounded()

    def _bounded(self) -> Histogram:
        # Two neighbours stay apart until the highest bit in which they differ is lost.
        differences = np.sort((self.keys[1:] ^ self.keys[:-1]).view(np.uint64))
        lost = int(differences[-_CELLS]).bit_length() if len(differences) >= _CELLS else 0
        keys, starts = np.unique(self.keys >> lost, return_index=True)
        counts = np.add.reduceat(self.counts, starts) if len(keys) else self.counts
        return Histogram(keys, counts, self.lost_bits + lost, self.gaps)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest float that each cell may hold."""
        low = self.keys << self.lost_bits
        high = low | ((1 << self.lost_bits) - 1)
        return _ordered(low).view(np.float64), _ordered(high).view(np.float64)


def _ordered(bits: np.ndarray) -> np.ndarray:
    """A float's bits as an integer that rises with it; and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


@dataclass(frozen=True)
class Bins:
    """Of one variable. The `edges` cut its values into intervals, and the gaps come after those."""

    edges: list[float]  # A value on an edge is in the interval above it.
    members: list[int]  # the bin of each interval, and then of the gaps
    rows: list[int]  # the training rows in each bin

    @classmethod
    def of(cls, histogram: Histogram, levels: int | None = None) -> Bins:
        """A number's deciles, or a category's `levels`. The last bin takes whatever is rare."""
        (low, high), total = histogram.ends(), histogram.counts.sum() + histogram.gaps
        if levels is None:
            after = _decile_ends(histogram.counts)
            edges = np.array([*map(_round_between, high[after], low[after + 1])])
        else:
            edges = np.arange(levels) - 0.5
        counts = np.bincount(edges.searchsorted(low, "right"), histogram.counts, len(edges) + 1)
        counts = np.append(counts, histogram.gaps).astype(int)
        is_own = counts >= max(_LEAST_ROWS, _LEAST_SHARE * total)
        if 0 < counts[~is_own].sum() < _LEAST_ROWS:
            is_own[np.where(is_own, counts, total + 1).argmin()] = False
        members = np.where(is_own, is_own.cumsum() - 1, is_own.sum())
        rows = np.bincount(members, counts, is_own.sum() + 1).astype(int)
        return cls(edges.tolist(), members.tolist(), rows.tolist())

    def count(self, values: np.ndarray) -> np.ndarray:
        """(bins,)"""
        intervals = np.where(np.isnan(values), -1, np.searchsorted(self.edges, values, "right"))
        return np.bincount(np.take(self.members, intervals), minlength=len(self.rows))

    def index(self, counts: np.ndarray) -> float:
        """An empty bin has half a row, or the other side's share if that is less."""
        if not counts.any():
            return np.nan
        both = np.array([self.rows, counts], float)[:, np.add(self.rows, counts) > 0]
        totals = both.sum(axis=1, keepdims=True)
        shares = both / totals
        p, q = np.where(both > 0, shares, np.minimum(0.5 / totals, shares[::-1]))
        return float((q - p) @ np.log(q / p))


def _decile_ends(counts: np.ndarray) -> np.ndarray:
    """The cells after which to cut. A value that spans a decile is cut off on both sides."""
    below = counts.cumsum()
    at = below.searchsorted(np.arange(1, _BINS) * counts.sum() / _BINS)
    ends = np.union1d(at, np.flatnonzero(counts * _BINS >= counts.sum()) - 1)
    return ends[(ends >= 0) & (ends < len(counts) - 1)]


def _round_between(low: float, high: float) -> float:
    """With the fewest digits, so that it shows no row's value. Neighbouring floats have none."""
    choices = (float(f"{low / 2 + high / 2:.{digits}g}") for digits in range(1, 18))
    return next((each for each in choices if low < each < high), high)


def variables(values: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    """From (n, k) values and (n, ·) scores. With several scores, it is the likeliest class."""
    score = scores[:, 0] if scores.shape[1] == 1 else scores.argmax(axis=1)
    return [*values.T, np.where(np.isfinite(scores).all(axis=1), score, np.nan)]


def counted(bins: Sequence[Bins], columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [own.count(values) for own, values in zip(bins, columns, strict=True)]


def drift_table(
    names: Sequence[str], bins: Sequence[Bins], counts: Sequence[np.ndarray]
) -> pd.DataFrame:
    indices = [own.index(each) for own, each in zip(bins, counts, strict=True)]
    return pd.DataFrame({"column": [*names, SCORE], "psi": indices})


def saved_bins(bins: list[dict[str, Any]] | None) -> list[Bins]:
    if bins is None:
        raise ValueError(
            "This model has no bins to measure drift against: it is of an earlier release, or was "
            "fitted on vectors or across sites. Fit it again on a table's own columns."
        )
    return [Bins(**each) for each in bins]
