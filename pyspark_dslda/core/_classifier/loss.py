"""The multinomial log loss, with its gradient and Hessian; and Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag

_MAX_STEPS = 25  # About four are usual.


def one_hot(labels: np.ndarray, classes: int) -> np.ndarray:
    """The (K, n) targets of (n,) labels."""
    targets = np.zeros((classes, len(labels)))
    targets[labels, np.arange(len(labels))] = 1
    return targets


class LogLoss:
    """−Σᵢ wᵢ Σₖ yₖᵢ log pₖᵢ, where p = softmax(scores).

    `scores` and the `targets` y are (K, n), and each row's targets sum to 1. `weights` is (n,).
    Derivatives are in the (K, m) coefficients B of scores that move by Bzᵀ, for an (n, m) design z.
    """

    def __init__(self, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> None:
        shifted = np.ascontiguousarray(scores) - scores.max(axis=0)
        self.probabilities = np.exp(shifted)
        totals = self.probabilities.sum(axis=0)
        self.probabilities /= totals
        self.losses = np.log(totals) - np.einsum("kn,kn->n", targets, shifted)  # (n,)
        self.value = float(weights @ self.losses)
        self.targets, self.weights = targets, weights

    @property
    def residuals(self) -> np.ndarray:
        """(K, n): w (p − y), the gradient in the scores."""
        residuals = self.probabilities - self.targets
        residuals *= self.weights
        return residuals

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """(K, m). The design may be sparse."""
        return self.residuals @ z

    def hessian(self, z: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Σ w (diag(p) − ppᵀ) ⊗ zzᵀ, over the classes after the first, whose B is held fixed.

        Other `weights` give the middle of a sandwich covariance.
        """
        p, weights = self.probabilities[1:].T, self.weights if weights is None else weights
        if p.shape[1] == 1:
            root = z * np.sqrt(weights[:, None] * p * (1 - p))
            return root.T @ root
        roots = (p[:, :, None] * z[:, None]).reshape(len(z), -1) * np.sqrt(weights)[:, None]
        return block_diag(*((z.T * (weights * each)) @ z for each in p.T)) - roots.T @ roots


@dataclass
class Quadratic:
    """A loss at a point of p parameters, to second order. Those of disjoint rows add up."""

    value: float
    gradient: np.ndarray  # (p,)
    hessian: np.ndarray  # (p, p), positive definite

    def step(self) -> np.ndarray:
        """To its minimum."""
        return -np.linalg.solve(self.hessian, self.gradient)


_Quadratic = TypeVar("_Quadratic", bound=Quadratic)


@dataclass
class Solution(Generic[_Quadratic]):
    point: np.ndarray
    loss: _Quadratic  # at that point
    step: np.ndarray  # that would come next
    converged: bool


def newton(
    loss_at: Callable[[np.ndarray], _Quadratic],
    start: np.ndarray,
    is_done: Callable[[_Quadratic, np.ndarray], bool],
    limit: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda point, step: step,
) -> Solution[_Quadratic]:
    """Newton's method, with a step halved for as long as it raises the loss.

    `is_done` judges a loss and the step from it. `limit` may shorten the step from a point.
    """
    point, loss = start, loss_at(start)
    step = limit(point, loss.step())
    for _ in range(_MAX_STEPS):
        if is_done(loss, step):
            return Solution(point, loss, step, converged=True)
        while (trial := loss_at(point + step)).value > loss.value and np.abs(step).max() > 1e-9:
            step = step / 2
        point, loss = point + step, trial
        step = limit(point, loss.step())
    return Solution(point, loss, step, converged=False)
