"""The slope and offsets that turn class scores into the best probabilities."""

import numpy as np

_STEPS = 25
FEW_ROWS = 100  # Below this, tests on held-out rows are mostly luck.


def fit_correction(
    scores: np.ndarray, labels: np.ndarray, weights: np.ndarray, offsets: bool
) -> tuple[np.ndarray, float, np.ndarray]:
    """Fit  softmax(slope · scores + log shares + offsets)  by Newton's method.

    `scores` is (K, n), and `weights` sum to 1. Returns the log of the slope followed by the K
    offsets, the loss that they save, and each row's loss.
    """
    (classes, count), rows = scores.shape, np.arange(len(labels))
    shares = np.bincount(labels, weights, classes)
    base, rival = np.log(shares.clip(min=1e-12))[:, None], scores.copy()
    # One row's worth of the labels, and more on few rows, goes to each row's nearest rival class.
    # So rows that are all classified right get a finite slope.
    rival[labels, rows] = -np.inf
    smoothing, targets = min((1 + FEW_ROWS / count) / (count + 2), 0.2), np.zeros_like(scores)
    targets[labels, rows], targets[rival.argmax(axis=0), rows] = 1 - smoothing, smoothing
    # A weak prior keeps the offsets finite too.
    stiffness = np.r_[1e-9, np.full(classes, 1 / count)]

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        logits = point[0] * scores + (base + point[1:, None])
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        total = odds.sum(axis=0)
        losses = np.log(total) - np.einsum("kn,kn->n", targets, logits)
        return weights @ losses + stiffness @ point**2 / 2, losses, odds / total

    point = np.r_[1.0, np.zeros(classes)]
    start, losses, chances = evaluate(point)
    loss, free = start, slice(None if offsets else 1)
    for _ in range(_STEPS):
        centred, weighted = scores - np.einsum("kn,kn->n", chances, scores), chances * weights
        misses = weighted - targets * weights
        gradient = np.r_[np.vdot(misses, scores), misses.sum(axis=1)] + stiffness * point
        hessian = np.diag(np.r_[np.vdot(weighted * centred, centred), weighted.sum(axis=1)])
        if offsets:
            hessian[0, 1:] = hessian[1:, 0] = (weighted * centred).sum(axis=1)
            hessian[1:, 1:] -= weighted @ chances.T
        step = np.zeros_like(point)
        step[free] = -np.linalg.solve((hessian + np.diag(stiffness))[free, free], gradient[free])
        if -step @ gradient < 1e-5 * loss:
            break
        step /= max(
            1, -step[0] / point[0] / 0.7, step[0] / point[0] / 3
        )  # The slope stays positive.
        while (trial := evaluate(point + step))[0] > loss and np.abs(step).max() > 1e-9:
            step /= 2
        point, (loss, losses, chances) = point + step, trial
    return np.r_[np.log(point[0]), point[1:]], start - loss, losses


def trust(evidence: float, classes: int, shards: int) -> float:
    """How much of a correction to use. The Gaussian slope and offsets move only on evidence."""
    return max(0.0, 1 - 2 * classes * (shards + 2) / max(evidence, 1e-9))
