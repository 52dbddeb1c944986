"""From a linear model towards the least log loss on the same features.

It minimises  mean loss(i) + penalty · ‖Δ‖² / 2,  where Δ is the (K, 1 + k) change in each class's
intercept and in its coefficients of the standardized features. SciPy's L-BFGS (Byrd et al., 1995)
takes the steps, in variables that make the Hessian about the identity. Weights keep their signs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._classifier.loss import LogLoss, one_hot
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows

#: The mean log loss at a change Δ, and its gradient.
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
Losses = list[tuple[float, np.ndarray]]

#: A search ends with a step that gains less than one of these shares of the loss.
ROUGH, USUAL, EXACT = 1e-3, 1e-4, 1e-15
_MAX_STEPS = 300
_PARTS = 16
_FAR = 16  # standard deviations from zero; a nearer centre costs at most four bits


@dataclass
class Start:
    """A model on all k columns of some rows, with their (k,) centre and scales."""

    model: LinearModel
    centre: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, model: LinearModel, marginals: Marginals) -> "Start":
        return cls(model, marginals.shares @ marginals.means, marginals.scales())

    def moved(self, change: np.ndarray) -> LinearModel:
        slopes = change[:, 1:] / self.scales
        intercepts = self.model.intercepts + change[:, 0] - slopes @ self.centre
        coefficients = self.model.coefficients + slopes
        if self.signs.any():  # At a bound, rounding leaves a trace of either sign.
            weights = self.signs[1:] * (coefficients[1] - coefficients[0]) * self.scales
            coefficients[:, (self.signs[1:] != 0) & (weights < 1e-12)] = 0
        return replace(self.model, coefficients=coefficients, intercepts=intercepts)

    @property
    def signs(self) -> np.ndarray:
        """(1 + k,), laid out as a row of Δ is."""
        signs = self.model.signs
        return np.zeros(1 + len(self.scales)) if signs is None else np.r_[0, signs]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """On a Δ of two classes. Each may take half of a weight that must keep its sign."""
        first, second = self.model.coefficients * self.scales
        at_zero, signs = (np.outer([-1, 1], v) for v in (np.r_[0, first - second] / 2, self.signs))
        return np.where(signs > 0, at_zero, -np.inf), np.where(signs < 0, at_zero, np.inf)

    def centred(self, rows: Rows) -> tuple["Start", Rows]:
        """The same loss, with dense rows less the centre where that saves digits."""
        if not (isinstance(rows.x, np.ndarray) and any(abs(self.centre) > _FAR * self.scales)):
            return self, rows
        model = replace(self.model, intercepts=self.model.scores(self.centre[None])[:, 0])
        return Start(model, 0 * self.centre, self.scales), replace(rows, x=rows.x - self.centre)

    def losses(self, changes: Sequence[np.ndarray], rows: Rows, matrix: Any = None) -> Losses:
        """At each change, the weighted sum of these rows' log losses. Sparse rows stay sparse.

        Given a `matrix`, the rows are sparse, and the features are the rows times it.
        """
        start, rows = self.centred(rows)
        models = [*map(start.moved, changes)]
        coefficients = np.vstack([model.coefficients for model in models])
        scores = (coefficients if matrix is None else coefficients @ matrix.T) @ rows.x.T
        targets = one_hot(rows.labels, len(self.model.intercepts))
        losses = [
            LogLoss(own + model.intercepts[:, None], targets, rows.weights)
            for own, model in zip(scores.reshape(-1, *targets.shape), models, strict=True)
        ]
        residuals = np.vstack([loss.residuals for loss in losses])
        totals = residuals.sum(axis=1, keepdims=True)
        products = residuals @ rows.x if matrix is None else residuals @ rows.x @ matrix
        gradients = np.hstack([totals, (products - totals * start.centre) / self.scales])
        values = (loss.value for loss in losses)
        return list(zip(values, gradients.reshape(-1, *changes[0].shape), strict=True))


class SampleLoss:
    """The `Loss` of rows in memory."""

    def __init__(self, start: Start, rows: Rows) -> None:
        start, rows = start.centred(replace(rows, weights=rows.weights / rows.weights.sum()))
        self._start, self._rows = start, rows
        self.zero = np.zeros((len(start.model.intercepts), 1 + rows.d))
        # Each class's Hessian is about the mean of h·zzᵀ, where h is the mean of its p(1 − p).
        odds = softmax(start.model.scores(rows.x), axis=0)
        curvatures = (1 - np.einsum("kn,kn->n", odds, odds)) / (len(odds) - 1)
        self.curvature = max(float(rows.weights @ curvatures), 1e-4)
        # Rows that the start is sure of may not stay so, and a floor keeps them in.
        weights = rows.weights * (curvatures + self.curvature / 10)
        (moments := Moments(rows.d)).add(Rows(rows.x, 0 * rows.labels, weights))
        mean = np.append(1, (moments.marginals.means[0] - start.centre) / start.scales)
        self._hessian = np.outer(mean, mean)
        self._hessian[1:, 1:] += moments.into_covariance(start.scales)
        self._hessian *= weights.sum()

    def __call__(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        return self._start.losses([change], self._rows)[0]

    def promised(self, size: float) -> tuple[float, float]:
        """The loss that a step on `size` rows like these would save on new ones, and its error.

        It is Rao's (1948) score statistic, gᵀH⁻¹g / 2, less the sample's noise and Takeuchi's
        (1976) penalty. The spread of g over parts of the sample gives both.
        """
        if len(self._rows) < _PARTS:
            return 0.0, 0.0
        parts = (self._rows[at::_PARTS] for at in range(_PARTS))
        gradients = np.vstack([self._start.losses([self.zero], rows)[0][1] for rows in parts])
        lower = np.linalg.cholesky(self._hessian + 1e-4 * np.eye(len(self._hessian)))
        whitened = solve_triangular(lower, gradients.T, lower=True).T.reshape(_PARTS, -1)
        noise = _PARTS * whitened.var(axis=0, ddof=1).sum()
        gain = np.sum(whitened.sum(axis=0) ** 2) - noise * (1 + len(self._rows) / size)
        return float(gain / 2), float(noise / (2 * (self.zero.size - len(lower))) ** 0.5)

    def surrogate(self, origin: np.ndarray, gradient: np.ndarray) -> Loss:
        """This loss, tilted to have that `gradient` at `origin` (Jordan, Lee and Yang, 2019)."""
        tilt = gradient - self(origin)[1]

        def tilted(change: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self(change)
            return value + float(np.vdot(tilt, change)), slope + tilt

        return tilted

    def minimize(
        self,
        penalty: float | np.ndarray,
        loss: Loss | None = None,
        start: np.ndarray | None = None,
        gain: float = USUAL,
    ) -> tuple[np.ndarray, bool]:
        """The best Δ for `loss`, by default its own, and whether it was reached."""
        origin, loss = self.zero if start is None else start, loss or self
        ridge = np.diag(np.broadcast_to(penalty + 1e-6 * self.curvature, len(self._hessian)))
        is_bounded = self._start.signs != 0
        basis = _whitening(self._hessian + ridge, is_bounded)

        def penalised(change: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(change)
            return value + np.sum(penalty * change**2) / 2, (gradient + penalty * change) @ basis.T

        # SciPy's first step has length 1, so the unit of length is that of a Newton step.
        first = penalised(origin)
        if (unit := float(np.linalg.norm(first[1]))) < 1e-12:
            return origin, True

        def change_at(point: np.ndarray) -> np.ndarray:
            return origin + unit * point.reshape(origin.shape) @ basis

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = penalised(change_at(point)) if point.any() else first
            return value / unit**2, gradient.ravel() / unit

        bounds, zero = None, np.zeros(origin.size)
        if is_bounded.any():  # These are not whitened among themselves, so steps gain less.
            ends = ((end - origin) / (unit * basis.diagonal()) for end in self._start.bounds())
            bounds, gain = Bounds(*(end.ravel() for end in ends)), gain / 100
        options = {"maxfun": _MAX_STEPS, "ftol": gain, "gtol": 1e-9 / unit, "maxcor": 20}
        found = minimize(
            objective, zero, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return change_at(found.x), found.status != 1


def _whitening(hessian: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """A B for which BHBᵀ is about I. Only its own row moves a bounded variable."""
    order, free = np.argsort(is_bounded, kind="stable"), np.sum(~is_bounded)
    lower = np.linalg.cholesky(hessian[np.ix_(order, order)])
    lower[free:, free:] = np.diag(np.linalg.norm(lower[free:, free:], axis=1))
    return dtrtri(lower, lower=True)[0][np.ix_(order.argsort(), order.argsort())]
