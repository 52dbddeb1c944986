"""The logistic step: fitted on a sample, and corrected by the exact gradient of all the rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import may_refine, may_step
from pyspark_dslda.core._classifier.logistic import EXACT, ROUGH, USUAL, Losses, SampleLoss, Start
from pyspark_dslda.core._fitting.logistic_folds import USUAL_PENALTY, choose_penalty
from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._threads import one_blas_thread
from pyspark_dslda.core._ways.result import Fit, LogisticStep

_SAMPLE_ROWS = 100_000  # at most; `RowSample` bounds the memory of wide ones
_SITE_PENALTY = 1.0  # the weakest that the path's folds try: there the gain itself must be clear
_GAUSSIAN_ROWS = 2000  # They only give the Hessian.


@one_blas_thread()
def with_logistic_step(fit: Fit, settings: Settings) -> Fit:
    """Unless the settings say, the path takes it where its held-out rows clearly gain."""
    if may_refine(settings) and not fit.selection:
        return fit
    # A second round that nobody asked for stands in for the fit on pooled rows.
    if may_refine(settings) and fit.view.sharding.keeps_rows_home:
        return _at_sites(fit)
    is_open = may_step(settings)
    if not (settings.logisticRefit or is_open) or not len(fit.model.features):
        return fit
    given = settings.logisticPull
    penalty = USUAL_PENALTY if given is None else given
    if is_open or fit.tuning:
        fit, penalty = choose_penalty(fit, given, must_be_clear=is_open)
    if penalty == math.inf:
        return fit if is_open else replace(fit, logistic=LogisticStep(penalty, 0, True, fit.model))
    loss = ExactLoss(fit)
    return loss.moved(penalty, *_change(loss, penalty / loss.marginals.size, given is not None))


class ExactLoss:
    """The `Loss` of all the rows of a fit, from its model. Each new change costs a scan."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.marginals = fit, fit.marginals.columns(fit.model.features)
        model = replace(fit.model, features=np.arange(len(fit.model.features)))
        self.start, self._scans = Start.of(model, self.marginals), len(fit.view.scans)
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := change.tobytes()) not in self._seen:
            (self._seen[key],) = self.scan([change])["losses"]
        return self._seen[key]

    def scan(self, changes: Sequence[np.ndarray], draws: bool = False) -> dict[str, Any]:
        view, matrix = self.fit.view.narrowed(self.fit.selected).in_intervals()
        total, class_rows = self.marginals.weights.sum(), self.marginals.rows if draws else None
        found = dict(view.run(LossPass(self.start, changes, total, class_rows, matrix)))
        if draws:
            found["sample"].matrix = matrix
        return found

    def moved(self, penalty: float, change: np.ndarray, converged: bool) -> Fit:
        fit = self.fit
        model = replace(self.start.moved(change), features=fit.model.features)
        kept = np.flatnonzero(model.coefficients.any(axis=0))  # A sign may hold a weight at 0.
        scans = len(fit.view.scans) - self._scans
        step = LogisticStep(penalty, scans, converged, fit.model.only(kept))
        return replace(fit, model=model.only(kept), logistic=step)


def _change(loss: ExactLoss, penalty: float, is_exact: bool) -> tuple[np.ndarray, bool]:
    """The best Δ on all the rows, and whether the search converged."""
    fit, start, marginals = loss.fit, loss.start, loss.marginals
    gain = EXACT if is_exact else USUAL
    # 1. If the path's sample is all the rows, no scan is needed.
    if (selection := fit.selection) and selection.sample and fit.has_all_rows:
        rows = selection.sample.weighted().columns(fit.places)
        return SampleLoss(start, rows).minimize(penalty, gain=gain)

    # 2. One scan draws a sample of the selected features, and sums the exact gradient at the start.
    zero = np.zeros((len(marginals.rows), 1 + len(start.scales)))
    found = loss.scan([zero], draws=True)
    rows, ((start_loss, gradient),) = found["sample"].weighted(), found["losses"]
    sample = SampleLoss(start, rows)
    if found["sample"].complete or is_exact:
        plain, converged = sample.minimize(penalty, gain=gain)
        if found["sample"].complete:
            return plain, converged
        return sample.minimize(penalty, loss, plain, EXACT)

    # 3. The sample's curvature is off by its noise, and by any rare feature that it all but lacks.
    #    Such a coefficient would run away, so as much again is added.
    exact_squares, squares = (
        each.variances + each.shares @ (each.means - start.centre) ** 2
        for each in (marginals, Marginals.total(map(marginals_of, rows.dense_blocks())))
    )
    lacking = np.append(0, (exact_squares - squares).clip(min=0) / start.scales**2)
    damping = sample.curvature * (lacking + 2 * rows.d / len(rows))

    def step(origin: np.ndarray, exact_gradient: np.ndarray) -> tuple[np.ndarray, bool]:
        surrogate = sample.surrogate(origin, exact_gradient - damping * origin)
        return sample.minimize(penalty + damping, surrogate, origin, ROUGH)  # as the surrogate is

    # 4. A second scan checks the step, and shorter ones, by the exact loss. If the whole step is
    #    the best, the surrogate has proved itself, and the new gradient gives one more.
    whole, converged = step(zero, gradient)
    tried = [zero, whole / 4, whole / 2, whole]
    exact = [(start_loss, gradient), *loss.scan(tried[1:])["losses"]]
    losses = [
        value + penalty * np.sum(at**2) / 2 for at, (value, _) in zip(tried, exact, strict=True)
    ]
    best = tried[int(np.argmin(losses))]
    return step(whole, exact[-1][1]) if best is whole else (best, converged)


def _at_sites(fit: Fit) -> Fit:
    """L-BFGS on the sites' summed gradients, where it gains more than it would by chance.

    One scan rules out most.
    """
    assert fit.selection
    loss = ExactLoss(fit)
    marginals = loss.marginals
    size, count = marginals.size, (len(marginals.classes) - 1) * (len(fit.selected) + 1)
    chance = (count / 2 + 2 * count**0.5) / size  # half a χ², three standard deviations up
    if not len(fit.selected) or chance > np.log(len(marginals.classes)) / 2:
        return fit
    penalty = _SITE_PENALTY / size
    rows = _gaussian_rows(marginals, fit.selection.pool.sigma[np.ix_(fit.places, fit.places)])
    gaussian = SampleLoss(loss.start, rows)
    before, gradient = loss(gaussian.zero)
    surrogate = gaussian.surrogate(gaussian.zero, gradient)
    promised = gaussian.minimize(penalty, surrogate, gain=ROUGH)[0]
    if surrogate(gaussian.zero)[0] - surrogate(promised)[0] < chance:
        return fit
    change, converged = gaussian.minimize(penalty, loss, gain=ROUGH)
    return (
        fit if before - loss(change)[0] < chance else loss.moved(_SITE_PENALTY, change, converged)
    )


def _gaussian_rows(marginals: Marginals, sigma: np.ndarray) -> Rows:
    """Made-up rows with these class means and this (k, k) covariance."""
    classes, scales = marginals.classes, marginals.scales()
    labels = np.repeat(classes, max(_GAUSSIAN_ROWS, 4 * len(sigma)) // len(classes) + 1)
    values, vectors = np.linalg.eigh(sigma / np.outer(scales, scales))
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    noise = np.random.default_rng(0).normal(size=(len(labels), len(sigma))) @ root * scales
    return Rows(marginals.means[labels] + noise, labels, marginals.shares[labels])


@dataclass
class LossPass(Pass):
    """Gives the "losses": the mean log loss and its gradient at each of the `changes`.

    Given the `class_rows`, it also gives a "sample".
    """

    start: Start
    changes: Sequence[np.ndarray]
    total_weight: float
    class_rows: np.ndarray | None
    matrix: Any = None  # If it is set, the features are the rows times it.
    description = "the logistic step"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        losses, sample = [(0.0, 0 * change) for change in self.changes], None
        for batch in partition.batches:
            rows = replace(batch.rows, weights=batch.rows.weights / self.total_weight)
            losses = _added(losses, self.start.losses(self.changes, rows, self.matrix))
            if self.class_rows is not None:
                sample = sample or RowSample(_SAMPLE_ROWS, rows.d, self.class_rows)
                sample.add(rows)
        yield "losses", losses
        if sample:
            yield "sample", sample.compacted()

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        yield RowSample.total(values).compacted() if key == "sample" else reduce(_added, values)


def _added(one: Losses, other: Losses) -> Losses:
    return [(a[0] + b[0], a[1] + b[1]) for a, b in zip(one, other, strict=True)]
