"""The slope and offsets that turn class scores into probabilities: Platt's (1999) scaling."""

from dataclasses import dataclass

import numpy as np

_MAX_STEPS = 25  # Newton's method takes about four, unless the best slope is 0.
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
    stiffness = np.r_[1e-9, np.full(classes, 1 / rows)]

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        logits = point[0] * scores + (base + point[1:, None])
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        total = odds.sum(axis=0)
        losses = np.log(total) - np.einsum("kn,kn->n", targets, logits)
        return weights @ losses + stiffness @ point**2 / 2, losses, odds / total

    point = np.append(1.0, np.zeros(classes))  # the slope, then the offsets
    before, losses, probabilities = evaluate(point)
    loss, free = before, slice(None if offsets else 1)
    for _ in range(_MAX_STEPS):
        centred, weighted = (
            scores - np.einsum("kn,kn->n", probabilities, scores),
            probabilities * weights,
        )
        misses = weighted - targets * weights
        gradient = np.append(np.vdot(misses, scores), misses.sum(axis=1)) + stiffness * point
        hessian = np.diag(np.append(np.vdot(weighted * centred, centred), weighted.sum(axis=1)))
        if offsets:
            hessian[0, 1:] = hessian[1:, 0] = (weighted * centred).sum(axis=1)
            hessian[1:, 1:] -= weighted @ probabilities.T
        step = np.zeros_like(point)
        step[free] = -np.linalg.solve((hessian + np.diag(stiffness))[free, free], gradient[free])
        change = step[0] / point[0]
        step /= max(1, change / (_MAX_SLOPE_STEP - 1), change / (1 / _MAX_SLOPE_STEP - 1))
        if -step @ gradient < _CONVERGED * loss:
            break
        while (trial := evaluate(point + step))[0] > loss and np.abs(step).max() > 1e-9:
            step /= 2
        point, (loss, losses, probabilities) = point + step, trial
    calibrated = point[0] * scores + (base + point[1:, None])
    return Calibration(start * point[0], point[1:], before - loss, losses, calibrated)
