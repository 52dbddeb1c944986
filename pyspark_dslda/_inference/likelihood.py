"""The exact logistic regression of a list on all the rows, with an intercept for each site.

It takes only sums. With z = (1, x − centre), a site gives the score g = Σ w (y − p) ⊗ z and the
information H = Σ w (diag(p) − ppᵀ) ⊗ zzᵀ, over the classes after the first. The covariance is
H⁻¹SH⁻¹, where S is H with w².
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._inference.gaussian_refit import RIDGE, Refit
from pyspark_dslda._inference.reference_coding import ReferenceCoding
from pyspark_dslda.core._classifier.loss import LogLoss, Quadratic, newton, one_hot
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

_SPAN = 3.0  # standard deviations, over which a number's step is taken to move the log odds
_LONGEST = 2.0  # in those log odds; the quadratic that Newton's method solves holds no further
_SHORT = 0.1  # Such a step misses an odds ratio by under 1%.
_NEAR = 0.25  # standard errors, by which the last step may at worst miss the maximum
_ABSENT = 1e-13  # stands for the share of a class that a site lacks
_SEPARATED = 1e-3  # of the information with no features; under it the likelihood has no maximum
_EXACT = 1e-3  # standard errors, where a step costs little
EVERY_SITE = ""


@dataclass
class Likelihood:
    """Sums over some rows."""

    weight: float  # Σ w
    score: np.ndarray  # g, (K − 1, 1 + k)
    information: np.ndarray  # H
    squares: np.ndarray  # S
    loss: float = 0.0  # Files leave it out.
    #: Where rows are not independent: for some blocks of them, each one's group and score.
    groups: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(*map(add, vars(self).values(), vars(other).values()))

    @property
    def middle(self) -> np.ndarray:
        """Of the covariance: S, or Σ ggᵀ over the groups (Liang and Zeger, 1986)."""
        if not self.groups:
            return self.squares
        codes, scores = map(np.concatenate, zip(*self.groups, strict=True))
        sums = np.zeros((len(distinct := np.unique(codes)), scores.shape[1]))
        np.add.at(sums, distinct.searchsorted(codes), scores)
        return sums.T @ sums * len(sums) / max(len(sums) - 1, 1)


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
        return LogLoss(np.pad(self.coefficients @ z.T, [(1, 0), (0, 0)]), targets, rows.weights), z

    def likelihood(self, rows: Rows, copies: Any = 1) -> Likelihood:
        """Of dense rows, each of which may be the sum of some `copies`."""
        (loss, z), weights = self.loss(rows), rows.weights
        information, groups = loss.hessian(z), tuple[Any, ...]()
        is_plain = np.allclose(weights, copies, rtol=1e-9)
        squares = information if is_plain else loss.hessian(z, weights**2 / copies)
        if rows.groups is not None:
            scores = np.einsum("kn,nj->nkj", loss.residuals[1:], z).reshape(len(z), -1)
            groups = ((rows.groups, scores),)
        score = -loss.gradient(z)[1:]
        return Likelihood(weights.sum(), score, information, squares, loss.value, groups)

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
class _Total(Quadratic):
    """The loss of all the sites, in the parameters of a `Design`."""

    squares: np.ndarray  # S
    is_separated: bool

    def sizes(self, step: np.ndarray) -> tuple[float, float]:
        """A step's length t in standard errors, and the most u that it moves the log odds.

        It misses the maximum by about tu / 2 standard errors, as the loss's third derivative is at
        most its second (Bach, 2010).
        """
        length = np.sqrt(
            abs(step @ self.hessian @ step * self.hessian.trace() / self.squares.trace())
        )
        return float(length), float(np.abs(step).max())

    def is_done(self, step: np.ndarray) -> bool:
        t, u = self.sizes(step)
        return self.is_separated or (t * u / 2 <= _NEAR and min(u, 2 * t) <= _SHORT)

    def is_exact(self, step: np.ndarray) -> bool:
        return self.is_separated or self.sizes(step)[0] <= _EXACT


class Step(NamedTuple):
    slopes: np.ndarray  # (K − 1, k), where it leads
    refit: Refit | None  # None unless that is as good as the maximum


class Design:
    """Each later class has the coefficients of the `coding`'s terms, and then each site's own.

    A site's `own` terms are the rows of a (·, 1 + k) matrix on z, of which the first is the
    constant. `shares` are those of the K classes.
    """

    def __init__(
        self, coding: ReferenceCoding, shares: np.ndarray, own: Mapping[str, np.ndarray]
    ) -> None:
        # In these units, a parameter is how far its term moves the log odds.
        spreads = np.sqrt(((coding.basis @ coding.sigma) * coding.basis).sum(axis=1).clip(min=0))
        self._spans = np.where(coding.is_flag | (spreads == 0), 1, _SPAN * spreads)
        self._basis = basis = coding.basis / coding.units
        self._least_information = _SEPARATED * shares[1] * (1 - shares[1])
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
        is_cheap: bool = False,
    ) -> Refit | None:
        """From each site's point, all with the same slopes. None if the classes are separated.

        Unless `sums_at` `is_cheap`, steps are cautious, and as few as will do.
        """
        start, later = self._parameters(starts), len(self._shared)

        def points_at(parameters: np.ndarray) -> dict[str, Point]:
            return {
                site: replace(
                    starts[site], coefficients=(parameters[places] @ terms).reshape(later, -1)
                )
                for site, (places, terms) in self._sites.items()
            }

        def loss_at(parameters: np.ndarray) -> _Total:
            return self._total(sums_at(points_at(parameters)))

        if is_cheap:
            found = newton(loss_at, start, _Total.is_exact)
        else:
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
        start, whole = self._parameters(points), total.step()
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

    def _parameters(self, points: Mapping[str, Point]) -> np.ndarray:
        found, own = np.zeros(self._size), [points[site].coefficients for site in self._sites]
        found[self._shared] = own[0][:, 1:] @ np.linalg.pinv(self._basis / self._spans[:, None])
        found[self._intercepts.T] = [each[:, 0] for each in own]
        return found

    def _total(self, sums: Mapping[str, Likelihood]) -> _Total:
        whole = reduce(add, sums.values())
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
            squares[np.ix_(places, places)] += terms @ own.middle @ terms.T
        is_separated = not whole.information[0, 0] > self._least_information * whole.weight
        return _Total(whole.loss, gradient, hessian, squares, is_separated)

    def _refit(self, parameters: np.ndarray, total: _Total) -> Refit:
        rows = np.linalg.inv(total.hessian)[self._shared.T] / self._spans[:, None, None]
        covariances = rows @ total.squares @ rows.transpose(0, 2, 1)
        return Refit(parameters[self._shared] / self._spans, covariances)
