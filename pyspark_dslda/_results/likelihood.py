"""A logistic regression on rows that stay at their sites, by Newton's method on their sums.

With z = (1, x − centre), a site sends g = Σ w (y − p) ⊗ z and H = Σ w (diag(p) − ppᵀ) ⊗ zzᵀ, over
the classes after the first. The step is H⁻¹g, and the covariance H⁻¹SH⁻¹, where S is H with w².
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax

from pyspark_dslda._results.refit import RIDGE, SEPARATED, Refit, hessian
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import Sharding

_REACH = 3.0  # standard deviations, over which a number's step is taken to move the log odds
_LONGEST = 2.0  # in those log odds; the quadratic that Newton's method solves holds no further
_SETTLED = 0.25  # standard errors, by which the step may at worst miss the maximum


@dataclass(frozen=True)
class Point:
    """Log odds against the first of the `classes`, of k features."""

    coefficients: np.ndarray  # (K − 1, 1 + k), of z
    centre: np.ndarray  # (k,)
    classes: np.ndarray  # (K,), labels

    def at(self, x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (n, k) rows: their z, their (n, K) log probabilities, and their 0/1 classes y."""
        z = np.c_[np.ones(len(x)), x - self.centre]
        logs = log_softmax(np.vstack([np.zeros(len(x)), self.coefficients @ z.T]), axis=0).T
        return z, logs, labels[:, None] == self.classes


class Likelihood(NamedTuple):
    weight: float  # Σ w
    gradient: np.ndarray  # g, (K − 1, 1 + k)
    hessian: np.ndarray  # H
    squares: np.ndarray  # S
    loss: float = 0.0  # Files leave it out.

    def add(self, other: "Likelihood") -> "Likelihood":
        return Likelihood._make(map(operator.add, self, other))


@dataclass
class LikelihoodPass(Pass):
    sharding: Sharding
    point: Point
    excluded: frozenset[str] = frozenset()
    unit: float = 1.0  # of the weights, so that their squares do not overflow
    description = "the logistic regression of the list"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        total = None
        for batch in self.sharding.outside(self.excluded, partition):
            for rows in batch.rows.dense_blocks():
                z, logs, hits = self.point.at(rows.x, rows.labels)
                weights, chances = rows.weights / self.unit, np.exp(logs)
                curve = hessian(z, chances, weights)
                squares = curve if (weights == 1).all() else hessian(z, chances, weights**2)
                gradient = ((hits - chances)[:, 1:].T * weights) @ z
                loss = -weights @ (logs * hits).sum(axis=1)
                own = Likelihood(weights.sum(), gradient, curve, squares, loss)
                total = total.add(own) if total else own
        if total:
            yield "likelihood", total

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Likelihood]:
        yield reduce(Likelihood.add, values)


class Step(NamedTuple):
    point: Point  # where it leads
    refit: Refit | None  # None unless that is as good as the maximum


def newton_step(
    sums: Likelihood, point: Point, basis: np.ndarray, is_flag: np.ndarray
) -> Step | None:
    """For the m features `basis` @ x, of which some are 0/1. None if the classes are separated.

    A step of t standard errors that moves the log odds by at most u misses the maximum by about
    tu / 2 of them, as the loss's third derivative is at most its second (Bach, 2010).
    """
    later = len(point.coefficients)
    if not (mass := sums.hessian[0, 0]) > SEPARATED * sums.weight / later:
        return None
    terms = np.kron(np.eye(later), block_diag(1.0, basis))
    curve, squares = (terms @ each @ terms.T for each in (sums.hessian, sums.squares))
    # The ridge is in both, so that what the rows cannot tell apart has a huge error.
    ridge = np.diag(RIDGE * np.where(curve.diagonal() > 0, curve.diagonal(), mass))
    scales, weight = np.sqrt(np.outer(*[ridge.diagonal()] * 2)), sums.squares[0, 0] / mass
    inverse = np.linalg.inv((curve + ridge) / scales) / scales
    covariance = inverse @ (squares + weight * ridge) @ inverse

    start = inverse @ terms @ sums.hessian @ point.coefficients.ravel()
    step = inverse @ terms @ sums.gradient.ravel()
    first = curve[: len(basis) + 1, : len(basis) + 1] / mass
    spreads = np.sqrt((first.diagonal() - first[0] ** 2).clip(min=0))[1:]
    sizes = np.r_[1, np.where(is_flag & (spreads > 0), 1, _REACH * spreads)]
    reach = np.abs(step.reshape(later, -1) * sizes).max()
    end = start + step * _LONGEST / max(reach, _LONGEST)
    moved = replace(point, coefficients=(end @ terms).reshape(later, -1))
    if reach > _LONGEST or np.sqrt(step @ curve @ step / weight) * reach / 2 > _SETTLED:
        return Step(moved, None)
    covariances = np.einsum("ajbj->jab", covariance.reshape(later, -1, later, len(basis) + 1))
    return Step(moved, Refit(end.reshape(later, -1)[:, 1:], covariances[1:]))
