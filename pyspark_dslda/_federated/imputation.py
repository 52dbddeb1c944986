"""What a site has not sent, imputed from what the other sites have."""

from collections.abc import Sequence
from copy import deepcopy
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._federated.documents import SiteSummary
from pyspark_dslda._federated.passes import Query, Result
from pyspark_dslda._federated.profiles import Profiles
from pyspark_dslda.core._fitting.quantiles import Slices
from pyspark_dslda.core._fitting.violations import ScreeningSums
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.transform import Transform

_SWEEPS = 4  # One is exact if a single site lacks features, and each leaves less to the next.
# This share of an imputed feature's variance is all its own. Otherwise its small errors would pass
# for signal wherever features add up to a constant, as dummies do.
_DOUBT = 0.05
_RIDGE = 1e-4  # keeps a regression on a full set of dummies solvable


def completed(summaries: Sequence[SiteSummary], query: Query, profiles: Profiles) -> list[Any]:
    """Each site's result of the `query`, as the core takes it."""
    results: list[Any] = [deepcopy(each.result) for each in summaries]
    columns = query.columns(summaries[0].num_features)
    cells = np.ix_(np.searchsorted(profiles.names, [each.site for each in summaries]), columns)
    is_lacking = (shares := profiles.gap_shares[cells]) == 1
    is_withheld = np.array([np.isin(columns, s.withheld_features) for s in summaries]) & ~is_lacking

    # A site has filled its gaps with its own mean. Its level is moved as if that had been the
    # pooled one, or a few values would set it apart, and so predict its share of cases.
    transform = Transform(query.transform, query.knots, query.scores)
    transform = transform.columns(np.array(query.candidates)) if query.candidates else transform
    if shares.any():
        fills = np.vstack([profiles.pooled[0][columns], np.nan_to_num(profiles.value_means[cells])])
        pooled, *own = transform.apply(fills)
        for result, lacks, move in zip(results, is_lacking, shares * (pooled - own), strict=True):
            means = result.marginals.means if result.marginals else np.zeros_like(pooled)
            means += move
            np.copyto(
                result.slice_means if query.step == "quantiles" else means, pooled, where=lacks
            )

    if query.step == "quantiles":
        return _slices(results, is_withheld)
    if results[0].marginals and is_withheld.any():
        _complete_marginals([each.marginals for each in results], is_withheld)
    if query.step == "moments":
        return _moments(results, is_withheld)
    if query.step == "estimate":
        known = ~(is_withheld | is_lacking)
        return [each.estimate(query, own) for each, own in zip(results, known, strict=True)]
    # The sums of the sites that sent a feature are scaled up, to stand for all the rows.
    rows = np.array([each.numRows for each in summaries])
    factors = rows.sum() / np.maximum(rows @ ~is_withheld, 1)
    return [
        ScreeningSums(r.marginals, None if r.product is None else r.product * factors)
        for r in results
    ]


def _complete_marginals(sites: Sequence[Marginals], withheld: np.ndarray) -> None:
    padded = [site.padded(max(len(each.rows) for each in sites)) for site in sites]
    weights = np.array([each.weights for each in padded])[:, :, None] * ~withheld[:, None]
    sums, by_class = (weights * [each.means for each in padded]).sum(axis=0), weights.sum(axis=0)
    total = by_class.sum(axis=0).clip(min=1e-300)
    variances = (weights.sum(axis=1) * [each.variances for each in sites]).sum(axis=0) / total
    # A class that only the withholding sites have is taken to be like the average row.
    means = np.where(by_class > 0, sums / by_class.clip(min=1e-300), sums.sum(axis=0) / total)
    for site, own in zip(sites, withheld, strict=True):
        site.means[:, own] = means[: len(site.rows), own] * (site.rows > 0)[:, None]
        site.variances[own] = variances[own]


def _slices(sites: Sequence[Any], withheld: np.ndarray) -> list[Slices]:
    """What is withheld gets no weight, and a value that moves no end of the range."""
    pairs = list(zip(sites, is_sent := ~withheld | withheld.all(axis=0), strict=True))
    least = np.min([np.where(own, s.slice_means.min(axis=0), np.inf) for s, own in pairs], axis=0)
    totals = np.array([site.slice_weights.sum(axis=0) for site in sites])
    factors = totals.sum(axis=0) / (totals * is_sent).sum(axis=0)
    return [
        Slices(np.where(own, site.slice_means, least), site.slice_weights * factors * own)
        for site, own in pairs
    ]


def _moments(results: Sequence[Result], withheld: np.ndarray) -> list[Moments]:
    """What a site left out is regressed on what it sent, at the other sites (Anderson, 1957)."""
    sites = [each.marginals for each in results if each.marginals]
    # A withheld feature is one that the site has not measured, and has the mean of all rows.
    # Correlations borrowed from other sites cost 4 points on the heart data.
    total, scatters = Marginals.total(sites), []
    for site, result, own in zip(sites, results, withheld, strict=True):
        site.means[:, own], site.variances[own] = (total.shares @ total.means)[own], 0
        scatters.append(scatter := np.diag(site.variances * site.weights.sum()))
        for j, (at, row) in enumerate(zip(result.sent, result.scatter, strict=True), 1):
            scatter[at, result.sent[:j]] = scatter[result.sent[:j], at] = row
    for at in [*range(len(sites))] * (_SWEEPS if len(sites) > 1 else 0):
        sent, scatter, weight = (
            np.array(results[at].sent, int),
            scatters[at],
            sites[at].weights.sum(),
        )
        if not len(left := np.setdiff1d(np.flatnonzero(sites[at].variances), sent)):
            continue
        sigma = reduce(np.add, scatters[:at] + scatters[at + 1 :]) / (total.weights.sum() - weight)
        scales = np.sqrt(np.where(sigma.diagonal() > 0, sigma.diagonal(), 1.0))[sent, None]
        known = sigma[np.ix_(sent, sent)] / scales / scales.T + _RIDGE * np.eye(len(sent))
        slopes = np.linalg.solve(known, sigma[np.ix_(sent, left)] / scales) / scales
        cross, squares = scatter[np.ix_(sent, sent)] @ slopes, scatter[left, left]
        unexplained = sigma[np.ix_(left, left)] - sigma[np.ix_(left, sent)] @ slopes
        inner = weight * unexplained + slopes.T @ cross
        # The site has sent the variances, so only the correlations are borrowed.
        factors = np.sqrt((1 - _DOUBT) * squares / inner.diagonal().clip(min=1e-200))
        scatter[np.ix_(sent, left)] = cross * factors
        scatter[np.ix_(left, sent)] = (cross * factors).T
        scatter[np.ix_(left, left)] = inner * factors * factors[:, None]
        scatter[left, left] = squares
    return [*map(Moments.of, sites, scatters)]
