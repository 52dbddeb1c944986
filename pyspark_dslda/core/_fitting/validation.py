"""Scoring many rules on held-out rows, and picking one."""

from collections.abc import Sequence

import numpy as np

from pyspark_dslda.core._adaptive.logistic import FEW_ROWS
from pyspark_dslda.core._algorithm.rule import IMPOSSIBLE, Rule
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import Transform

_SCORE_ENTRIES = 2**17
_LOG_SLOPES = np.arange(-3.0, 3.0)  # to base 2
SUMS = 4 + len(_LOG_SLOPES)
_PARSIMONY = 0.02  # A shorter list of features is worth this share of the loss,
_PARSIMONY_ROWS = 5  # but never more than this many rows.
_LUCK_ROWS = 1.0  # The best of many settings must beat a default by at least this many rows.


class Scorer:
    """All the rules of one fold, as one matrix."""

    def __init__(
        self, rules: Sequence[Rule], kept: np.ndarray | None, transform: Transform, classes: int
    ) -> None:
        self._features = np.unique(np.concatenate([[0], *(rule.features for rule in rules)]))
        self._columns = self._features if kept is None else kept[self._features]
        self._transform = transform.columns(self._features)
        weights = np.zeros((classes, len(rules), len(self._features)))
        self._intercepts = np.full((classes, len(rules), 1), IMPOSSIBLE)
        for number, rule in enumerate(rules):
            known, columns = len(rule.intercepts), np.searchsorted(self._features, rule.features)
            weights[:known, number, columns] = rule.coefficients
            self._intercepts[:known, number, 0] = rule.intercepts
        self._weights = weights.reshape(-1, len(self._features))

    def sums(self, rows: Rows) -> np.ndarray:
        """For each rule, weighted sums of 1, error, Brier score, margin, and each slope's loss."""
        classes, count, _ = self._intercepts.shape
        totals, step = np.zeros((SUMS, count)), max(16, _SCORE_ENTRIES // len(self._weights))
        x = self._transform.apply(rows.columns(self._columns).x)
        for start in range(0, len(rows), step):
            at = slice(start, start + step)
            labels, weights = rows.labels[at], rows.weights[at]
            scores = (self._weights @ x[at].T).reshape(classes, count, -1) + self._intercepts
            scores -= scores.max(axis=0)
            truth = (labels, slice(None), np.arange(len(labels)))
            own = scores[truth].T
            seen = own > IMPOSSIBLE / 2  # A class that the fold never saw would swamp the sums.
            odds, losses = np.exp(scores * 2 ** _LOG_SLOPES[0]), []
            for power in _LOG_SLOPES:
                total = odds.sum(axis=0)
                losses.append(seen * (np.log(total) - 2**power * own))
                if power == 0:
                    misses = odds / total
                    misses[truth] -= 1
                odds *= odds
            scores[truth] = -np.inf
            margin = own - scores.max(axis=0)
            values = [
                (1 - np.sign(margin)) / 2,
                (misses**2).sum(axis=0) / 2,
                seen * margin,
                *losses,
            ]
            totals[0] += weights.sum()
            totals[1:] += np.array(values) @ weights
        return totals


def validate(
    sums: np.ndarray, sizes: np.ndarray, neighbours: np.ndarray, defaults: np.ndarray, rows: int
) -> tuple[int, float, np.ndarray]:
    """Pick a recipe, from (folds, ·, recipes) `Scorer.sums` and (folds, recipes) feature counts.

    Returns its index, the error of the whole procedure, and each recipe's loss. `neighbours` has a
    row a recipe: the indices of itself and of the two most like it. `defaults` marks those that
    need no tuning.

    The least of many errors is lower than it will prove to be. So the error reported scores each
    fold with the recipe that the other folds pick.
    """

    def steadied(sums: np.ndarray) -> np.ndarray:
        """On few rows a lone low loss is luck, so it moves by up to a row towards those nearby."""
        raw = (sums[1] / sums[0] + best_slopes(sums, rows)[1]) / 2
        nearby = np.clip(raw[neighbours].mean(axis=1) - raw, -1 / rows, 1 / rows)
        return raw + nearby + ~defaults * (_LUCK_ROWS + FEW_ROWS / rows) / rows

    def pick(losses: np.ndarray, sizes: np.ndarray) -> int:
        close = losses <= losses.min() + min(_PARSIMONY * losses.min(), _PARSIMONY_ROWS / rows)
        return int(np.lexsort((losses, sizes, ~close))[0])

    total, mistakes = sums.sum(axis=0), 0.0
    for fold, own in enumerate(sums):
        if 0 < own[0, 0] < total[0, 0]:
            others = np.delete(sums, fold, axis=0).sum(axis=0)
            mistakes += own[1, pick(steadied(others), sizes[fold])]
        else:
            mistakes += own[1].mean()
    losses = steadied(total)
    return pick(losses, sizes.mean(axis=0)), float(mistakes / total[0, 0]), losses


def best_slopes(sums: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each recipe, the factor on its scores that gives the least log loss, and that loss."""
    from scipy.interpolate import CubicSpline  # slow to import, and workers never need it

    # As in `fit_correction`, one row's worth of doubt keeps the slope finite if none is wrong.
    losses = (sums[4:] + np.outer(2**_LOG_SLOPES, sums[3].clip(min=0)) / (rows + 2)) / sums[0]
    powers = np.linspace(_LOG_SLOPES[0], _LOG_SLOPES[-1], 51)
    curves = np.exp(CubicSpline(_LOG_SLOPES, np.log(losses.clip(min=1e-300)))(powers))
    least, plain = curves.min(axis=0), losses[_LOG_SLOPES == 0][0]
    moves = (plain - least) * rows > 2  # A smaller gain in likelihood is chance.
    return np.where(moves, 2 ** powers[curves.argmin(axis=0)], 1.0), np.where(moves, least, plain)
