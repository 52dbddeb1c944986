"""Tests of the averaged debiased estimate, and the threshold that follows from them."""

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.aggregate import Consensus, aggregate
from pyspark_dslda.core._algorithm.local import (
    DEFAULT_PENALTIES,
    Direction,
    LocalEstimate,
    effect_sizes,
)
from pyspark_dslda.core._moments.marginals import Marginals

# The default threshold aims at prediction, where a missed feature costs more than a false one.
_THRESHOLD_RATE = 0.25
_PAST_TIES = 1 + 1e-9  # Copies of a feature differ by rounding, and must be dropped together.
_CHANCE_FEATURES = 1.5  # The threshold lets this many idle features through, so some always pass.
RANKING_RATE = 0.1  # of false discoveries, among the features that the path looks at first


def precisions(consensus: Consensus) -> np.ndarray:
    """Θⱼⱼ, as θⱼᵀΣθⱼ with CLIME's shrinkage of (Σθⱼ)ⱼ to 1 − λ' undone. It is at least 1/Σⱼⱼ."""
    marginals, kept = consensus.basis, 1 - consensus.lams[1]
    unshrunken = consensus.precisions / kept**2 if kept > 0 else 0.0
    return np.where(marginals.varies, np.maximum(unshrunken, marginals.scales() ** -2), np.inf)


def wald_statistics(consensus: Consensus) -> np.ndarray:
    """χ², with K − 1 degrees of freedom, for "feature j tells no two classes apart"."""
    classes = consensus.marginals.classes
    identity = np.eye(len(consensus.coefficients))
    contrasts = identity[classes[1:]] - identity[classes[0]]
    differences = contrasts @ consensus.coefficients
    covariance = contrasts @ consensus.class_covariance @ contrasts.T
    null = (differences * np.linalg.solve(covariance, differences)).sum(axis=0) / precisions(
        consensus
    )
    return null / (1 + null / consensus.marginals.size)  # A coefficient's variance has β²/N in it.


def p_values(consensus: Consensus) -> np.ndarray:
    return special.chdtrc(len(consensus.marginals.classes) - 1, wald_statistics(consensus))


def discoveries(p: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's selection. `scipy.stats` has it, but takes a second to import."""
    ranked = np.sort(p)
    passing = ranked[ranked <= rate * np.arange(1, len(p) + 1) / len(p)]
    return p <= passing.max(initial=-1.0)


def significant_part(consensus: Consensus, rate: float) -> np.ndarray:
    """The (K, d) coefficients, less those that are no discoveries at this rate."""
    return consensus.coefficients * discoveries(p_values(consensus), rate)


def significant_features(consensus: Consensus, given: np.ndarray | None = None) -> np.ndarray:
    """The discoveries, or else the `given` features, with the most significant first."""
    order = np.argsort(-wald_statistics(consensus).astype(np.float32), kind="stable")
    if given is None:
        return order[discoveries(p_values(consensus), RANKING_RATE)[order]]
    return order[np.isin(order, given)]


def exact_estimate(marginals: Marginals, sigma: np.ndarray) -> Consensus | None:
    """Σ⁻¹μ, which is (3.4) at λ' = 0 on one shard. None without two rows for each feature."""
    d, scales = len(sigma), marginals.scales()
    spare = marginals.size - len(marginals.classes) - d - 1
    if spare < d:
        return None
    # The ridge only keeps collinear features solvable, with errors that say so.
    inverse = np.linalg.inv(sigma / scales / scales[:, None] + 1e-9 * np.eye(d))
    # The inverse of a sample covariance is too large by n / spare on average.
    coefficients = spare / marginals.size * (marginals.offsets / scales) @ inverse / scales
    precisions = marginals.varies * inverse.diagonal() / scales**2
    separation = coefficients @ marginals.offsets.T
    direction = Direction(coefficients, precisions, separation, (0.0, 0.0), 0)
    estimate = LocalEstimate(marginals, {DEFAULT_PENALTIES: direction})
    return aggregate([estimate], DEFAULT_PENALTIES, robust=False)


def default_threshold(consensus: Consensus, standardize: bool) -> float:
    """The t of (3.5): Benjamini and Hochberg's cut, with all features given the median error.

    Their own errors would drop collinear features all together, as each alone is uncertain.
    """
    marginals, shares = consensus.basis, consensus.basis.shares
    scales, varies = marginals.scales(standardize), marginals.varies
    if not varies.any():
        return 0.0
    factor = 2 * shares @ consensus.class_covariance.diagonal() / (1 - shares @ shares)
    variance = factor * np.median((consensus.precisions * scales**2)[varies])
    if variance <= 0:  # λ' ≥ 1, so Θ = 0 and the estimate is as sparse as (3.1) left it.
        return 0.0
    freedom = len(marginals.classes) - 1
    sizes = (effect_sizes(consensus.coefficients, marginals) * scales)[varies]
    found = discoveries(special.chdtrc(freedom, freedom * sizes**2 / variance), _THRESHOLD_RATE)
    level = max(_THRESHOLD_RATE * found.sum(), _CHANCE_FEATURES) / len(sizes)
    threshold = np.sqrt(variance * special.chdtri(freedom, min(level, 0.5)) / freedom)
    return max(float(threshold), least_threshold(sizes, marginals))


def least_threshold(sizes: np.ndarray, marginals: Marginals) -> float:
    """The t that keeps as many features as there are rows, which cannot support more."""
    return float(np.sort(sizes)[::-1][marginals.rows.sum() :].max(initial=0.0)) * _PAST_TIES
