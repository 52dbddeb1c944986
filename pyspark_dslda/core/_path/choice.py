"""Choosing among settings by their scores on folds. The path and tuning both choose this way."""

from collections.abc import Callable

import numpy as np

#: What `row_scores` gives for a row, and so what is summed for a fold and a setting.
WEIGHT, ERROR, BRIER, LOSS = range(4)
# A feature must raise the held-out log likelihood by this times √rows, which is how the sampling
# error of that grows. On real sets the lists are then no longer than under a quarter of the
# standard error of Breiman et al. (1984), and make 0.4 points fewer errors.
_PRICE = 0.003
_SHORT = 10  # The k-th costs 1 + 10/k times that, or a short list would take in a few idle ones.


def row_scores(chances: np.ndarray, labels: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """(4, n), from (K, n) probabilities and (n,) labels and log losses. A tie is half an error."""
    columns, others = np.arange(len(labels)), chances.copy()
    own, others[labels, columns] = chances[labels, columns], 0
    errors = (1 - np.sign(own - others.max(axis=0))) / 2
    brier = ((1 - own) ** 2 + np.einsum("kn,kn->n", others, others)) / 2
    return np.array([np.ones(len(labels)), errors, brier, losses])


def price(sizes: np.ndarray, rows: float) -> np.ndarray:
    """What lists of these sizes must save in mean log loss. It is at most Akaike's penalty."""
    weighed = sizes + _SHORT * np.log(sizes.clip(min=1))
    return np.minimum(_PRICE * weighed / rows**0.5, sizes / rows)


def best_for_price(losses: np.ndarray, sizes: np.ndarray, rows: float) -> int:
    """The setting with the least loss plus price; of equal ones, the shortest."""
    return int(np.lexsort((sizes, (losses + price(sizes, rows)).astype(np.float32)))[0])


def choose(sums: np.ndarray, sizes: np.ndarray, rows: float, is_capped: bool) -> int:
    """By (folds, 4, settings) `sums`.

    Where the size `is_capped`, the user has said how short a list must be, and the best one wins.
    """
    losses = sums[:, LOSS].sum(axis=0) / sums[:, WEIGHT].sum(axis=0)
    return best_for_price(losses, sizes, np.inf if is_capped else rows)


def without_luck(sums: np.ndarray, chooser: Callable[[np.ndarray], int]) -> np.ndarray:
    """(folds, 4): each fold's sums under the setting that `chooser` picks by the other folds'.

    The least of many errors is lower than it will prove to be, and these are not.
    """
    picks = [chooser(np.delete(sums, fold, axis=0)) for fold in range(len(sums))]
    return sums[np.arange(len(sums)), :, picks]
