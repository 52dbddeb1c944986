"""The logistic step: fitted on a sample, and corrected by the exact gradient of all the rows."""

import math
from collections.abc import Iterable, Iterator, Sequence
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
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._settings.settings import Settings
from pyspark_dslda.core._ways.result import Fit, LogisticStep

_USUAL_PULL = 10.0
_PULLS = (10.0, 0.5)  # that folds choose among, beside not moving
_SAMPLE_ROWS = 100_000  # at most; `RowSample` bounds the memory of wide ones


def with_logistic_step(fit: Fit, settings: Settings) -> Fit:
    if not settings.logisticRefit or not len(fit.model.features):
        return fit
    pull = _USUAL_PULL if settings.logisticPull is None else settings.logisticPull
    if fit.tuning:
        pulls = [math.inf, *_PULLS] if settings.logisticPull is None else [pull]
        fit, pull = _tuned(fit, pulls)
    if pull == math.inf:
        return replace(fit, logistic=LogisticStep(pull, 0, True, fit.model))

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


def _tuned(fit: Fit, pulls: Sequence[float]) -> tuple[Fit, float]:
    """The pull that the folds choose, and the fit with its tuning's results under that."""
    assert fit.tuning and fit.fold_sums is not None
    sums = _fold_sums(fit.fold_models(), pulls)

    def choose(losses: np.ndarray) -> int:
        """Each weaker pull must raise the held-out log likelihood by 1, as in Akaike's rule."""
        return int(np.argmin(losses + np.arange(len(pulls)) / fit.marginals.size))

    pull, nested = pulls[choose(mean_scores(sums)[LOSS])], nested_sums(sums, choose)
    chosen = {"logisticRefit": False} if pull == math.inf else {"logisticPull": pull}
    # These folds also chose the step's start, so the luck of that choice is added.
    (start_error,) = (row["error"] for row in fit.tuning["table"] if row["chosen"])
    error = float(mean_scores(nested)[ERROR]) + max(fit.tuning["error"] - start_error, 0.0)
    tuning = fit.tuning | {"error": error, "chosen": fit.tuning["chosen"] | chosen}
    return replace(fit, tuning=tuning, fold_sums=nested), pull


def _fold_sums(folds: Iterable[FoldModel], pulls: Sequence[float]) -> np.ndarray:
    """(folds, 4, pulls): the held-out `row_scores` after the step on each fold's other rows."""
    sums = []
    for model, train, test in folds:
        marginals = marginals_of(train)
        start = _start(model, marginals)
        loss, own = SampleLoss(start, train), []
        change = loss.zero
        for pull in pulls:
            if pull < math.inf:
                change = loss.minimize(pull / marginals.size, start=change)[0]
            own.append(row_scores(start.moved(change).scores(test.x), test.labels) @ test.weights)
        sums.append(np.transpose(own))
    return np.array(sums)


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
