"""Choosing among settings by their scores on folds. The path and tuning both choose this way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: What `row_scores` gives for a row, and so what is summed for a fold and a setting.
WEIGHT, ERROR, BRIER, LOSS = range(4)
# A feature must raise the held-out log likelihood by this times √rows, which is how the sampling
# error of that grows. On folds of real sets, a third of it gives the same mean error, with lists
# half as long again.
_PRICE = 0.003
# A list of most of the features is not short, so all of them together cost this much more. Without
# it, the demo's table keeps anything from 5 to 25 of its 30, by the luck of the folds.
_PRICE_OF_ALL = 0.3


def row_scores(chances: np.ndarray, labels: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """(4, n), from (K, n) probabilities and (n,) labels and log losses. A tie is half an error."""
    columns, others = np.arange(len(labels)), chances.copy()
    own, others[labels, columns] = chances[labels, columns], 0
    errors = (1 - np.sign(own - others.max(axis=0))) / 2
    brier = ((1 - own) ** 2 + np.einsum("kn,kn->n", others, others)) / 2
    return np.array([np.ones(len(labels)), errors, brier, losses])


class Price(NamedTuple):
    """Of lists that are chosen among `d` features. With infinite `rows`, they are free."""

    rows: float
    d: int

    def of(self, sizes: np.ndarray) -> np.ndarray:
        """What lists of these sizes must save in mean log loss. It is at most Akaike's penalty."""
        return sizes * min((_PRICE + _PRICE_OF_ALL / self.d) / self.rows**0.5, 1 / self.rows)

    def best(self, losses: np.ndarray, sizes: np.ndarray) -> int:
        """The setting with the least loss plus price; of equal ones, the shortest."""
        return int(np.lexsort((sizes, (losses + self.of(sizes)).astype(np.float32)))[0])

    def under(self, top: int | None) -> "Price":
        """Where the user has said how short a list must be, the best one wins."""
        return self if top is None else Price(np.inf, self.d)


def choose(sums: np.ndarray, sizes: np.ndarray, price: Price) -> int:
    """By (folds, 4, settings) `sums`."""
    return price.best(sums[:, LOSS].sum(axis=0) / sums[:, WEIGHT].sum(axis=0), sizes)


def without_luck(sums: np.ndarray, chooser: Callable[[np.ndarray], int]) -> np.ndarray:
    """(folds, 4): each fold's sums under the setting that `chooser` picks by the other folds'.

    The least of many errors is lower than it will prove to be, and these are not.
    """
    picks = [chooser(np.delete(sums, fold, axis=0)) for fold in range(len(sums))]
    return sums[np.arange(len(sums)), :, picks]
