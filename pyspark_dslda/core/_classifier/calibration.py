"""The slope and offsets that turn class scores into probabilities: Platt's (1999) scaling."""

from dataclasses import dataclass

import numpy as np

from pyspark_dslda.core._classifier.loss import LogLoss, Quadratic, newton

_MANY_CLASSES = 100  # With more, each has too few rows for an offset, and K of them are slow.
_CONVERGED = 1e-6  # as a share of the loss
_MAX_SLOPE_STEP = 4.0  # A step changes the slope by at most this factor, so it stays positive.


@dataclass
class Calibration:
    """The probabilities are  softmax(slope · scores + offsets + log class shares)."""

    slope: float
    offsets: np.ndarray  # (K,)
    gain: float  # the mean log loss that it saves
    losses: np.ndarray  # (n,), each row's log loss
    scores: np.ndarray  # (K, n), the logs of each row's probabilities, up to a constant


@dataclass
class _Loss(Quadratic):
    losses: np.ndarray  # (n,)


def calibrate(
    scores: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    rows: float,
    start: float = 1.0,
    offsets: bool = True,
    shares: np.ndarray | None = None,
) -> Calibration:
    """Minimise the log loss by Newton's method, from the slope `start` and no offsets.

    `scores` is (K, n), `labels` and `weights` are (n,), and the weights sum to 1. `rows` is how
    many independent rows they stand for. The class `shares` are by default those of the weights.
    """
    classes, columns = len(scores), np.arange(len(labels))
    shares = np.bincount(labels, weights, classes) if shares is None else shares
    base, offsets = np.log(shares.clip(min=1e-12))[:, None], offsets and classes <= _MANY_CLASSES
    scores, rival = start * scores, scores.copy()
    # Platt's targets: one row's worth of the labels goes to each row's nearest rival class.
    # So rows that are all classified right get a finite slope.
    rival[labels, columns] = -np.inf
    doubt, targets = 1 / (rows + 2), np.zeros_like(scores)
    targets[labels, columns], targets[rival.argmax(axis=0), columns] = 1 - doubt, doubt
    # A standard normal prior keeps the offsets finite too.
    precisions = np.full(1 + classes * offsets, 1 / rows)
    precisions[0], values = 1e-9, []

    def scores_at(point: np.ndarray) -> np.ndarray:
        """A point is the slope, and then any offsets."""
        return point[0] * scores + (base + point[1:, None] if offsets else base)

    def loss_at(point: np.ndarray) -> _Loss:
        loss = LogLoss(scores_at(point), targets, weights)
        # The classes share the slope, so the chain rule takes the place of a design.
        p, residuals = loss.probabilities, loss.residuals
        centred, weighted = scores - np.einsum("kn,kn->n", p, scores), p * weights
        gradient, hessian, cross = precisions * point, np.diag(precisions), weighted * centred
        gradient[0] += np.vdot(residuals, scores)
        hessian[0, 0] += np.vdot(cross, centred)
        if offsets:
            gradient[1:] += residuals.sum(axis=1)
            hessian[0, 1:] = hessian[1:, 0] = cross.sum(axis=1)
            hessian[1:, 1:] += np.diag(weighted.sum(axis=1)) - weighted @ p.T
        values.append(loss.value + precisions @ point**2 / 2)
        return _Loss(values[-1], gradient, hessian, loss.losses)

    found = newton(loss_at, np.eye(1, len(precisions))[0], _is_done, _with_positive_slope)
    point, gain = found.point, values[0] - found.loss.value
    fitted = point[1:] if offsets else np.zeros(classes)
    return Calibration(start * point[0], fitted, gain, found.loss.losses, scores_at(point))


def _is_done(loss: Quadratic, step: np.ndarray) -> bool:
    return -step @ loss.gradient < _CONVERGED * loss.value


def _with_positive_slope(point: np.ndarray, step: np.ndarray) -> np.ndarray:
    change = step[0] / point[0]
    return step / max(1, change / (_MAX_SLOPE_STEP - 1), change / (1 / _MAX_SLOPE_STEP - 1))
