"""Medians over shards, and how far each shard lies from them."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._moments.marginals import Marginals

_STACK_ENTRIES = 2**22
_POLISH_STEPS = 20
# An outlier is this many times as far off as the median shard, and far enough off to matter.
_OUTLIER_RATIO, _OUTLIER_FLOOR = 3.0, 0.5


def median_by_class(
    shards: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]],
    shape: tuple[int, ...],
    free_shift: bool = False,
) -> np.ndarray:
    """The (K, d) median of m tables, each given as its classes and one row a class.

    With `free_shift`, a table is known only up to a shift of all its rows, and median polish
    aligns the tables. NaN is no value. Columns go in blocks, so memory does not grow with m.
    """
    count, classes, d = shape
    result = np.zeros((classes, d))
    width = max(1, _STACK_ENTRIES // (count * classes))
    for start in range(0, d, width):
        block = result[:, start : start + width]
        stack, held = np.zeros((count, *block.shape)), np.zeros((count, classes), dtype=bool)
        for shard, (present, table) in enumerate(shards()):
            stack[shard, present] = table[present, start : start + width]
            held[shard, present] = True
        for _ in range(_POLISH_STEPS if free_shift and (held != held[0]).any() else 1):
            if free_shift:
                stack -= np.mean(stack - block, axis=1, keepdims=True, where=held[:, :, None])
            for label in np.flatnonzero(held.any(axis=0)):
                values = stack[held[:, label], label]
                values[:, np.isnan(values).all(axis=0)] = 0
                block[label] = (np.nanmedian if np.isnan(values).any() else np.median)(values, 0)
    return result


def site_distances(
    estimates: Sequence[LocalEstimate], coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each shard's distance from the median shard, and whether that makes it an outlier."""
    count, (classes, d) = len(estimates), coefficients.shape
    means = median_by_class(
        lambda: ((e.marginals.classes, e.marginals.means) for e in estimates), (count, classes, d)
    )
    variances = median_by_class(
        lambda: ((np.arange(1), e.marginals.variances[None]) for e in estimates), (count, 1, d)
    )[0]
    gaps = np.array(
        [_gaps(e.marginals, means, variances * e.known, coefficients * e.known) for e in estimates]
    )
    sizes = np.array([e.marginals.size for e in estimates])
    # Chance alone takes a small shard further from the others.
    allowance = np.sqrt(np.maximum(1, np.median(sizes) / sizes))[:, None]
    limits = np.maximum(_OUTLIER_RATIO * np.median(gaps, axis=0) * allowance, _OUTLIER_FLOOR)
    return gaps.max(axis=1), (gaps > limits).any(axis=1)


def _gaps(
    marginals: Marginals, means: np.ndarray, variances: np.ndarray, coefficients: np.ndarray
) -> tuple[float, float, float]:
    """How a shard differs in location, in spread, and in how the model separates its classes."""
    classes, varying = marginals.classes, variances > 0
    shares, own, usual = marginals.shares[classes], marginals.means[classes], means[classes]
    location = np.sqrt((shares @ (own - usual) ** 2)[varying] / variances[varying])
    both = varying & (marginals.variances > 0)
    spread = np.abs(np.log(marginals.variances[both] / variances[both])) / 2

    directions = coefficients[classes] - shares @ coefficients[classes]
    seen, expected = (shares @ (directions * (m - shares @ m)).sum(axis=1) for m in (own, usual))
    separation = abs(1 - seen / expected) if expected > 0 else 0.0
    return location.max(initial=0.0), spread.max(initial=0.0), separation
