"""Choosing among settings by their scores on folds. The path and tuning both choose this way."""

from collections.abc import Callable

import numpy as np

#: What `row_scores` gives for a row, and so what is summed for a fold and a setting.
WEIGHT, ERROR, BRIER, LOSS, SQUARED_LOSS = range(5)
# The rule of Breiman et al. (1984) allows a whole standard error, which costs a point of error on
# small real sets. With none, the lists are twice as long.
_STANDARD_ERRORS = 0.25
# Where hardly a row is wrong, the standard error vanishes, and hundreds of features would come in
# for nothing. So each must also raise the held-out log likelihood by this much.
_PRICE = 0.03
# On many rows a quarter of a standard error hides features that clearly help. One that raises the
# held-out log likelihood by this much stays.
_WORTH = 1.0


def row_scores(chances: np.ndarray, labels: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """(5, n), from (K, n) probabilities and (n,) labels and log losses. A tie is half an error."""
    columns, others = np.arange(len(labels)), chances.copy()
    own, others[labels, columns] = chances[labels, columns], 0
    errors = (1 - np.sign(own - others.max(axis=0))) / 2
    brier = ((1 - own) ** 2 + np.einsum("kn,kn->n", others, others)) / 2
    return np.array([np.ones(len(labels)), errors, brier, losses, losses**2])


def shortest_good(losses: np.ndarray, means: np.ndarray, sizes: np.ndarray, rows: float) -> int:
    """The shortest setting that is about as good as the best.

    `losses` and `sizes` have a value a setting, and `means` is (5, settings), of `row_scores`.
    """
    losses = losses + _PRICE * sizes / rows
    best = losses.argmin()
    variance = max(means[SQUARED_LOSS, best] - means[LOSS, best] ** 2, 0.0)
    saved = np.maximum(sizes[best] - sizes, 1)
    allowed = np.minimum(_STANDARD_ERRORS * np.sqrt(variance / rows), _WORTH * saved / rows)
    is_worse = losses > losses[best] + allowed
    return int(np.lexsort((losses.astype(np.float32), sizes, is_worse))[0])


def choose(
    sums: np.ndarray,
    sizes: np.ndarray,
    rows: float,
    is_capped: bool,
    losses: np.ndarray | None = None,
) -> int:
    """By (folds, 5, settings) `sums`, or by `losses` that stand in for theirs.

    Where the size `is_capped`, the user has said how short a list must be, and the best one wins.
    """
    means = sums.sum(axis=0) / sums[:, WEIGHT].sum(axis=0)
    losses = means[LOSS] if losses is None else losses
    return shortest_good(losses, means, sizes, np.inf if is_capped else rows)


def without_luck(sums: np.ndarray, chooser: Callable[[np.ndarray], int]) -> np.ndarray:
    """(folds, 5): each fold's sums under the setting that `chooser` picks by the other folds'.

    The least of many errors is lower than it will prove to be, and these are not.
    """
    picks = [chooser(np.delete(sums, fold, axis=0)) for fold in range(len(sums))]
    return sums[np.arange(len(sums)), :, picks]
