"""The logistic step: fitted on a sample, and corrected by the exact gradient of all the rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._classifier.held_out import (
    ERROR,
    LOSS,
    FoldModel,
    mean_scores,
    nested_sums,
    row_scores,
)
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._classifier.logistic import SampleLoss, Start
from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._moments.folds import deal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._settings.settings import Settings
from pyspark_dslda.core._ways.result import Fit, LogisticStep

_USUAL_PULL = 10.0
_PULLS = (100.0, 10.0, 1.0)  # that folds choose among, beside not moving
_CLEAR = 1.0  # standard errors of the gain in held-out log loss
_WORTH_A_SCAN = 0.01  # of that loss
_SAMPLE_ROWS = 100_000  # at most; `RowSample` bounds the memory of wide ones


def with_logistic_step(fit: Fit, settings: Settings) -> Fit:
    """Unless the settings say, the path takes it where its held-out rows clearly gain."""
    is_open = settings.logisticRefit is None and bool(fit.selection and fit.selection.sample)
    if not (settings.logisticRefit or is_open) or not len(fit.model.features):
        return fit
    pull = _USUAL_PULL if settings.logisticPull is None else settings.logisticPull
    if is_open or fit.tuning:
        fit, pull = _judged(fit, settings.logisticPull, is_open)
    if pull == math.inf:
        return fit if is_open else replace(fit, logistic=LogisticStep(pull, 0, True, fit.model))

    marginals, scans = fit.marginals.columns(fit.model.features), len(fit.view.scans)
    start = _start(replace(fit.model, features=np.arange(len(fit.model.features))), marginals)
    is_exact = settings.logisticPull is not None
    change, converged = _change(fit, start, marginals, pull / marginals.size, is_exact)
    step = LogisticStep(pull, len(fit.view.scans) - scans, converged, fit.model)
    return replace(
        fit, model=replace(start.moved(change), features=fit.model.features), logistic=step
    )


def _start(model: LinearModel, marginals: Marginals) -> Start:
    return Start(model, marginals.shares @ marginals.means, marginals.scales())


def _change(
    fit: Fit, start: Start, marginals: Marginals, penalty: float, is_exact: bool
) -> tuple[np.ndarray, bool]:
    """The best Δ on all the rows, and whether the search converged."""
    # 1. If the path's sample is all the rows, no scan is needed.
    if (selection := fit.selection) and selection.sample and selection.sample.complete:
        rows = selection.sample.weighted().columns(selection.columns.searchsorted(fit.selected))
        return SampleLoss(start, rows).minimize(penalty, to_the_end=is_exact)

    view, total = fit.view.narrowed(fit.selected), marginals.weights.sum()

    def scan(changes: Sequence[np.ndarray], draws: bool = False) -> dict[str, Any]:
        class_rows = marginals.rows if draws else None
        return dict(
            view.run(LossPass(view.sharding, fit.excluded, start, changes, total, class_rows))
        )

    # 2. One scan draws a sample of the selected features, and sums the exact gradient at the start.
    found = scan([zero := np.zeros((len(marginals.rows), 1 + len(start.scales)))], draws=True)
    sample, ((start_loss, gradient),) = (
        SampleLoss(start, found["sample"].weighted()),
        found["losses"],
    )
    plain, converged = sample.minimize(penalty, to_the_end=is_exact)
    if found["sample"].complete:
        return plain, converged
    if is_exact:
        return sample.minimize(penalty, lambda at: scan([at])["losses"][0], plain, to_the_end=True)

    # 3. The surrogate likelihood of Jordan, Lee and Yang (2019): the sample's loss, tilted so that
    #    its gradient at the start is the exact one. A rare feature that the sample all but lacks
    #    would run away, so the curvature that it lacks is added to the penalty.
    tilt = gradient - sample(zero)[1]
    squares = np.r_[
        1, (marginals.variances + marginals.shares @ marginals.offsets**2) / start.scales**2
    ]
    damping = sample.curvature * (squares - sample.squares).clip(min=0)

    def surrogate(change: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = sample(change)
        return loss + float(np.vdot(tilt, change)), slope + tilt

    tilted, converged = sample.minimize(penalty + damping, surrogate, plain)

    # 4. A second scan keeps whichever has the least exact loss, which may be the start.
    tried = [tilted, (tilted + plain) / 2, plain, plain / 2]
    losses = [start_loss, *(loss for loss, _ in scan(tried)["losses"])]
    penalised = np.add(losses, [penalty * np.sum(each**2) / 2 for each in (zero, *tried)])
    return [zero, *tried][int(penalised.argmin())], converged


def _judged(fit: Fit, given: float | None, must_be_clear: bool) -> tuple[Fit, float]:
    """The pull that the folds choose, and the fit with their results under that."""
    folds = [_FoldStep(fold) for fold in _two_or_more(list(fit.fold_models()))]
    if not folds:
        return fit, math.inf
    weights = np.concatenate([fold.test.weights for fold in folds])
    weights = weights / weights.sum()
    tried, scores = [], []
    for pull in [math.inf, *_PULLS] if given is None else [given]:
        tried.append(pull)
        scores.append(np.hstack([fold.row_scores(pull) for fold in folds]))
        if len(scores) > 1 and scores[-1][LOSS] @ weights > scores[-2][LOSS] @ weights:
            break

    def choose(losses: np.ndarray) -> int:
        """Each weaker pull must raise the held-out log likelihood by 1, as in Akaike's rule."""
        return int(np.argmin(losses + np.arange(len(losses)) / fit.marginals.size))

    best = choose(np.array(scores)[:, LOSS] @ weights)
    gains, has_all_rows = scores[0][LOSS] - scores[best][LOSS], _has_all_rows(fit)
    bar = _CLEAR * np.linalg.norm(weights * (gains - gains @ weights))
    if not has_all_rows:
        bar = max(bar, _WORTH_A_SCAN * scores[0][LOSS] @ weights)
    if must_be_clear and gains @ weights <= bar:
        best, scores = 0, scores[:1]
    # All the rows can bear a weaker pull than a sample of them.
    pull = tried[best] if has_all_rows or not best else min(tried[best], _USUAL_PULL)

    fit = replace(fit, fold_models=[fold.moved(tried[best]) for fold in folds].copy)
    if fit.fold_sums is None or len(fit.fold_sums) != len(folds):
        return fit, pull
    starts = np.cumsum([0, *(len(fold.test) for fold in folds[:-1])])
    sums = nested_sums(np.add.reduceat(np.array(scores) * weights, starts, axis=2).T, choose)
    if tuning := fit.tuning:
        chosen = {"logisticRefit": pull < math.inf} | (
            {"logisticPull": pull} if pull < math.inf else {}
        )
        # These folds also chose the step's start, so the luck of that choice is added.
        (start_error,) = (row["error"] for row in tuning["table"] if row["chosen"])
        error = float(mean_scores(sums)[ERROR]) + max(tuning["error"] - start_error, 0.0)
        error = tuning["error"] if pull == math.inf else error
        tuning = tuning | {"error": error, "chosen": tuning["chosen"] | chosen}
    return replace(fit, tuning=tuning, fold_sums=fit.fold_sums if pull == math.inf else sums), pull


def _has_all_rows(fit: Fit) -> bool:
    return bool(fit.selection and fit.selection.sample and fit.selection.sample.complete)


def _two_or_more(folds: list[FoldModel]) -> list[FoldModel]:
    """A small sample of many rows is held out whole. Each half of it then tests the other."""
    if len(folds) != 1:
        return folds
    model, _, rows = folds[0]
    halves = np.empty(len(rows), dtype=int)
    halves[np.argsort(rows.labels, kind="stable")] = deal(rows.labels, 2, None)
    return [FoldModel(model, rows[halves != half], rows[halves == half]) for half in (0, 1)]


class _FoldStep:
    """The step on the other rows of one fold, at falling pulls."""

    def __init__(self, fold: FoldModel) -> None:
        self._fold, self.test, marginals = fold, fold.test, marginals_of(fold.train)
        self._start, self._rows = _start(fold.model, marginals), marginals.size
        self._loss = SampleLoss(self._start, fold.train)
        self._changes = {math.inf: self._loss.zero}

    def moved(self, pull: float) -> FoldModel:
        if pull not in self._changes:
            last = self._changes[min(self._changes)]
            self._changes[pull] = self._loss.minimize(pull / self._rows, start=last)[0]
        return self._fold._replace(model=self._start.moved(self._changes[pull]))

    def row_scores(self, pull: float) -> np.ndarray:
        return row_scores(self.moved(pull).model.scores(self.test.x), self.test.labels)


@dataclass
class LossPass:
    """Gives the "losses": the mean log loss and its gradient at each of the `changes`.

    Given the `class_rows`, it also gives a "sample".
    """

    sharding: Sharding
    excluded: frozenset[str]
    start: Start
    changes: Sequence[np.ndarray]
    total_weight: float
    class_rows: np.ndarray | None
    description = "the logistic step"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        losses, gradients = np.zeros(len(self.changes)), np.zeros_like(self.changes)
        sample = None
        for batch in self.sharding.outside(self.excluded, partition):
            rows = replace(batch.rows, weights=batch.rows.weights / self.total_weight)
            for at, change in enumerate(self.changes):
                loss, gradient = self.start.loss(change, rows)
                losses[at] += loss
                gradients[at] += gradient
            if self.class_rows is not None:
                sample = sample or RowSample(_SAMPLE_ROWS, rows.d, self.class_rows)
                sample.add(rows)
        yield "losses", (losses, gradients)
        if sample:
            sample.compact()
            yield "sample", sample

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if key == "sample":
            (sample := RowSample.total(values)).compact()
            yield sample
            return
        losses, gradients = next(values)
        for more in values:
            losses, gradients = losses + more[0], gradients + more[1]
        yield list(zip(losses, gradients, strict=True))
