"""Features whose spread or centre at one shard is far from the other shards'."""

from collections.abc import Sequence
from heapq import nlargest
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.local import GAUSSIAN_KURTOSIS, LocalEstimate
from pyspark_dslda.core._algorithm.robust import median_shard

_LEVEL = 1e-3  # the chance of any finding among alike Gaussian shards
_FAR_SPREAD, _FAR_CENTRE = 3.0, 1.5  # a ratio of standard deviations, and a number of them
_WILD_SPREAD, _FEW_ROWS = 10.0, 100
_WORST_OF_A_SHARD = 100


class Oddity(NamedTuple):
    severity: float  # how many times as far off as it takes to be listed
    shard: int
    feature: int
    how: str  # a clause that the name of the other shards completes


def oddities(estimates: Sequence[LocalEstimate], dealt: bool = False) -> list[Oddity]:
    """Worst first. A shard is held against the median shard, or the other one if there are two.

    Shards that were `dealt` at random differ only by chance, or by a wild value in one of them.
    """
    sizes = [max(each.marginals.size - len(each.marginals.classes), 1e-3) for each in estimates]
    classes = max(len(each.marginals.rows) for each in estimates)
    means, variances, tails = median_shard(estimates, classes)
    found, level, usual = [], _LEVEL / (len(sizes) * len(variances)), float(np.median(sizes))
    for at, estimate in enumerate(estimates):
        shared = estimate.marginals.classes
        if len(sizes) == 2:
            other, usual = estimates[1 - at], sizes[1 - at]
            means, variances, tails = other.marginals.means, other.marginals.variances, other.tails
            shared = np.intersect1d(shared, other.marginals.classes)
        own, n, varies = estimate.marginals, sizes[at], (variances > 0) & estimate.known
        ratios = np.divide(own.variances, variances, out=np.ones(len(tails)), where=varies)
        freedom = 2 * usual / (tails - 1)  # of a variance

        # Heavy tails make variances differ by themselves, and raise the bar. Few rows hide them.
        bar = np.log(_FAR_SPREAD**2 * tails / GAUSSIAN_KURTOSIS * (1 + _FEW_ROWS / usual))
        spreads = np.abs(np.log(ratios.clip(min=1e-30))) / bar
        lower = special.fdtr(2 * n / (np.maximum(tails, estimate.tails) - 1), freedom, ratios)
        # A rare feature may well be absent from a shard.
        lower = np.where(ratios < 1e-24, np.exp(-0.5 / tails / (1 / n + 1 / usual)), lower)
        spreads *= np.minimum(lower, special.fdtrc(2 * n / (tails - 1), freedom, ratios)) < level

        shifts = (
            own.weights[shared] / own.weights[shared].sum() @ (own.means[shared] - means[shared])
        )
        shifts *= varies / np.sqrt(np.where(varies, variances, 1))
        errors = np.sqrt(np.maximum(ratios, 1) / own.size + 1 / usual)
        centres = np.log1p(np.abs(shifts)) / np.log1p(_FAR_CENTRE)
        centres *= 2 * special.stdtr(freedom, -np.abs(shifts) / errors) < level

        # Another spread is the likelier cause, and one finding a feature is enough.
        is_odd = (
            (spreads > 1) & (ratios > _WILD_SPREAD**2)
            if dealt
            else np.maximum(spreads, centres) > 1
        )
        odd = (
            Oddity(spreads[j], at, j, _spread(ratios[j] ** 0.5))
            if spreads[j] > 1
            else Oddity(centres[j], at, j, _centre(shifts[j]))
            for j in np.flatnonzero(is_odd).tolist()
        )
        found += nlargest(_WORST_OF_A_SHARD, odd)
    return sorted(found, key=lambda each: -each.severity)


def _spread(ratio: float) -> str:
    if ratio < 1e-12:
        return "is constant, unlike at"
    return f"has {ratio:.3g} times the spread that it has at"


def _centre(shift: float) -> str:
    return f"is {abs(shift):.3g} standard deviations {'higher' if shift > 0 else 'lower'} than at"
