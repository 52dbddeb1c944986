"""Features whose spread or centre at one shard is far from the other shards'."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._algorithm.robust import median_by_class

_LEVEL = 1e-3  # the chance of any finding among alike Gaussian shards
_FAR_SPREAD, _FAR_CENTRE = 3.0, 1.5  # a ratio of standard deviations, and a number of them
_WILD_SPREAD, _FEW_ROWS = 10.0, 100
_GAUSSIAN_KURTOSIS = 3.0
_WORST_OF_A_SHARD = 100


@dataclass(frozen=True)
class Oddity:
    shard: int
    feature: int
    kind: str  # "spread": `size` is a ratio of standard deviations; "centre": a number of them
    size: float
    severity: float  # how many times as far off as it takes to be listed


@dataclass
class _Profile:
    means: np.ndarray
    variances: np.ndarray
    kurtosis: np.ndarray
    size: float


def oddities(estimates: Sequence[LocalEstimate], dealt: bool = False) -> list[Oddity]:
    """Worst first. A shard is held against the median shard, or the other one if there are two.

    Shards that were `dealt` at random differ only by chance, or by a wild value in one of them.
    """
    count = len(estimates)
    if count < 2:
        return []
    classes = max(len(estimate.marginals.rows) for estimate in estimates)
    usual, found = _median(estimates, classes), []
    for at, estimate in enumerate(estimates):
        present = estimate.marginals.classes
        if count == 2:
            usual = _median([estimates[1 - at]], classes)
            present = np.intersect1d(present, estimates[1 - at].marginals.classes)
        level = _LEVEL / (count * len(usual.variances))
        own = list(
            _compare(at, estimate, present, usual, level, _WILD_SPREAD if dealt else _FAR_SPREAD)
        )
        own = [each for each in own if not dealt or (each.kind == "spread" and each.size > 1)]
        found += sorted(own, key=lambda each: -each.severity)[:_WORST_OF_A_SHARD]
    return sorted(found, key=lambda each: -each.severity)


def _median(estimates: Sequence[LocalEstimate], classes: int) -> _Profile:
    count, d = len(estimates), len(estimates[0].marginals.variances)
    means = median_by_class(
        lambda: ((e.marginals.classes, e.marginals.means) for e in estimates), (count, classes, d)
    )
    variances, kurtosis = median_by_class(
        lambda: (
            (np.arange(2), np.array([e.marginals.variances, _kurtosis(e)])) for e in estimates
        ),
        (count, 2, d),
    )
    return _Profile(means, variances, kurtosis, float(np.median([_freedom(e) for e in estimates])))


def _freedom(estimate: LocalEstimate) -> float:
    return max(estimate.marginals.size - len(estimate.marginals.classes), 1e-3)


def _kurtosis(estimate: LocalEstimate) -> np.ndarray:
    """A few rows can look light-tailed by chance, so it is never below the Gaussian's."""
    measured = 0 * estimate.marginals.variances if estimate.kurtosis is None else estimate.kurtosis
    return np.maximum(measured, _GAUSSIAN_KURTOSIS)


def _compare(
    shard: int,
    estimate: LocalEstimate,
    classes: np.ndarray,
    usual: _Profile,
    level: float,
    far: float,
) -> Iterator[Oddity]:
    own, n = estimate.marginals, _freedom(estimate)
    at = np.flatnonzero((usual.variances > 0) & estimate.known)
    ratios, tails = own.variances[at] / usual.variances[at], usual.kurtosis[at]
    # Heavy tails make variances differ by themselves, so they raise the bar. Few rows hide them.
    bar = np.log(far**2 * tails / _GAUSSIAN_KURTOSIS * (1 + _FEW_ROWS / usual.size))
    severities = np.abs(np.log(ratios.clip(min=1e-30))) / bar
    low = np.maximum(tails, _kurtosis(estimate)[at])
    p_values = np.where(
        ratios < 1,
        special.fdtr(2 * n / (low - 1), 2 * usual.size / (tails - 1), ratios),
        special.fdtrc(2 * n / (tails - 1), 2 * usual.size / (tails - 1), ratios),
    )
    # A rare feature may well be absent from a shard.
    p_values[ratios < 1e-24] = np.exp(-0.5 / tails[ratios < 1e-24] / (1 / n + 1 / usual.size))
    odd_spread = (severities > 1) & (p_values < level)
    for j in np.flatnonzero(odd_spread):
        yield Oddity(shard, int(at[j]), "spread", float(np.sqrt(ratios[j])), float(severities[j]))

    if len(classes):
        shares = own.weights[classes] / own.weights[classes].sum()
        shifts = (shares @ (own.means[classes] - usual.means[classes]))[at]
        shifts /= np.sqrt(usual.variances[at])
        errors = np.sqrt(np.maximum(ratios, 1) / own.size + 1 / usual.size)
        p_values = 2 * special.stdtr(2 * usual.size / (tails - 1), -np.abs(shifts) / errors)
        # Another spread is the likelier cause, and one finding a feature is enough.
        for j in np.flatnonzero((np.abs(shifts) > _FAR_CENTRE) & (p_values < level) & ~odd_spread):
            severity = np.log1p(abs(shifts[j])) / np.log1p(_FAR_CENTRE)
            yield Oddity(shard, int(at[j]), "centre", float(shifts[j]), float(severity))
