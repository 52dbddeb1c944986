"""Scoring many rules on held-out rows, and picking one."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.rule import IMPOSSIBLE, Rule
from pyspark_dslda.core._moments.rows import Rows

_SCORE_ENTRIES = 2**17
# A shorter list of features is worth this share of the loss.
_PARSIMONY = 0.005


class Scorer:
    """All the rules of one fold, as one matrix."""

    def __init__(self, rules: Sequence[Rule], classes: int) -> None:
        self._features = np.unique(np.concatenate([[0], *(rule.features for rule in rules)]))
        weights = np.zeros((classes, len(rules), len(self._features)))
        self._intercepts = np.full((classes, len(rules), 1), IMPOSSIBLE)
        for number, rule in enumerate(rules):
            known, columns = len(rule.intercepts), np.searchsorted(self._features, rule.features)
            weights[:known, number, columns] = rule.coefficients
            self._intercepts[:known, number, 0] = rule.intercepts
        self._weights = weights.reshape(-1, len(self._features))

    def sums(self, rows: Rows) -> np.ndarray:
        """For each rule, weighted sums of 1, error, Brier score, margin and squared margin."""
        classes, count, _ = self._intercepts.shape
        totals, step = np.zeros((5, count)), max(16, _SCORE_ENTRIES // len(self._weights))
        for start in range(0, len(rows), step):
            block = rows[start : start + step].columns(self._features)
            scores = (self._weights @ block.x.T).reshape(classes, count, -1) + self._intercepts
            truth = (block.labels, slice(None), np.arange(len(block)))
            odds = np.exp(scores - scores.max(axis=0))
            odds /= odds.sum(axis=0)
            odds[truth] -= 1
            own = scores[truth].T
            scores[truth] = -np.inf
            margin = own - scores.max(axis=0)
            # Rows of a class that the fold never saw would swamp the sums.
            error, margin = (1 - np.sign(margin)) / 2, np.where(margin < IMPOSSIBLE / 2, 0, margin)
            totals[0] += block.weights.sum()
            for at, values in enumerate((error, (odds**2).sum(axis=0) / 2, margin, margin**2), 1):
                totals[at] += values @ block.weights
        return totals


def validate(
    sums: np.ndarray, sizes: np.ndarray, neighbours: np.ndarray, rows: int
) -> tuple[int, float, np.ndarray]:
    """Pick a recipe, from (folds, 5, recipes) `Scorer.sums` and (folds, recipes) feature counts.

    Returns its index, the error of the whole procedure, and each recipe's loss.
    `neighbours` has a row a recipe: the indices of itself and of the two most like it.

    The least of many errors is lower than it will prove to be. So the error reported scores each
    fold with the recipe that the other folds pick.
    """

    def smoothed(sums: np.ndarray) -> np.ndarray:
        """On few rows a lone low loss is luck, so it moves by up to a row towards those nearby."""
        raw = _losses(sums)
        return raw + np.clip(raw[neighbours].mean(axis=1) - raw, -1 / rows, 1 / rows)

    total = sums.sum(axis=0)
    mistakes = 0.0
    for fold, own in enumerate(sums):
        if 0 < own[0, 0] < total[0, 0]:
            others = np.delete(sums, fold, axis=0).sum(axis=0)
            mistakes += own[1, _pick(smoothed(others), sizes[fold])]
        else:
            mistakes += own[1].mean()
    losses = smoothed(total)
    return _pick(losses, sizes.mean(axis=0)), float(mistakes / total[0, 0]), losses


def _losses(sums: np.ndarray) -> np.ndarray:
    """The mean of three: the error, the Brier score, and the error of a normal fit to the margins.

    The second rewards honest probabilities. The third tells rules apart when none makes a mistake.
    """
    error, brier, mean, square = sums[1:] / sums[0]
    spread = np.sqrt(np.maximum(square - mean**2, 1e-300))
    return (error + brier + special.ndtr(-mean / spread)) / 3


def _pick(losses: np.ndarray, sizes: np.ndarray) -> int:
    close = losses <= losses.min() * (1 + _PARSIMONY)
    return int(np.lexsort((losses, sizes, ~close))[0])
