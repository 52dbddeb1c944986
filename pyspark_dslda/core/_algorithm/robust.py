"""Medians over shards, and how far each shard lies from them."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from pyspark_dslda.core._algorithm.local import LocalEstimate

_STACK_ENTRIES = 2**22
_POLISH_STEPS = 20
# An outlier is this many times as far off as the median shard, and far enough off to matter.
_OUTLIER_RATIO, _OUTLIER_FLOOR = 3.0, 0.5


def median_of(
    estimates: Sequence[LocalEstimate],
    table: Callable[[LocalEstimate], np.ndarray],
    among: np.ndarray,
    free_shift: bool = False,
) -> np.ndarray:
    """The median of the tables `among` some shards. They are (·, d), with NaN for no value.

    With `free_shift`, a table is known only up to a shift of all its rows, and median polish
    aligns the tables. Columns go in blocks, so memory does not grow with the shards.
    """
    result = np.zeros_like(table(estimates[int(among.argmax())]))
    width = max(1, _STACK_ENTRIES // (len(estimates) * len(result)))
    for start in range(0, result.shape[1], width):
        block = result[:, start : start + width]
        tables = map(table, compress(estimates, among))
        stack = np.array([each[:, start : start + width].copy() for each in tables])
        held = ~np.isnan(stack)
        middles = [(held.sum(axis=0) - 1) // 2, held.sum(axis=0) // 2]
        for _ in range(_POLISH_STEPS if free_shift and (held != held[0]).any() else 1):
            if free_shift:
                shifts = np.nansum(stack - block, axis=1) / held.sum(axis=1).clip(min=1)
                stack -= shifts[:, None]
            ranked = np.sort(stack, axis=0)  # NaN goes last.
            block[:] = np.nan_to_num(np.take_along_axis(ranked, np.array(middles), 0).mean(axis=0))
    return result


def class_table(values: np.ndarray, estimate: LocalEstimate, classes: int) -> np.ndarray:
    """(classes, d): a shard's row for each class, with NaN for those that it lacks."""
    table, present = np.full((classes, values.shape[1]), np.nan), estimate.marginals.classes
    table[present] = values[present]
    return table


def median_shard(estimates: Sequence[LocalEstimate], classes: int) -> tuple[np.ndarray, ...]:
    """Its class means, (classes, d); its variances; and its kurtosis, at least the Gaussian's."""

    def table(each: LocalEstimate) -> np.ndarray:
        own = each.marginals
        return np.vstack([class_table(own.means, each, classes), own.variances, each.tails])

    medians = median_of(estimates, table, among=np.ones(len(estimates), dtype=bool))
    return medians[:-2], medians[-2], medians[-1]


def site_distances(
    estimates: Sequence[LocalEstimate], coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each shard's distance from the median shard, and whether that makes it an outlier.

    It is the largest of those in location, in spread, and in how the model separates its classes.
    """
    means, variances, _ = median_shard(estimates, len(coefficients))
    distances, sizes = np.zeros((len(estimates), 3)), np.zeros((len(estimates), 1))
    for at, estimate in enumerate(estimates):
        own, varies = estimate.marginals, variances * estimate.known > 0
        shares, both = (
            own.shares[own.classes],
            np.array([own.means[own.classes], means[own.classes]]),
        )
        location = np.sqrt((shares @ (both[0] - both[1]) ** 2)[varies] / variances[varies])
        varies &= own.variances > 0
        spread = np.abs(np.log(own.variances[varies] / variances[varies])) / 2
        directions = (
            coefficients[own.classes] - shares @ coefficients[own.classes]
        ) * estimate.known
        seen, expected = (shares @ (directions * (m - shares @ m)).sum(axis=1) for m in both)
        separation = abs(1 - seen / expected) if expected > 0 else 0.0
        distances[at], sizes[at] = (
            (location.max(initial=0), spread.max(initial=0), separation),
            own.size,
        )
    # Chance alone takes a small shard further from the others.
    allowance = np.sqrt(np.maximum(1, np.median(sizes) / sizes))
    limits = np.maximum(_OUTLIER_RATIO * np.median(distances, axis=0) * allowance, _OUTLIER_FLOOR)
    return distances.max(axis=1), (distances - limits).max(axis=1) > 0
