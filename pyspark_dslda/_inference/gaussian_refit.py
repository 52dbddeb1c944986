"""A list's coefficients with no shrinkage, and their covariances, from its moments alone.

Here B is (K − 1, k): the log odds of each later class against the first, for each feature.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pyspark_dslda.core._moments.marginals import Marginals

RIDGE = 1e-9  # keeps collinear features and empty cells solvable, with errors that say so


class Refit(NamedTuple):
    coefficients: np.ndarray  # B
    covariances: np.ndarray  # (k, K − 1, K − 1), of each feature's coefficients


def gaussian_refit(
    marginals: Marginals, sigma: np.ndarray, basis: np.ndarray, categories: Sequence[list[int]] = ()
) -> Refit:
    """Σ⁻¹(μₖ − μ₀) for the features `basis` @ x, with the covariance of Efron (1975).

    The dummies of the `categories` are not Gaussian: their covariance follows their class's means.
    Under a logistic model μₖ − μ₀ = Σβ holds for the Σ between the two classes, and for a category
    alone that is the covariance at the logarithmic means of its shares. No class may be empty.
    """
    n, sizes = marginals.size, marginals.inverse_sizes
    gaps, terms = (marginals.means[1:] - marginals.means[0]) @ basis.T, csr_matrix(basis)
    wide, factors = [levels for levels in categories if len(levels) > 1], np.ones(len(sigma))
    lone = [levels[0] for levels in categories if len(levels) == 1 and marginals.varies[levels[0]]]
    flags = np.stack([marginals.means[:, lone], 1 - marginals.means[:, lone]], axis=1)
    flags = np.maximum(flags, sizes[:, None, None] / 2)  # as in `_level_shares`
    pooled = marginals.shares @ (flags.prod(axis=1) / flags.sum(axis=1))
    shares = [_level_shares(marginals, levels) for levels in wide]
    roots = [_power(np.tensordot(marginals.shares, [*map(_spread, p)], 1), -0.5) for p in shares]

    @cache
    def inverse(one: int, other: int) -> np.ndarray:
        # A lone flag's step is a factor, and a long list of words has hundreds.
        between = _logarithmic_mean(flags[one], flags[other])
        factors[lone] = np.sqrt(between.prod(axis=0) / between.sum(axis=0) / pooled)
        moved = sigma * factors * factors[:, None]
        for levels, own, root in zip(wide, shares, roots, strict=True):
            step = _power(_spread(_logarithmic_mean(own[one], own[other])), 0.5) @ root
            moved[levels] = step @ moved[levels]
            moved[:, levels] = moved[:, levels] @ step.T
        moved = terms @ (terms @ moved).T
        units = np.outer(*[np.sqrt(np.where(moved.diagonal() > 0, moved.diagonal(), 1.0))] * 2)
        return np.linalg.inv(moved / units + RIDGE * np.eye(len(moved))) / units

    later = [k * bool(categories) for k in range(1, len(sizes))]  # Without any, one Σ serves.
    beta = np.array([gap @ inverse(0, k) for k, gap in zip(later, gaps, strict=True)])
    beta *= 1 - (len(sizes) + len(basis) + 1) / n  # A sample covariance's inverse is too large.
    own = np.transpose([inverse(k, k).diagonal() for k in later]) * sizes[1:]
    first, separation = inverse(0, 0).diagonal()[:, None, None], beta @ gaps.T
    covariances = own[:, :, None] * np.eye(len(later)) + first * (sizes[0] + separation / n)
    return Refit(beta, covariances + np.einsum("aj,bj->jab", beta, beta) / n)


def within_sites(
    pooled: Marginals, sigma: np.ndarray, sites: Sequence[Marginals]
) -> tuple[Marginals, np.ndarray]:
    """The moments as they would be if the sites had one level, and the same shares of the classes.

    The class means are the least squares of a site's level plus a class's, as in the analysis of
    variance. All have the same classes and features.
    """
    weights, means = np.array([s.weights for s in sites]), np.array([s.means for s in sites])
    weights /= weights.sum()
    apart = (np.sqrt(weights)[:, :, None] * (means - pooled.means)).reshape(-1, len(sigma))
    shares = weights / weights.sum(axis=1, keepdims=True)
    normal = np.diag(pooled.shares) - weights.T @ shares
    levels = np.einsum("sk,skd->sd", shares, means)[:, None]
    gaps = np.linalg.pinv(normal, 1e-10) @ np.einsum("sk,skd->kd", weights, means - levels)
    # Classes that seldom share a site are compared on fewer rows.
    loss = (1 - pooled.shares @ pooled.shares) / max(normal.trace(), RIDGE)
    means, sigma = pooled.shares @ (pooled.means - gaps) + gaps, sigma - apart.T @ apart
    return replace(pooled, means=means, inverse_sizes=pooled.inverse_sizes * loss), sigma


def _level_shares(marginals: Marginals, levels: list[int]) -> np.ndarray:
    """(K, levels + 1), the last for rows with none. An empty cell gets half a row (Haldane)."""
    means = marginals.means[:, levels]
    shares = np.c_[means, 1 - means.sum(axis=1)]
    return np.maximum(shares, marginals.inverse_sizes[:, None] / 2 * (shares.max(axis=0) > 1e-9))


def _logarithmic_mean(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(np.isclose(one, other), one, (one - other) / np.log(one / other))


def _spread(shares: np.ndarray) -> np.ndarray:
    """The covariance of the dummies of all but the last of these shares."""
    return np.diag(shares[:-1]) - np.outer(shares[:-1], shares[:-1]) / shares.sum()


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    real = values > RIDGE
    return vectors[:, real] * values[real] ** power @ vectors[:, real].T
