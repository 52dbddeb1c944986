"""The logistic regression of a fit's list on all its rows, in as few scans as will do."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._inference.gaussian_refit import Refit
from pyspark_dslda._inference.likelihood import EVERY_SITE, Design, Likelihood, Point
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._ways.result import Fit

_MOST_INTERCEPTS = 2000  # The Hessian is dense.
_SURROGATE_SCANS = 2  # One is usual.
_MOST_SCANNED = 15  # coefficients of a chosen list; a longer one is for predicting, not reading


@dataclass
class LikelihoodPass(Pass):
    """Gives each site's `Likelihood` at its point. A point for `EVERY_SITE` pools all the rows."""

    sharding: Sharding
    points: Mapping[str, Point]
    excluded: frozenset[str] = frozenset()
    shown: Callable[[Rows], Rows] = replace  # what is made of each dense block first
    description = "the logistic regression of the list"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        totals: dict[str, Likelihood] = {}
        for batch in self.sharding.outside(self.excluded, partition):
            names, site_of = [EVERY_SITE], np.zeros(len(batch.rows), int)
            if EVERY_SITE not in self.points:
                names, site_of, _ = self.sharding.assign(batch, partition)
            for at, rows in split(batch.rows, site_of):
                for block in rows.dense_blocks():
                    sums = self.points[site := names[at]].likelihood(self.shown(block))
                    totals[site] = totals[site].add(sums) if site in totals else sums
        yield from ((SITE + site, sums) for site, sums in totals.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Likelihood]:
        yield reduce(Likelihood.add, values)


@dataclass
class _Shown:
    recode: Callable[[np.ndarray], np.ndarray]
    unit: float  # of the weights, so that their squares do not overflow
    by_group: bool

    def __call__(self, rows: Rows) -> Rows:
        groups = rows.groups if self.by_group else None
        return Rows(self.recode(rows.dense()), rows.labels, rows.weights / self.unit, groups=groups)


def logistic_refit(
    fit: Fit,
    marginals: Marginals,
    sigma: np.ndarray,
    basis: np.ndarray,
    is_flag: np.ndarray,
    recode: Callable[[np.ndarray], np.ndarray],
    gaussian: Refit,
    by_group: bool,
    is_chosen: bool,
) -> Refit | None:
    """Of the m terms `basis` @ `recode`(x), where x are the selected features, with these moments.

    A list that `is_chosen` gets two scans at most, and failing that the sample's own estimate.
    None if the classes are separated, or the sites are too many.
    """
    assert fit.selection
    view, classes, sample = fit.view.narrowed(fit.selected), marginals.classes, fit.selection.sample
    sites = site_marginals(fit, marginals) if view.sharding.by_site else {EVERY_SITE: marginals}
    if len(sites) * (len(classes) - 1) > _MOST_INTERCEPTS:
        return None
    centre, shown = (
        marginals.shares @ marginals.means,
        _Shown(recode, marginals.weights.sum() / marginals.rows.sum(), by_group),
    )
    own_terms = dict.fromkeys(sites, np.eye(1, 1 + len(centre)))
    design = Design(basis, is_flag, sigma, marginals.shares[classes], own_terms)

    def started(slopes: np.ndarray) -> dict[str, Point]:
        point = Point(np.c_[np.zeros(len(slopes)), slopes], centre, classes)
        return {site: point.centred_on(own) for site, own in sites.items()}

    def scan(points: Mapping[str, Point]) -> dict[str, Likelihood]:
        job = LikelihoodPass(view.sharding, points, fit.excluded, shown)
        return {key.removeprefix(SITE): sums for key, sums in view.run(job)}

    points = started(gaussian.coefficients @ basis)
    if sample and not view.sharding.by_site:  # A sample knows no sites.
        rows = shown(sample.weighted().columns(fit.places))
        copies = sample.rows()[1]

        def on_sample(points: Mapping[str, Point]) -> dict[str, Likelihood]:
            return {EVERY_SITE: points[EVERY_SITE].likelihood(rows, copies)}

        found = design.solve(on_sample, started(0 * gaussian.coefficients @ basis), is_cheap=True)
        if sample.complete:
            return found and found.refit
        # The sample supplies all that the sums of one scan leave out: the third order.
        sampled = found and found.refit._replace(is_sampled=True)
        is_long = is_chosen and gaussian.coefficients.size > _MOST_SCANNED
        for _ in range(0 if is_long else _SURROGATE_SCANS):
            if not found:
                break
            points = found.points
            surrogate = _surrogate(points[EVERY_SITE], scan(points)[EVERY_SITE], rows)
            if (found := design.solve(surrogate, points, is_cheap=True)) and found.is_near_start:
                return found.refit
        if is_chosen:
            return sampled
    found = design.solve(scan, points)
    return found and found.refit


def _surrogate(
    anchor: Point, exact: Likelihood, sample: Rows
) -> Callable[[Mapping[str, Point]], dict[str, Likelihood]]:
    """The sample's likelihood, with the `exact` score and information at the `anchor`.

    It is that of Jordan, Lee and Yang (2019), taken one order further.
    """
    there = anchor.likelihood(sample)
    tilt, excess = (exact.score - there.score).ravel(), exact.information - there.information
    spread = exact.squares[0, 0] / exact.information[0, 0]

    def sums_at(points: Mapping[str, Point]) -> dict[str, Likelihood]:
        own = points[EVERY_SITE].likelihood(sample)
        move = (points[EVERY_SITE].coefficients - anchor.coefficients).ravel()
        score = own.score + (tilt - excess @ move).reshape(own.score.shape)
        squares = exact.squares + spread * (own.information - there.information)
        loss = own.loss - tilt @ move + move @ excess @ move / 2
        return {
            EVERY_SITE: Likelihood(exact.weight, score, own.information + excess, squares, loss)
        }

    return sums_at


def site_marginals(fit: Fit, pooled: Marginals) -> dict[str, Marginals]:
    """Of the selected features. One that the first round did not see has the pooled means."""
    assert fit.round
    estimates, found = fit.round.shards.estimates, {}
    is_seen = np.isin(fit.selected, fit.round.columns)
    places = fit.round.columns.searchsorted(fit.selected[is_seen])
    for site, estimate in zip(estimates.names, estimates, strict=True):
        if site not in fit.excluded:
            own, means = estimate.marginals.padded(len(pooled.rows)), pooled.means.copy()
            means[:, is_seen] = own.means[: len(means), places]
            found[site] = replace(own, means=means, variances=pooled.variances)
    return found
