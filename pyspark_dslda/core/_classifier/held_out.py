"""Scoring models on held-out rows, and choosing among them. The path and tuning both do so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.rows import Rows

#: What `row_scores` gives for a row, and so what is summed for a fold and a setting.
WEIGHT, ERROR, BRIER, LOSS = range(4)
# A feature must raise the held-out log likelihood by this times √rows, which is how the sampling
# error of that grows. On folds of real sets, half of it gives the same mean error with longer
# lists, and more of it cuts lists of words too short.
_PER_FEATURE = 0.002
# A list of most of the features is not short, so all of them together cost this much more. Without
# it, the demo's table keeps anything from 5 to 25 of its 30, by the luck of the folds.
_FOR_ALL_FEATURES = 0.3
_WORST_LOSS = 30.0  # of one row. A class that a fold never saw would swamp all the others.


class FoldModel(NamedTuple):
    """A model that was fitted without the rows `test`. `train` gives a sample of the rest.

    Both hold only the model's features, in its order.
    """

    model: LinearModel
    train: Callable[[], Rows]
    test: Rows


def row_scores(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(4, n), from (K, n) class scores and (n,) labels. A tie is half an error."""
    columns, shifted = np.arange(len(labels)), scores - scores.max(axis=0)
    others = np.exp(shifted)
    total = others.sum(axis=0)
    others /= total
    own, others[labels, columns] = others[labels, columns], 0
    errors = (1 - np.sign(own - others.max(axis=0))) / 2
    brier = ((1 - own) ** 2 + np.einsum("kn,kn->n", others, others)) / 2
    losses = np.minimum(np.log(total) - shifted[labels, columns], _WORST_LOSS)
    return np.array([np.ones(len(labels)), errors, brier, losses])


def mean_scores(sums: np.ndarray) -> np.ndarray:
    """(4, ...), from (folds, 4, ...) weighted sums of `row_scores`."""
    return sums.sum(axis=0) / sums[:, WEIGHT].sum(axis=0)


class SizePenalty(NamedTuple):
    """On lists that are chosen among `d` features."""

    rows: float
    d: int
    free: int = 0  # steps that cost nothing

    def of(self, sizes: np.ndarray) -> np.ndarray:
        """What lists of these sizes must save in mean log loss. It is at most Akaike's penalty."""
        each = (_PER_FEATURE + _FOR_ALL_FEATURES / self.d) / self.rows**0.5
        return np.maximum(sizes - self.free, 0) * min(each, 1 / self.rows)

    def best(self, losses: np.ndarray, sizes: np.ndarray) -> int:
        """The setting with the least loss plus penalty; of equal ones, the shortest."""
        return int(np.lexsort((sizes, (losses + self.of(sizes)).astype(np.float32)))[0])

    def under(self, top: int | None) -> "SizePenalty":
        """Where the user has said how short a list must be, only further knots and levels cost."""
        return self._replace(free=top or 0)


def nested_sums(sums: np.ndarray, choose: Callable[[np.ndarray], int]) -> np.ndarray:
    """(folds, 4): each fold's sums, under the setting that the other folds' mean losses `choose`.

    `sums` is (folds, 4, settings). The least of many errors is lower than it will prove to be.
    """
    others = (np.delete(sums, fold, axis=0) for fold in range(len(sums)))
    return sums[np.arange(len(sums)), :, [choose(mean_scores(each)[LOSS]) for each in others]]
