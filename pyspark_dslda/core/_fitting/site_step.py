"""The logistic step where rows stay at their sites: L-BFGS on the sites' summed gradients."""

import numpy as np

from pyspark_dslda.core._classifier.logistic import ROUGH, SampleLoss
from pyspark_dslda.core._fitting.logistic_step import ExactLoss
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._ways.result import Fit

_PENALTY = 1.0  # the weakest that the path's folds try: here the gain itself must be clear
_GAUSSIAN_ROWS = 2000  # They only give the Hessian.


def with_site_step(fit: Fit) -> Fit:
    """Taken where it gains more than its coefficients would by chance. One scan rules out most."""
    assert fit.selection
    loss = ExactLoss(fit)
    marginals = loss.marginals
    size, count = marginals.size, (len(marginals.classes) - 1) * (len(fit.selected) + 1)
    chance = (count / 2 + 2 * count**0.5) / size  # half a χ², three standard deviations up
    if not len(fit.selected) or chance > np.log(len(marginals.classes)) / 2:
        return fit
    penalty = _PENALTY / size
    rows = _gaussian_rows(marginals, fit.selection.pool.sigma[np.ix_(fit.places, fit.places)])
    gaussian = SampleLoss(loss.start, rows)
    before, gradient = loss(gaussian.zero)
    surrogate = gaussian.surrogate(gaussian.zero, gradient)
    promised = gaussian.minimize(penalty, surrogate, gain=ROUGH)[0]
    if surrogate(gaussian.zero)[0] - surrogate(promised)[0] < chance:
        return fit
    change, converged = gaussian.minimize(penalty, loss, gain=ROUGH)
    return fit if before - loss(change)[0] < chance else loss.moved(_PENALTY, change, converged)


def _gaussian_rows(marginals: Marginals, sigma: np.ndarray) -> Rows:
    """Made-up rows with these class means and this (k, k) covariance."""
    classes, scales = marginals.classes, marginals.scales()
    labels = np.repeat(classes, max(_GAUSSIAN_ROWS, 4 * len(sigma)) // len(classes) + 1)
    values, vectors = np.linalg.eigh(sigma / np.outer(scales, scales))
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    noise = np.random.default_rng(0).normal(size=(len(labels), len(sigma))) @ root * scales
    return Rows(marginals.means[labels] + noise, labels, marginals.shares[labels])
