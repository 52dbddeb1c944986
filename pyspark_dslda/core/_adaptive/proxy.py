"""Rough lasso solutions that stand in for the linear programs while a shard weighs its options.

They take milliseconds for all folds at once, and never enter a direction.
"""

import numpy as np

from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._moments.products import Covariance, block, times

# Five rounds of 40 new features cover any support that would be worth a linear program.
_ROUNDS, _NEW_FEATURES = 5, 40
_STEPS = 60  # FISTA's error falls as 1/steps² (Beck and Teboulle, 2009), and 0.1% is enough.


def fold_lassos(
    sigma: Covariance, folds: ShardFolds, lam: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """β̂ and μ − Σβ̂ for the whole shard and then each fold, and whether they are sparse."""
    removed = [np.zeros((0, len(sigma))), *folds.all_removed(folds.residuals)]
    targets = np.concatenate([folds.whole_gaps[None], folds.gaps])
    return _lassos(sigma, targets, lam, removed, np.r_[1.0, folds.kept])


def clime_support(sigma: Covariance, features: np.ndarray, lam: float) -> float:
    """The mean number of entries in these columns of Θ; infinite if some run away."""
    targets = np.zeros((1, len(features), len(sigma)))
    targets[0, np.arange(len(features)), features] = 1
    x, _, finished = _lassos(sigma, targets, lam, [np.zeros((0, len(sigma)))], np.ones(1))
    return np.count_nonzero(x) / len(features) if finished and np.abs(x).max() < 30 else np.inf


def _lassos(
    sigma: Covariance,
    targets: np.ndarray,
    lam: float,
    removed: list[np.ndarray],
    kept: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Accelerated proximal gradient, on a set of features that grows by the worst violators."""
    x, residuals, features = np.zeros_like(targets), targets, np.zeros(0, dtype=int)
    for number in range(_ROUNDS + 1):
        excess = np.abs(residuals).max(axis=(0, 1))
        excess[features] = 0
        over = int(np.sum(excess > 1.05 * lam))
        if not over or number == _ROUNDS:
            break
        fresh = np.argsort(-excess, kind="stable")[: min(over, _NEW_FEATURES)]
        features = np.r_[features, fresh]
        part = block(sigma, features)
        picked = [rows[:, features] for rows in removed]
        blocks = np.array([part - rows.T @ rows for rows in picked]) / kept[:, None, None]
        step = kept.min() / max(np.linalg.eigvalsh(part)[-1], 1.0)
        wanted, now = targets[..., features], x[..., features]
        ahead = now
        for turn in range(_STEPS):
            moved = ahead + step * (wanted - ahead @ blocks)
            before, now = now, moved - moved.clip(-step * lam, step * lam)
            ahead = now + turn / (turn + 3) * (now - before)
        x[..., features] = now
        fitted = times(sigma, x.reshape(-1, x.shape[-1])).reshape(x.shape)
        fitted -= [
            each @ own.T @ rows for each, own, rows in zip(now, picked, removed, strict=True)
        ]
        residuals = targets - fitted / kept[:, None, None]
    return x, residuals, over < _NEW_FEATURES
