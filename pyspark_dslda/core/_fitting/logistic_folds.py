"""Whether to take the logistic step, and with what penalty: it is tried in each fold."""

import math
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._classifier.held_out import (
    ERROR,
    LOSS,
    FoldModel,
    mean_scores,
    nested_sums,
    row_scores,
)
from pyspark_dslda.core._classifier.logistic import ROUGH, SampleLoss, Start
from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._ways.result import Fit

USUAL_PENALTY = 10.0  # where no folds judge the step
_PENALTIES = (100.0, 10.0, 1.0)  # that the folds try, from nearly LDA to nearly logistic regression
_CLEAR = 1.0  # standard errors of the gain in held-out log loss
_WORTH_A_SCAN = 0.01  # of that loss


def choose_penalty(fit: Fit, given: float | None, must_be_clear: bool) -> tuple[Fit, float]:
    """The best penalty, and the fit with its folds' results under it. Infinity means no step."""
    if len(folds := [*fit.fold_models()]) < 2:
        is_taken = folds and (not must_be_clear or _is_promising(fit, folds[0]))
        return fit, (USUAL_PENALTY if given is None else given) if is_taken else math.inf
    weights = np.concatenate([fold.test.weights for fold in folds])
    weights = weights / weights.sum()

    # 1. Weaken the penalty for as long as that helps.
    steps = [*map(_FoldStep, folds)]
    penalties = [math.inf, *_PENALTIES] if given is None else [math.inf] * must_be_clear + [given]
    models, found = [], []
    for penalty in penalties:
        models.append([step.moved(penalty) for step in steps] if penalty < math.inf else folds)
        found.append(np.hstack([row_scores(m.scores(t.x), t.labels) for m, _, t in models[-1]]))
        if len(found) > 1 and (found[-1] - found[-2])[LOSS] @ weights > 0:
            break

    # 2. Choose one. Each weaker penalty must raise the log likelihood by 1, as in Akaike's rule.
    def choose(losses: np.ndarray) -> int:
        return int(np.argmin(losses + np.arange(len(losses)) / fit.marginals.size))

    scores = np.array(found)  # (penalties, 4, held-out rows)
    best = choose(scores[:, LOSS] @ weights)
    penalty, gains = penalties[best], scores[0, LOSS] - scores[best, LOSS]
    bar = _CLEAR * np.linalg.norm(weights * (gains - gains @ weights))
    if not fit.has_all_rows:
        bar = max(bar, _WORTH_A_SCAN * scores[0, LOSS] @ weights)
    if penalty == math.inf or (must_be_clear and gains @ weights <= bar):
        return fit, math.inf
    if not fit.has_all_rows and given is None:  # All the rows bear a weaker penalty than a sample.
        penalty = min(penalty, USUAL_PENALTY)

    # 3. What the folds say of that choice.
    fit = replace(fit, fold_models=models[best].copy)
    if fit.fold_sums is not None and len(fit.fold_sums) == len(folds):
        starts = np.cumsum([0, *(len(fold.test) for fold in folds[:-1])])
        fit.fold_sums = nested_sums(np.add.reduceat(scores * weights, starts, axis=2).T, choose)
        if tuning := fit.tuning:
            # These folds also chose the step's start, so the luck of that choice is added.
            luck = max(tuning.error - _error_as_chosen(tuning.fits[tuning.best]), 0.0)
            fit.tuning = replace(tuning, error=float(mean_scores(fit.fold_sums)[ERROR]) + luck)
    return fit, penalty


def _error_as_chosen(fit: Fit) -> float:
    path = fit.selection
    sums = path.trials[path.chosen].sums if path else fit.fold_sums
    assert sums is not None
    return float(mean_scores(sums)[ERROR])


def _is_promising(fit: Fit, fold: FoldModel) -> bool:
    """A small sample of many rows is held out whole. A step fitted on it would be mostly noise."""
    loss = SampleLoss(Start.of(fold.model, marginals_of(fold.test)), fold.test)
    gain, error = loss.promised(fit.marginals.size)
    return gain > max(2 * _CLEAR * error, _WORTH_A_SCAN * loss(loss.zero)[0])


class _FoldStep:
    """The step on the other rows of one fold. Each penalty starts from the last one's result."""

    def __init__(self, fold: FoldModel) -> None:
        self._fold, marginals = fold, marginals_of(train := fold.train())
        self._start, self._rows = Start.of(fold.model, marginals), marginals.size
        self._loss = SampleLoss(self._start, train)
        self._change = self._loss.zero

    def moved(self, penalty: float) -> FoldModel:
        self._change = self._loss.minimize(penalty / self._rows, None, self._change, ROUGH)[0]
        return self._fold._replace(model=self._start.moved(self._change))
