"""Gross outliers: a few cells that rule a feature's variance, as a code of 99999999 does."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

_ROWS = 1000  # of a sample are enough for the quantiles
_TRIMMED = 0.01  # of a class's rows, at each end
_INFLATION = 1.6  # of a standard deviation; a weight that falls by its square costs a point
_GROSS = 200  # standard deviations, if one cell made all of that
_BLOCK, _BLOCK_ROWS = 0.02, 20  # the least share and number of one row's copies
_GAUSSIAN_RANGE = 3.45  # interquartile ranges, in the trimmed range
_MOSTLY_TIED = 25.0  # counts as a ratio of spreads where quantiles tie, as for a rare word
_FEW_ROWS = 50  # The bars double at so few in a class, whose quantiles are rough.


@dataclass(frozen=True)
class Fences:
    """A value of `features[i]` outside `values[i, :2]` is fitted as the median, `values[i, 2]`."""

    features: np.ndarray  # (s,), rising
    values: np.ndarray  # (s, 3)

    def __len__(self) -> int:
        return len(self.features)

    def merged(self, other: "Fences") -> "Fences":
        """For a feature that both have, fences around those of both."""
        features, places = np.unique(np.r_[self.features, other.features], return_inverse=True)
        both, values = np.r_[self.values, other.values], np.empty((len(features), 3))
        values[places] = both
        np.minimum.at(values[:, 0], places, both[:, 0])
        np.maximum.at(values[:, 1], places, both[:, 1])
        return Fences(features, values)

    def applied(self, rows: Rows) -> Rows:
        low, high, median = self.values.T
        x: Any = rows.x.astype(float)  # a copy
        if sparse.issparse(x):
            cells = np.flatnonzero(np.isin(x.indices, self.features))
            at, own = self.features.searchsorted(x.indices[cells]), x.data[cells]
            x.data[cells] = np.where((own < low[at]) | (own > high[at]), median[at], own)
        else:
            own = x[:, self.features]
            x[:, self.features] = np.where((own < low) | (own > high), median, own)
        return replace(rows, x=x)


def fences_of(sample: Rows, marginals: Marginals) -> Fences:
    """For the features whose exact variance is far above that of the sample's central rows.

    Copies of a row count once. Heavy tails and skew raise the bar, as far values are then usual.
    """
    at = np.flatnonzero(marginals.continuous)
    _, firsts, patterns = np.unique(sample.hashes(), return_index=True, return_inverse=True)
    distinct = np.sort(firsts)
    kept, ranks, spreads = [], [], np.zeros((5, len(at)))
    for k in marginals.classes if len(at) else ():
        own = distinct[sample.labels[distinct] == k]
        own = own[:: -(-len(own) * len(marginals.classes) // _ROWS) or 1]
        if (n := len(own)) < 3:
            continue
        ranked = np.sort(sample[own].columns(at).dense().T.astype(float, order="C"))
        cut = min(max(round(_TRIMMED * n), n // 10 if n < 30 else 3, 1), (n - 1) // 2)
        central = ranked[:, cut : n - cut]
        kept.append(k)
        ranks.append(ranked[:, [cut, n - cut - 1, n // 2]])
        d1, q1, median, q3, d9 = ranked[:, (np.array([10, 25, 50, 75, 90]) * (n - 1)) // 100].T
        own_spreads = [
            central.var(axis=1),
            np.ptp(central, axis=1),
            q3 - q1,
            median - d1,
            d9 - median,
        ]
        spreads += marginals.shares[k] * np.array(own_spreads)
    if not ranks:
        return Fences(at[:0], np.zeros((0, 3)))
    variances, widths, quartiles, below, above = spreads
    tails = _ratio(widths, quartiles) / _GAUSSIAN_RANGE
    skew = _ratio(np.maximum(below, above), np.minimum(below, above)) / 2
    few = _FEW_ROWS * len(marginals.classes) / len(distinct)
    bar = np.maximum(tails, 1) * np.maximum(skew, 1) ** 2 * (1 + few)
    # Nature has outliers too, and new rows will have them. These must be gross, or copies.
    commonest = np.bincount(patterns, sample.weights).max() / sample.weights.sum()
    is_block = commonest > max(_BLOCK, _BLOCK_ROWS / marginals.size)
    gross = 0 if is_block and few < 1 else _GROSS / marginals.size**0.5
    lows, highs, medians = np.transpose(ranks)  # (d, classes) each
    between = marginals.shares[kept] @ (medians.T - np.median(medians, axis=1)) ** 2
    least = np.maximum(_INFLATION**2 * variances, gross**2 * (variances + between))
    is_wild = (variances > 0) & (marginals.variances[at] > bar**2 * least)
    low, high = lows.min(axis=1) - bar * widths, highs.max(axis=1) + bar * widths
    return Fences(at[is_wild], np.c_[low, high, np.median(medians, axis=1)][is_wild])


def _ratio(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    return np.divide(larger, smaller, out=np.full(len(larger), _MOSTLY_TIED), where=smaller > 0)
