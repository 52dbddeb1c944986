"""The second round's refits of one shortlist, with their calibration."""

from collections.abc import Collection

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._adaptive.folds import gaussian_slope
from pyspark_dslda.core._adaptive.logistic import fit_correction, trust
from pyspark_dslda.core._adaptive.shard import estimate_from
from pyspark_dslda.core._algorithm.driver import Recipe
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES
from pyspark_dslda.core._algorithm.refine import Candidates, Refit
from pyspark_dslda.core._algorithm.rule import fisher_rule, midpoint_shifts
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.sample import gaussian_sample

_DEFAULT, _ALONE = (
    Recipe(DEFAULT_PENALTIES, adaptive=True, calibrated=True),
    ShardOptions(alone=True),
)
REFIT_ROWS = 4000  # the size of the sample that a refit is tested on
_ROWS_PER_FEATURE = 10  # With fewer, the rows fitted on say nothing about the tails of new ones.

# (K, candidates) coefficients, and what to add to the intercepts of Fisher's rule for them.
Refitted = tuple[np.ndarray, np.ndarray]


def refit_all(moments: Moments, refits: Collection[Refit], d: int) -> dict[Refit, Refitted]:
    """`moments` are those of the ranked candidates, out of `d` features. It overwrites them."""
    marginals = moments.marginals
    sigma = moments.into_covariance(marginals.scales())
    candidates, results = Candidates(sigma, marginals, d), {}
    for refit in refits:
        if refit.adaptive:
            sample = moments.sample or gaussian_sample(sigma, marginals, REFIT_ROWS)
            estimate = estimate_from(sigma, marginals, sample, [_DEFAULT], _ALONE)
            rule = Chooser([estimate]).fit(_DEFAULT).rule
            beta = np.zeros_like(marginals.means)
            beta[:, rule.features] = rule.coefficients
            results[refit] = beta, rule.intercepts - fisher_rule(beta, marginals).intercepts
            continue
        beta = candidates.coefficients(refit)
        results[refit] = beta, np.zeros(len(beta))
        if refit.calibrated and beta.any():
            results[refit] = _calibrated(moments, beta, *candidates.new_row_moments(beta, refit))
    return results


def _calibrated(moments: Moments, beta: np.ndarray, gaps: np.ndarray, spread: float) -> Refitted:
    marginals, kept = moments.marginals, np.flatnonzero(beta.any(axis=0))
    slope, offsets = gaussian_slope(marginals.shares @ gaps, spread), np.zeros(len(beta))
    if moments.sample and marginals.size >= _ROWS_PER_FEATURE * len(kept):
        rows, classes = moments.sample.rows()[0].columns(kept), marginals.classes
        labels, own = np.searchsorted(classes, rows.labels), beta[np.ix_(classes, kept)]
        starts = own @ (marginals.shares @ marginals.means)[kept] + gaps[classes] / 2
        scores = slope * ((rows.x @ own.T).T - starts[:, None])
        weights = (
            rows.weights * (marginals.shares[classes] / np.bincount(labels, rows.weights))[labels]
        )
        correction, gain, _ = fit_correction(scores, labels, weights, offsets=True)
        correction *= trust(2 * gain / (weights @ weights), len(classes), shards=1)
        slope, offsets[classes] = slope * np.exp(correction[0]), correction[1:]
    return slope * beta, slope * midpoint_shifts(beta, gaps, marginals) + offsets
