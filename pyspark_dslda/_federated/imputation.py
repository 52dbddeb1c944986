"""What a site has not sent, imputed from what the other sites have."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._federated.results import Covariance
from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._fitting.gaps import GapSums
from pyspark_dslda.core._fitting.quantiles import Slices
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.transform import Transform

_SWEEPS = 4  # One is exact if a single site lacks features, and each leaves less to the next.
# This share of an imputed feature's variance is all its own. Otherwise its small errors would pass
# for signal wherever features add up to a constant, as dummies do.
_DOUBT = 0.05
_RIDGE = 1e-4  # keeps a regression on a full set of dummies solvable


@dataclass(frozen=True)
class Gaps:
    """A share of a site's rows lack a feature. It used its `own` mean, not the `pooled` one."""

    share: float
    own: float
    pooled: float


def move_gaps(result: Any, gaps: dict[int, Gaps], transform: Transform) -> None:
    """Move the site's level as if it had used the pooled mean. `gaps` is by the result's columns.

    Otherwise a few values would set a site apart, and so predict its share of cases.
    """
    at = np.array(list(gaps), int)
    shares, own, pooled = np.array([[g.share, g.own, g.pooled] for g in gaps.values()]).T
    own, pooled = transform.columns(at).apply(np.array([own, pooled]))
    if isinstance(result, Slices):
        result.means[:, at] = np.where(shares == 1, pooled, result.means[:, at])
    elif result.marginals:
        means = result.marginals.means
        means[:, at] = np.where(shares == 1, pooled, means[:, at] + shares * (pooled - own))


def completed(results: Sequence[Any], withheld: np.ndarray) -> list[Any]:
    """Each site's result of a pass, as the core takes it. `withheld` is (sites, d)."""
    if results and isinstance(results[0], Slices):
        _complete_slices(results, withheld)
        return list(results)
    summed = [at for at, result in enumerate(results) if result.marginals]
    if withheld[summed].any():
        _complete_marginals([results[at].marginals for at in summed], withheld[summed])
    if results and isinstance(results[0], Covariance):
        # Here a withheld feature is one that the site has not measured, and has the mean of all
        # rows. Correlations borrowed from other sites cost 4 points on the heart data.
        total = Marginals.total(result.marginals for result in results)
        for result, own in zip(results, withheld, strict=True):
            result.marginals.means[:, own] = (total.shares @ total.means)[own]
            result.marginals.variances[own] = 0
        return _complete_covariances(results)
    for result, own in zip(results, withheld, strict=True):
        if isinstance(result, LocalEstimate) and own.any():
            result.known = result.known & ~own
    return list(results)


def complete_products(results: Sequence[GapSums], withheld: np.ndarray, rows: np.ndarray) -> None:
    """Scale up the sums of the sites that sent a feature, so that they stand for all the rows."""
    factors = rows.sum() / np.maximum(rows @ ~withheld, 1)
    for result in results:
        if result.product is not None:
            result.product = result.product * factors


def _complete_marginals(sites: Sequence[Marginals], withheld: np.ndarray) -> None:
    classes = max(len(site.rows) for site in sites)
    sums, weights = np.zeros((2, classes, withheld.shape[1]))
    scatter = np.zeros(withheld.shape[1])
    for site, own in zip(sites, withheld, strict=True):
        weight = np.outer(site.weights, ~own)
        sums[: len(weight)] += weight * site.means
        weights[: len(weight)] += weight
        scatter += weight.sum(axis=0) * site.variances
    total = weights.sum(axis=0).clip(min=1e-300)
    # A class that only the withholding sites have is taken to be like the average row.
    means = np.where(weights > 0, sums / weights.clip(min=1e-300), sums.sum(axis=0) / total)
    for site, own in zip(sites, withheld, strict=True):
        site.means[:, own] = means[: len(site.rows), own] * (site.rows > 0)[:, None]
        site.variances[own] = (scatter / total)[own]


def _complete_slices(sites: Sequence[Slices], withheld: np.ndarray) -> None:
    withheld = withheld & ~withheld.all(axis=0)
    pairs = list(zip(sites, withheld, strict=True))
    least = np.min([np.where(own, np.inf, site.means.min(axis=0)) for site, own in pairs], axis=0)
    totals = np.array([site.weights.sum(axis=0) for site in sites])
    factors = totals.sum(axis=0) / (totals * ~withheld).sum(axis=0)
    for site, own in pairs:
        site.means[:, own], site.weights = least[own], site.weights * factors * ~own


def _complete_covariances(sites: Sequence[Covariance]) -> list[Moments]:
    """What a site left out is regressed on what it sent, at the other sites (Anderson, 1957)."""
    squares = [site.marginals.variances * site.marginals.weights.sum() for site in sites]
    scatters = [*map(np.diag, squares)]
    for site, scatter in zip(sites, scatters, strict=True):
        scatter[np.ix_(site.sent, site.sent)] = site.scatter
    for at in [*range(len(sites))] * (_SWEEPS if len(sites) > 1 else 0):
        site, sent = sites[at], sites[at].sent
        if not len(left := np.setdiff1d(np.flatnonzero(squares[at]), sent)):
            continue
        others = [other for other in range(len(sites)) if other != at]
        weight = sum(sites[other].marginals.weights.sum() for other in others)
        sigma = reduce(np.add, (scatters[other] for other in others)) / weight
        scales = np.sqrt(np.where(sigma.diagonal() > 0, sigma.diagonal(), 1.0))[sent, None]
        known = sigma[np.ix_(sent, sent)] / scales / scales.T + _RIDGE * np.eye(len(sent))
        slopes = np.linalg.solve(known, sigma[np.ix_(sent, left)] / scales) / scales
        unexplained = sigma[np.ix_(left, left)] - sigma[np.ix_(left, sent)] @ slopes
        cross = site.scatter @ slopes
        inner = site.marginals.weights.sum() * unexplained + slopes.T @ cross
        # The site has sent the variances, so only the correlations are borrowed.
        factors = np.sqrt((1 - _DOUBT) * squares[at][left] / inner.diagonal().clip(min=1e-200))
        scatters[at][np.ix_(sent, left)] = cross * factors
        scatters[at][np.ix_(left, sent)] = (cross * factors).T
        scatters[at][np.ix_(left, left)] = inner * factors * factors[:, None]
        scatters[at][left, left] = squares[at][left]
    return [Moments.of(site.marginals, each) for site, each in zip(sites, scatters, strict=True)]
