"""The exact logistic regression of a list on all the rows, with an intercept for each site.

It takes only sums. With z = (1, x − centre), a site gives the score g = Σ w (y − p) ⊗ z and the
information H = Σ w (diag(p) − ppᵀ) ⊗ zzᵀ, over the classes after the first. The covariance is
H⁻¹SH⁻¹, where S is H with w².
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._results.refit import RIDGE, SEPARATED, Refit, against_first
from pyspark_dslda.core._classifier.loss import LogLoss, Quadratic, newton, one_hot
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._ways.result import Fit

_SPAN = 3.0  # standard deviations, over which a number's step is taken to move the log odds
_LONGEST = 2.0  # in those log odds; the quadratic that Newton's method solves holds no further
_SHORT = 0.1  # Such a step misses an odds ratio by under 1%.
_NEAR = 0.25  # standard errors, by which the last step may at worst miss the maximum
_ABSENT = 1e-13  # stands for the share of a class that a site lacks
_MOST_INTERCEPTS = 2000  # The Hessian is dense.
EVERY_SITE = ""


class Likelihood(NamedTuple):
    """Sums over some rows."""

    weight: float  # Σ w
    score: np.ndarray  # g, (K − 1, 1 + k)
    information: np.ndarray  # H
    squares: np.ndarray  # S
    loss: float = 0.0  # Files leave it out.

    def add(self, other: "Likelihood") -> "Likelihood":
        return Likelihood._make(map(operator.add, self, other))


@dataclass(frozen=True)
class Point:
    """Log odds against the first of the `classes`, of k features."""

    coefficients: np.ndarray  # (K − 1, 1 + k), of z
    centre: np.ndarray  # (k,)
    classes: np.ndarray  # (K,), labels

    def loss(self, rows: Rows) -> tuple[LogLoss, np.ndarray]:
        """Of dense rows, and their z."""
        z = np.c_[np.ones(len(rows)), rows.x - self.centre]
        targets = one_hot(self.classes.searchsorted(rows.labels), len(self.classes))
        return LogLoss(against_first(self.coefficients, z), targets, rows.weights), z

    def likelihood(self, rows: Rows) -> Likelihood:
        (loss, z), weights = self.loss(rows), rows.weights
        information = loss.hessian(z)
        squares = information if (weights == 1).all() else loss.hessian(z, weights**2)
        return Likelihood(weights.sum(), -loss.gradient(z)[1:], information, squares, loss.value)

    def with_intercepts(self, intercepts: np.ndarray) -> "Point":
        return replace(self, coefficients=np.c_[intercepts, self.coefficients[:, 1:]])

    def centred_on(self, site: Marginals) -> "Point":
        """With the intercepts of Fisher's rule, for rows whose k features have these marginals."""
        site = site.padded(self.classes[-1] + 1)
        shares, slopes = (
            site.shares[self.classes],
            np.pad(self.coefficients[:, 1:], [(1, 0), (0, 0)]),
        )
        means = np.where(np.c_[shares] > 0, site.means[self.classes], site.shares @ site.means)
        # Each class is held against the commonest, as the site may lack the first.
        midpoints, gaps = (means + means[shares.argmax()]) / 2, slopes - slopes[shares.argmax()]
        logs = np.log(shares.clip(min=_ABSENT)) - (gaps * (midpoints - self.centre)).sum(axis=1)
        return self.with_intercepts(logs[1:] - logs[0])

    def refitted(self, likelihood: Callable[["Point"], Likelihood], shares: np.ndarray) -> "Point":
        """With the intercepts that maximize the `likelihood` of rows with these (K,) `shares`."""
        first = np.arange(len(self.coefficients)) * self.coefficients.shape[1]

        def loss_at(intercepts: np.ndarray) -> Quadratic:
            sums = likelihood(self.with_intercepts(intercepts))
            ridge = RIDGE * sums.weight * np.eye(len(first))
            hessian = sums.information[np.ix_(first, first)] + ridge
            return Quadratic(sums.loss, -sums.score[:, 0], hessian)

        logs = np.log(shares.clip(min=_ABSENT))
        found = newton(
            loss_at, logs[1:] - logs[0], lambda _, step: abs(step).max() < _SHORT, _limited
        )
        return self.with_intercepts(found.point + found.step)


def _limited(point: np.ndarray, step: np.ndarray) -> np.ndarray:
    return step / max(1, np.abs(step).max() / _LONGEST)


@dataclass
class LikelihoodPass(Pass):
    """Gives each site's `Likelihood` at its point. A point for `EVERY_SITE` pools all the rows."""

    sharding: Sharding
    points: Mapping[str, Point]
    excluded: frozenset[str] = frozenset()
    unit: float = 1.0  # of the weights, so that their squares do not overflow
    by_group: bool = False  # S is then Σ ggᵀ over the groups (Liang and Zeger, 1986).
    recode: Callable[[np.ndarray], np.ndarray] = np.asarray  # of the (n, k) features
    description = "the logistic regression of the list"

    def map(self, partition: Partition) -> Records:
        totals: dict[str, dict[int, Likelihood]] = defaultdict(dict)
        for batch in self.sharding.outside(self.excluded, partition):
            names, site_of = [EVERY_SITE], np.zeros(len(batch.rows), int)
            if EVERY_SITE not in self.points:
                names, site_of, _ = self.sharding.assign(batch, partition)
            for at, rows in split(
                replace(batch.rows, weights=batch.rows.weights / self.unit), site_of
            ):
                for block in rows.dense_blocks():
                    block.x = self.recode(block.dense())
                    groups = block.groups if self.by_group else None
                    for group, part in [(0, block)] if groups is None else split(block, groups):
                        _add(totals[names[at]], {group: self.points[names[at]].likelihood(part)})
        yield from ((SITE + site, groups) for site, groups in totals.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Likelihood]:
        groups = reduce(_add, values).values()
        total, scores = reduce(Likelihood.add, groups), np.array([g.score.ravel() for g in groups])
        squares = scores.T @ scores * len(scores) / max(len(scores) - 1, 1)
        yield total._replace(squares=squares) if self.by_group else total


def _add(total: dict[int, Likelihood], more: dict[int, Likelihood]) -> dict[int, Likelihood]:
    for group, sums in more.items():
        total[group] = total[group].add(sums) if group in total else sums
    return total


@dataclass
class _Total(Quadratic):
    """The loss of all the sites, in the parameters of a `Design`."""

    squares: np.ndarray  # S
    is_separated: bool

    def sizes(self, step: np.ndarray) -> tuple[float, float]:
        """A step's length t in standard errors, and the most u that it moves the log odds.

        It misses the maximum by about tu / 2 standard errors, as the loss's third derivative is at
        most its second (Bach, 2010).
        """
        length = np.sqrt(step @ self.hessian @ step * self.hessian.trace() / self.squares.trace())
        return float(length), float(np.abs(step).max())

    def is_done(self, step: np.ndarray) -> bool:
        t, u = self.sizes(step)
        return self.is_separated or (t * u / 2 <= _NEAR and min(u, 2 * t) <= _SHORT)


class Step(NamedTuple):
    slopes: np.ndarray  # (K − 1, k), where it leads
    refit: Refit | None  # None unless that is as good as the maximum


class Design:
    """Each later class has the coefficients of m terms `basis` @ x, and then each site's own.

    A site's `own` terms are the rows of a (·, 1 + k) matrix on z, of which the first is the
    constant. `sigma` is about the covariance of x, and `shares` are those of the K classes.
    """

    def __init__(
        self,
        basis: np.ndarray,
        is_flag: np.ndarray,
        sigma: np.ndarray,
        shares: np.ndarray,
        own: Mapping[str, np.ndarray],
    ) -> None:
        # In these units, a parameter is how far its term moves the log odds.
        spreads = np.sqrt(((basis @ sigma) * basis).sum(axis=1).clip(min=0))
        self._basis, self._spans = basis, np.where(is_flag | (spreads == 0), 1, _SPAN * spreads)
        self._least_information = SEPARATED * shares[1] * (1 - shares[1])
        later, shared = len(shares) - 1, np.c_[np.zeros(len(basis)), basis / self._spans[:, None]]
        starts = np.cumsum([len(basis), *map(len, own.values())])
        places = np.arange(later * starts[-1]).reshape(later, -1)
        self._size, self._shared = places.size, places[:, : len(basis)]
        self._intercepts = places[:, starts[:-1]]
        # For each site: the places of its parameters, and what they add to its coefficients of z.
        self._sites = {
            site: (
                np.c_[self._shared, places[:, start : start + len(terms)]].ravel(),
                np.kron(np.eye(later), np.vstack([shared, terms])),
            )
            for (site, terms), start in zip(own.items(), starts, strict=False)
        }

    def solve(
        self,
        sums_at: Callable[[dict[str, Point]], Mapping[str, Likelihood]],
        starts: Mapping[str, Point],
    ) -> Refit | None:
        """From each site's point, all with the same slopes. None if the classes are separated."""
        points = [starts[site] for site in self._sites]
        start, slopes = np.zeros(self._size), points[0].coefficients[:, 1:]
        start[self._shared] = slopes @ np.linalg.pinv(self._basis / self._spans[:, None])
        start[self._intercepts.T] = [point.coefficients[:, 0] for point in points]

        def loss_at(parameters: np.ndarray) -> _Total:
            moved = {}
            for site, (places, terms) in self._sites.items():
                coefficients = (parameters[places] @ terms).reshape(len(slopes), -1)
                moved[site] = replace(starts[site], coefficients=coefficients)
            return self._total(sums_at(moved))

        found = newton(loss_at, start, _Total.is_done, _limited)
        if not found.converged or found.loss.is_separated:
            return None
        return self._refit(found.point + found.step, found.loss)

    def step(
        self, sums: Mapping[str, Likelihood], points: Mapping[str, Point], is_last: bool
    ) -> Step | None:
        """One step of `solve`, from sums at each site's point. None if the classes are separated.

        If it `is_last`, a term that is still far from the maximum gets an infinite error.
        """
        if (total := self._total(sums)).is_separated:
            return None
        # The parameters that give those points are the least squares in the metric of H.
        tilted = {
            site: own._replace(score=own.information @ points[site].coefficients.ravel())
            for site, own in sums.items()
        }
        start, whole = self._total(tilted).step(), total.step()
        # A site's other terms start from 0 at every step, and hold few rows.
        step, counted = np.zeros(self._size), np.c_[self._shared, self._intercepts]
        step[counted] = whole[counted]
        refit = self._refit(start + _limited(start, step), total)
        slopes, (_, u) = refit.coefficients @ self._basis, total.sizes(step)
        if total.is_done(step):
            return Step(slopes, refit)
        if not is_last or u > _LONGEST:
            return Step(slopes, None)
        misses = np.abs(step[self._shared] / self._spans).T * u / 2
        errors = np.sqrt(np.einsum("jaa->ja", refit.covariances))
        refit.covariances[(misses > _NEAR * errors).any(axis=1)] = np.inf
        return Step(slopes, refit)

    def _total(self, sums: Mapping[str, Likelihood]) -> _Total:
        whole = reduce(Likelihood.add, sums.values())
        # The ridge is in both, so that what the rows cannot tell apart has a huge error.
        hessian, squares = (
            RIDGE * max(each[0, 0], 1e-200) * np.eye(self._size)
            for each in (whole.information, whole.squares)
        )
        gradient = np.zeros(self._size)
        for site, own in sums.items():
            places, terms = self._sites[site]
            gradient[places] -= terms @ own.score.ravel()
            hessian[np.ix_(places, places)] += terms @ own.information @ terms.T
            squares[np.ix_(places, places)] += terms @ own.squares @ terms.T
        is_separated = not whole.information[0, 0] > self._least_information * whole.weight
        return _Total(whole.loss, gradient, hessian, squares, is_separated)

    def _refit(self, parameters: np.ndarray, total: _Total) -> Refit:
        rows = np.linalg.inv(total.hessian)[self._shared.T] / self._spans[:, None, None]
        covariances = rows @ total.squares @ rows.transpose(0, 2, 1)
        return Refit(parameters[self._shared] / self._spans, covariances)


def refit_by_scans(
    fit: Fit,
    marginals: Marginals,
    sigma: np.ndarray,
    basis: np.ndarray,
    is_flag: np.ndarray,
    recode: Callable[[np.ndarray], np.ndarray],
    start: Refit,
    by_group: bool,
) -> Refit | None:
    """Of the m terms `basis` @ x, where x are the selected features, with these moments.

    It takes about three scans. None if the classes are separated, or the sites are too many.
    """
    view, classes = fit.view.narrowed(fit.selected), marginals.classes
    slopes, centre = start.coefficients @ basis, marginals.shares @ marginals.means
    point = Point(np.c_[np.zeros(len(slopes)), slopes], centre, classes)
    sites = _site_marginals(fit, marginals) if view.sharding.by_site else {EVERY_SITE: marginals}
    if len(sites) * len(slopes) > _MOST_INTERCEPTS:
        return None
    unit = marginals.weights.sum() / marginals.rows.sum()

    def sums_at(points: dict[str, Point]) -> dict[str, Likelihood]:
        job = LikelihoodPass(view.sharding, points, fit.excluded, unit, by_group, recode)
        return {key.removeprefix(SITE): sums for key, sums in view.run(job)}

    constant = np.eye(1, 1 + len(centre))
    design = Design(
        basis, is_flag, sigma, marginals.shares[classes], dict.fromkeys(sites, constant)
    )
    return design.solve(sums_at, {site: point.centred_on(own) for site, own in sites.items()})


def _site_marginals(fit: Fit, pooled: Marginals) -> dict[str, Marginals]:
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
