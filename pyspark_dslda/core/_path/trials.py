"""Testing one ridge and size on some folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._classifier.held_out import LOSS, mean_scores, row_scores
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.folds import Fold, MomentFold
from pyspark_dslda.core._path.forward import ForwardSelection

# A few wild rows, such as long texts, would rule the log loss and cut the list short. So while
# sizes are compared, no row's scores may spread more than this times the upper quartile.
_WILD = 2.0
_LEAST_START = 0.01  # A slope near 0 is a slow start for the next size's.


class Ridge(NamedTuple):
    """Shares of each variance: the one that features are selected under, and the model's own."""

    selection: float
    model: float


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
    models: list[LinearModel]  # of each fold, uncalibrated, on its own candidates

    @cached_property
    def means(self) -> np.ndarray:
        return mean_scores(self.sums)


class Tester:
    """The paths of some folds, and the calibrated scores of their models."""

    def __init__(self, folds: Sequence[Fold], whole: Marginals, in_time: bool = False) -> None:
        self._folds = folds
        # Gaussian scores need no offsets, and those of held-out sites would only show their drift.
        self._has_rows = not isinstance(folds[0], MomentFold)
        self._labels = np.concatenate([fold.labels for fold in folds])
        weights = np.concatenate([fold.weights for fold in folds])
        if in_time:  # The model is of all the rows, so the classes count as they do among those.
            weights = (
                weights
                * whole.shares[self._labels]
                / np.bincount(self._labels, weights)[self._labels]
            )
        self.weights = weights / weights.sum()
        self._rows = min(whole.size, len(self._labels))
        self._shares = whole.shares
        self._starts = np.cumsum([0, *(len(fold.labels) for fold in folds[:-1])])
        self._paths: dict[float, list[ForwardSelection]] = {}
        self._slopes: dict[Ridge, float] = {}

    def paths(self, ridge: Ridge) -> list[ForwardSelection]:
        """Those of one fold are kept for every ridge. More would take too much memory."""
        if ridge.selection not in self._paths:
            if len(self._folds) > 1:
                self._paths.clear()
            self._paths[ridge.selection] = [
                ForwardSelection(f.train, ridge.selection) for f in self._folds
            ]
        return self._paths[ridge.selection]

    def test(self, ridge: Ridge, size: int) -> Trial:
        models = [path.model(size, ridge.model) for path in self.paths(ridge)]
        return self._trial(ridge, size, models, is_limited=self._has_rows)

    def as_it_is(self, trial: Trial) -> Trial:
        """The trial with no limit on a row's scores, which gives the model's own slope."""
        return self._trial(trial.ridge, trial.size, trial.models, is_limited=False)

    def _trial(self, ridge: Ridge, size: int, models: list[LinearModel], is_limited: bool) -> Trial:
        pairs = zip(self._folds, models, strict=True)
        scores = np.ascontiguousarray(np.hstack([fold.scores(model) for fold, model in pairs]))
        spreads = np.ptp(scores, axis=0)
        quartile = np.partition(spreads, at := 3 * len(spreads) // 4)[at]
        if is_limited and quartile:
            scores /= np.maximum(spreads / (_WILD * quartile), 1)
        # Scores of a perfect fit are huge, and Newton's method has to start where it sees a slope.
        start = min(max(self._slopes.get(ridge, 1.0), _LEAST_START), 20 / (quartile + 1e-300))
        found = calibrate(
            scores, self._labels, self.weights, self._rows, start, self._has_rows, self._shares
        )
        self._slopes[ridge] = found.slope
        weighted = row_scores(found.scores, self._labels)
        weighted[LOSS] = found.losses  # Against Platt's targets, a perfect fit still has a loss.
        weighted *= self.weights
        sums = np.add.reduceat(weighted, self._starts, axis=1).T
        count = round(sum(len(model.features) for model in models) / len(models))
        return Trial(ridge, size, count, found.slope, found.offsets, sums, found.losses, models)
