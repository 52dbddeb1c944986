"""The logistic step where rows stay at their sites: L-BFGS on the sites' summed gradients."""

from dataclasses import replace

import numpy as np

from pyspark_dslda.core._classifier.logistic import ROUGH, SampleLoss, Start
from pyspark_dslda.core._fitting.logistic_step import LossPass
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._ways.result import Fit, LogisticStep

_PENALTY = 1.0  # the weakest that the path's folds try: here the gain itself must be clear
_GAUSSIAN_ROWS = 2000  # They only stand in for the Hessian.


def with_site_step(fit: Fit) -> Fit:
    """Taken where it gains more than its coefficients would by chance. One scan rules out most."""
    assert fit.selection
    marginals, scans = fit.marginals.columns(fit.model.features), len(fit.view.scans)
    size, count = marginals.size, (len(marginals.classes) - 1) * (len(fit.selected) + 1)
    chance = (count / 2 + 2 * count**0.5) / size  # half a χ², three standard deviations up
    if not len(fit.selected) or chance > np.log(len(marginals.classes)) / 2:
        return fit
    start = Start.of(replace(fit.model, features=np.arange(len(fit.selected))), marginals)
    view, total, penalty = (
        fit.view.narrowed(fit.selected),
        marginals.weights.sum(),
        _PENALTY / size,
    )
    seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def loss(change: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := change.tobytes()) not in seen:
            job = LossPass(view.sharding, fit.excluded, start, [change], total, None)
            (seen[key],) = dict(view.run(job))["losses"]
        return seen[key]

    at = fit.selection.columns.searchsorted(fit.selected)
    gaussian = SampleLoss(
        start, _gaussian_rows(marginals, fit.selection.pool.sigma[np.ix_(at, at)])
    )
    before, gradient = loss(gaussian.zero)
    tilt = gradient - gaussian(gaussian.zero)[1]

    def surrogate(change: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = gaussian(change)
        return value + float(np.vdot(tilt, change)), slope + tilt

    promised = gaussian.minimize(penalty, surrogate, gain=ROUGH)[0]
    if surrogate(gaussian.zero)[0] - surrogate(promised)[0] < chance:
        return fit
    change, converged = gaussian.minimize(penalty, loss, gain=ROUGH)
    if before - loss(change)[0] < chance:
        return fit
    step = LogisticStep(_PENALTY, len(fit.view.scans) - scans, converged, fit.model)
    return replace(
        fit, model=replace(start.moved(change), features=fit.model.features), logistic=step
    )


def _gaussian_rows(marginals: Marginals, sigma: np.ndarray) -> Rows:
    """Made-up rows with these class means and this (k, k) covariance."""
    classes, scales = marginals.classes, marginals.scales()
    labels = np.repeat(classes, max(_GAUSSIAN_ROWS, 4 * len(sigma)) // len(classes) + 1)
    values, vectors = np.linalg.eigh(sigma / np.outer(scales, scales))
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    noise = np.random.default_rng(0).normal(size=(len(labels), len(sigma))) @ root * scales
    return Rows(marginals.means[labels] + noise, labels, marginals.shares[labels])
