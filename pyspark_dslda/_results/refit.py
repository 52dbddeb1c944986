"""A list's coefficients with no shrinkage, and their covariances. It takes no scan.

Here B is (K − 1, k): the log odds of each later class against the first, for each feature.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pyspark_dslda.core._classifier.loss import LogLoss, Quadratic, newton, one_hot
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

RIDGE = 1e-9  # keeps collinear features and empty cells solvable, with errors that say so
_CONVERGED = 1e-9  # as a share of the loss
SEPARATED = 1e-3  # of the loss with no features, under which the likelihood has no maximum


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


def logistic_refit(
    sample: Rows, own_weights: np.ndarray, copies: np.ndarray, gaussian: Refit
) -> Refit | None:
    """Maximum likelihood, with Huber's (1967) covariance. None if the classes are separated.

    The weights of the dense `sample` stand for all the rows; `own_weights` are what its rows had,
    each for so many `copies`. If it is only a part, the `gaussian` refit of all the rows corrects
    it, as a control variate: what differs between the two estimates is all that is left to chance.
    """
    weights, classes = sample.weights / sample.weights.sum(), len(gaussian.coefficients) + 1
    centred = sample.x - weights @ sample.x
    scales = np.sqrt(weights @ centred**2)
    if not scales.all():  # The sample has missed a rare feature.
        return None
    z, hits = np.c_[np.ones(len(sample)), centred / scales], one_hot(sample.labels, classes).T
    if not (found := _maximum_likelihood(z, hits.T, weights)):
        return None
    beta, loss, inverse = found
    misses = (hits - loss.probabilities.T)[:, 1:]
    # (n, K − 1, k): how each row moves the estimate, for each unit of its weight.
    moves = ((misses[:, :, None] * z[:, None]).reshape(len(z), -1) @ inverse).reshape(
        len(z), classes - 1, -1
    )[:, :, 1:] / scales

    if sample.groups is not None:  # Liang and Zeger (1986)
        _, groups = np.unique(sample.groups, return_inverse=True)
        sums = np.zeros((groups.max() + 1, *moves.shape[1:]))
        np.add.at(sums, groups, weights[:, None, None] * moves)
        covariances = _squares(sums) * len(sums) / max(len(sums) - 1, 1)
    else:  # The middle is its expected value, which is the Hessian where all rows weigh the same.
        squares = weights * own_weights / copies / sample.weights.sum()
        whole = (inverse @ loss.hessian(z, squares) @ inverse).reshape(*beta.shape * 2)
        covariances = np.einsum("ajbj->jab", whole)[1:] / scales[:, None, None] ** 2
    coefficients = beta[:, 1:] / scales

    unseen = (1 - own_weights / sample.weights).clip(min=0)
    if unseen.max() > 1e-9:
        own, own_moves = _discriminant(sample.x, hits, weights)
        coefficients = coefficients + gaussian.coefficients - own
        apart = (moves - own_moves).reshape(len(z), -1)
        apart -= hits @ ((hits.T * weights) @ apart / (weights @ hits)[:, None])
        apart *= (weights * np.sqrt(unseen))[:, None]
        covariances = covariances + _squares(apart.reshape(moves.shape))
    return Refit(coefficients, covariances)


def _maximum_likelihood(
    z: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, LogLoss, np.ndarray] | None:
    """The (K − 1, 1 + k) estimate, the loss there, and its inverse Hessian."""
    start, shares = np.zeros((len(targets) - 1, z.shape[1])), targets @ weights
    start[:, 0] = np.log(shares[1:] / shares[0])
    separated = SEPARATED * -shares @ np.log(shares)

    def rows_at(point: np.ndarray) -> LogLoss:
        return LogLoss(against_first(point.reshape(start.shape), z), targets, weights)

    def loss_at(point: np.ndarray) -> Quadratic:
        loss = rows_at(point)
        hessian = loss.hessian(z) + RIDGE * shares.min() * np.eye(start.size)
        return Quadratic(loss.value, loss.gradient(z)[1:].ravel(), hessian)

    def is_done(loss: Quadratic, step: np.ndarray) -> bool:
        return loss.value < separated or -step @ loss.gradient < _CONVERGED * loss.value

    found = newton(loss_at, start.ravel(), is_done)
    if not found.converged or found.loss.value < separated:
        return None
    estimate = (found.point + found.step).reshape(start.shape)
    return estimate, rows_at(found.point), np.linalg.inv(found.loss.hessian)


def against_first(coefficients: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(K, n) scores, from the (K − 1, m) log odds against the first class."""
    return np.vstack([np.zeros(len(z)), coefficients @ z.T])


def _discriminant(x: np.ndarray, hits: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Σ⁻¹(μₖ − μ₀) of these rows, and the (n, K − 1, k) influence of each, up to a constant."""
    shares = weights @ hits
    means = (hits.T * weights) @ x / shares[:, None]
    scales = np.sqrt(weights @ (x - weights @ x) ** 2)
    residuals = (x - hits @ means) / scales
    inverse = np.linalg.inv((residuals.T * weights) @ residuals + RIDGE * np.eye(len(scales)))
    beta = (means[1:] - means[0]) / scales @ inverse
    sizes = (hits / shares)[:, 1:] - (hits / shares)[:, :1] - residuals @ beta.T
    return beta / scales, sizes[:, :, None] * (residuals @ inverse / scales)[:, None]


def _squares(terms: np.ndarray) -> np.ndarray:
    return np.einsum("iaj,ibj->jab", terms, terms)
