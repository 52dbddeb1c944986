"""Copies of a feature share its weight, which misleads a ridge and a threshold."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import Consensus, effect_sizes
from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._moments.products import Covariance, times

_NEAR_COPY = 0.95  # a correlation that even one shard's sketch all but never shows by chance
_COMPARED = 1000  # Copies that matter together have a wide gap between classes, each of them.


def is_copy(sigma: Covariance, gaps: np.ndarray) -> np.ndarray:
    """(d,): which standardized features equal an earlier one, up to their sign.

    Copies have the same (C, d) `gaps` and the same row of Σ, as two random sums of each show.
    """
    rng = np.random.default_rng(0)
    sums = times(sigma, rng.normal(size=(2, len(sigma)))) + rng.normal(size=(2, len(gaps))) @ gaps
    signatures = (sums * np.sign(sums[0])).T.astype(np.float32)
    _, firsts = np.unique(signatures, axis=0, return_index=True)
    return ~np.isin(np.arange(len(sigma)), firsts)


def with_copies(
    cut: np.ndarray, consensus: Consensus, threshold: float, estimates: Sequence[LocalEstimate]
) -> np.ndarray:
    """The (K, d) coefficients `cut`, and those whose near copies together pass the threshold."""
    total = consensus.basis
    scales, is_kept = total.scales(), np.count_nonzero(cut, axis=0) > 0
    gaps = effect_sizes(total.offsets, total) / scales * ~is_kept
    at = np.argsort(-gaps, kind="stable")[: min(_COMPARED, np.sum(gaps > threshold))]

    covariance = np.zeros((len(at), len(at)))
    for estimate in compress(estimates, consensus.used & ~consensus.excluded):
        if estimate.sketch is not None:
            sketch = estimate.sketch[:, at] / scales[at]
            covariance += sketch.T @ sketch
    spreads = np.sqrt(covariance.diagonal())
    signs = np.sign(covariance) * (np.abs(covariance) > _NEAR_COPY * np.outer(spreads, spreads))
    together = consensus.coefficients[:, at] * scales[at] @ signs
    is_kept[at] = effect_sizes(together, total) > threshold
    return consensus.coefficients * is_kept
