"""Standard errors and tests of the averaged debiased estimate, before any selection."""

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.aggregate import Consensus, aggregate, effect_sizes
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES, Direction, LocalEstimate
from pyspark_dslda.core._moments.marginals import Marginals

# The default threshold aims at prediction, where a missed feature costs more than a false one.
_THRESHOLD_RATE = 0.25
_PAST_TIES = 1 + 1e-9  # Copies of a feature differ by rounding, and must be dropped together.
_CHANCE_FEATURES = 1.5  # The threshold lets this many idle features through, so some always pass.
# Set by simulation: docs/accuracy.md has the coverage on either side.
_TOLERABLE_BIAS = 0.9
_MIN_CLASS_ROWS = 30
RANKING_RATE = 0.1  # of false discoveries, among the features that the path looks at first


def precisions(consensus: Consensus) -> np.ndarray:
    """Θⱼⱼ, as θⱼᵀΣθⱼ with CLIME's shrinkage of (Σθⱼ)ⱼ to 1 − λ' undone. It is at least 1/Σⱼⱼ."""
    marginals, kept = consensus.basis, 1 - consensus.lams[1]
    unshrunken = consensus.precisions / kept**2 if kept > 0 else 0.0
    return np.where(marginals.varies, np.maximum(unshrunken, marginals.scales() ** -2), np.inf)


def standard_errors(consensus: Consensus, contrasts: np.ndarray) -> np.ndarray:
    """Of `contrasts @ consensus.coefficients`; infinite for a constant feature."""
    factors = np.diag(contrasts @ consensus.class_covariance @ contrasts.T)
    own = (contrasts @ consensus.coefficients) ** 2 / consensus.marginals.size
    return np.sqrt(np.outer(np.where(factors > 0, factors, np.inf), precisions(consensus)) + own)


def wald_statistics(consensus: Consensus) -> np.ndarray:
    """χ², with K − 1 degrees of freedom, for "feature j tells no two classes apart"."""
    classes = consensus.marginals.classes
    identity = np.eye(len(consensus.coefficients))
    contrasts = identity[classes[1:]] - identity[classes[0]]
    gaps = contrasts @ consensus.coefficients
    covariance = contrasts @ consensus.class_covariance @ contrasts.T
    null = (gaps * np.linalg.solve(covariance, gaps)).sum(axis=0) / precisions(consensus)
    return null / (1 + null / consensus.marginals.size)  # the β²/N of `standard_errors`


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
    direction = Direction(coefficients, precisions, separation, (0.0, 0.0), False, 0)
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


def doubt_about_intervals(consensus: Consensus, standardize: bool) -> str | None:
    """Why the intervals cannot be trusted, if they cannot.

    The bias left after (3.4) is of the order of λλ', at best log d / n, and averaging does not
    shrink it as it does the standard error, of the order of 1/√N: see (4.2).
    """
    marginals, shards = consensus.basis, consensus.used.sum()
    lam = consensus.lams[0] / (1 if standardize else np.median(marginals.scales()))
    unavoidable = 2 * np.log(len(marginals.variances)) * shards / marginals.size
    bias = max(lam * consensus.lams[1], unavoidable) * np.sqrt(marginals.size)
    if bias > _TOLERABLE_BIAS and unavoidable * np.sqrt(marginals.size) <= _TOLERABLE_BIAS:
        return "the penalties are large enough to bias them"
    if bias > _TOLERABLE_BIAS or marginals.rows[marginals.classes].min() < _MIN_CLASS_ROWS * shards:
        return "the shards are too small"
    # A ridge ρ moves β by about ρΘβ.
    steepest = (precisions(consensus) * marginals.scales() ** 2)[marginals.varies].max(initial=0.0)
    if consensus.lams[2] * steepest * np.sqrt(marginals.size) > _TOLERABLE_BIAS:
        return "the data chose a ridge, which biases them"
    if consensus.excluded.any():
        return "outlying shards pull the median their way"
    return None
