"""Testing one ridge and size on some folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspark_dslda.core._algorithm.calibration import calibrate, misfit
from pyspark_dslda.core._algorithm.recipe import PathSettings
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._path.choice import WEIGHT, row_scores
from pyspark_dslda.core._path.folds import Fold, MomentFold
from pyspark_dslda.core._path.forward import AllCandidates, ForwardSelection

_LEAST_START = 0.01  # A slope near 0 is a slow start for the next size's.


class Ridge(NamedTuple):
    """Shares of each variance: the one that features are selected under, and the rule's own."""

    selection: float
    rule: float


@dataclass
class Trial:
    """One ridge and size, and how it does on some folds."""

    ridge: Ridge
    size: int
    count: int  # of features, in the mean over the folds
    slope: float
    offsets: np.ndarray  # (K,)
    sums: np.ndarray  # (folds, 4), of `row_scores`
    losses: np.ndarray  # of each row that was tested
    rules: list[Rule]  # of each fold, uncalibrated, on its own candidates

    @cached_property
    def means(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.sums[:, WEIGHT].sum()


class Tester:
    """The paths of some folds, and the calibrated scores of their rules."""

    def __init__(self, folds: Sequence[Fold], settings: PathSettings, rows: float) -> None:
        self._folds = folds
        self._keeps_all = settings.keeps_all
        # Gaussian scores need no offsets, and those of held-out sites would only show their drift.
        self._has_rows = not isinstance(folds[0], MomentFold)
        self._labels = np.concatenate([fold.labels for fold in folds])
        weights = np.concatenate([fold.weights for fold in folds])
        self.weights = weights / weights.sum()
        self._rows = min(rows, len(self._labels))
        self._starts = np.cumsum([0, *(len(fold.labels) for fold in folds[:-1])])
        self._paths: dict[float, list[ForwardSelection | AllCandidates]] = {}
        self._slopes: dict[Ridge, float] = {}

    def paths(self, ridge: Ridge) -> list[ForwardSelection | AllCandidates]:
        """Those of one fold are kept for every ridge. More would take too much memory."""
        if ridge.selection not in self._paths:
            if len(self._folds) > 1:
                self._paths.clear()
            kind = AllCandidates if self._keeps_all else ForwardSelection
            self._paths[ridge.selection] = [kind(f.train, ridge.selection) for f in self._folds]
        return self._paths[ridge.selection]

    def test(self, ridge: Ridge, size: int) -> Trial:
        rules = [path.rule(size, ridge.rule) for path in self.paths(ridge)]
        scores = self._scores(rules)
        # Scores of a perfect fit are huge, and Newton's method has to start where it sees a slope.
        start = max(self._slopes.get(ridge, 1.0), _LEAST_START)
        start = min(start, 10 / (np.median(np.abs(scores)) + 1e-300))
        found = calibrate(scores, self._labels, self.weights, self._rows, start, self._has_rows)
        self._slopes[ridge] = found.slope
        weighted = row_scores(found.chances, self._labels, found.losses) * self.weights
        sums = np.add.reduceat(weighted, self._starts, axis=1).T
        count = round(np.mean([len(rule.features) for rule in rules]))
        return Trial(ridge, size, count, found.slope, found.offsets, sums, found.losses, rules)

    def misfit(self, trial: Trial) -> float:
        return misfit(self._scores(trial.rules), self._labels)

    def _scores(self, rules: Sequence[Rule]) -> np.ndarray:
        return np.hstack([fold.scores(rule) for fold, rule in zip(self._folds, rules, strict=True)])
