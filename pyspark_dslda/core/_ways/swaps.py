"""Sites whose labels are the wrong way round, by their class means and their classifiers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.local import LocalEstimate, Penalties

_MOST_CLASSES = 12  # whose pairs are compared
# A site's gap between two classes points against the others' by this many standard errors; or by
# the second, if its share of those classes mirrors theirs too.
_OPPOSED, _OPPOSED_IF_MIRRORED = 3.0, 1.0
# Variances between sites: of the log odds of a class or a feature, and of a feature's mean in its
# standard deviations.
SHARE_DRIFT, _LEVEL_DRIFT = 0.3, 0.25
MISPLACED, MIRRORED = 2.0, 4.0  # logs of likelihood ratios
_STRONGEST = 10  # features, by which a site's level is judged; and half as many for its gap
_ALIKE = 4.0  # a ratio of variances


@dataclass
class SiteMeans:
    """Each array is by site, and then by class, by feature, or by both."""

    rows: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    is_known: np.ndarray
    coefficients: np.ndarray  # of one of its classifiers; NaN if it sent none

    @classmethod
    def of(cls, estimates: Sequence[LocalEstimate], penalties: Penalties) -> "SiteMeans":
        classes, sites = max(len(each.marginals.rows) for each in estimates), []
        for each in estimates:
            own = each.marginals.padded(classes)
            beta, known = np.full(own.means.shape, np.nan), each.known & (own.variances >= 0)
            if direction := each.directions.get(penalties):
                beta[: len(direction.coefficients)] = direction.coefficients
            sites.append((own.rows, own.shares, own.means, own.variances, known, beta))
        return cls(*map(np.array, zip(*sites, strict=True)))

    def swaps(self, is_used: Any = True) -> Iterator[tuple[int, int, int, np.ndarray, str]]:
        """By the features that are used: two classes, and then as `_Pair.swapped`."""
        count = self.rows.shape[1]
        for a, b in combinations(range(count), 2) if count <= _MOST_CLASSES else ():
            for found in _Pair(self, [a, b], self.is_known & is_used).swapped():
                yield a, b, *found


class _Pair:
    """Two classes, at the sites that have both."""

    def __init__(self, sites: SiteMeans, pair: list[int], is_used: np.ndarray) -> None:
        self.at = at = np.flatnonzero(sites.rows[:, pair].all(axis=1) & sites.is_known.any(axis=1))
        cells = at[:, None], pair
        self.rows, self.shares, self.means = (
            sites.rows[cells],
            sites.shares[cells],
            sites.means[cells],
        )
        self.variances, self.is_used = sites.variances[at], is_used[at]
        self.gaps, self.betas = (
            np.diff(v, axis=1)[:, 0] for v in (self.means, sites.coefficients[cells])
        )
        self.worths = 1 / (1 / self.rows).sum(axis=1)  # a gap's precision, at unit variance

    def swapped(self) -> Iterator[tuple[int, np.ndarray, str]]:
        """Each site that is against the greater number of the sites, with those, and in what."""
        if len(self.at) < 2:
            return
        # Holding each site against all the others would let one large faulty site accuse the rest.
        # So the sides are those of the gaps' first principal axis, which no swap of labels moves.
        scores = _ratio(self.gaps * self.is_used * self.worths[:, None] ** 0.5, self.variances**0.5)
        sides = np.where(np.linalg.eigh(scores @ scores.T)[1][:, -1] < 0, -1, 1)
        is_usual = sides == (np.sign(sides.sum() or sides @ self.rows.sum(axis=1)) or 1)
        for site in range(len(self.at)):
            peers = np.flatnonzero(is_usual & (np.arange(len(sides)) != site))
            if len(peers) and (sign := self._sign_of_swap(site, peers, is_usual[site])):
                yield self.at[site], self.at[peers], sign

    def _sign_of_swap(self, site: int, peers: np.ndarray, is_usual: bool) -> str | None:
        worths = self.worths[peers, None] * self.is_used[peers] * (self.variances[peers] > 0)
        shares = _ratio(worths, worths.sum(axis=0))
        means, own = np.einsum("sd,skd->kd", shares, self.means[peers]), self.variances[site]
        variances = (shares * self.variances[peers]).sum(axis=0) * self.is_used[site]
        sizes = _ratio(means[1] - means[0], variances**0.5)
        scores, best = np.abs(sizes) * worths.sum(axis=0) ** 0.5, np.argsort(-np.abs(sizes))

        # 1. Its gap along the others' classifier, in standard errors. Larger units must not decide.
        shares = self.worths[peers] / self.worths[peers].sum()
        beta, spread = shares @ self.betas[peers], shares @ (self.betas * self.gaps)[peers].sum(1)
        if np.isnan(spread):  # They sent none. This bounds βᵀΣβ, whatever the correlations are.
            few = sizes * np.isin(range(len(sizes)), best[: _STRONGEST // 2])
            beta, spread = _ratio(few, variances**0.5), np.abs(few).sum() ** 2
        gap = self.gaps[site] * _ratio(variances, np.maximum(variances, own)) ** 0.5
        agreement = beta @ gap * np.sqrt(self.worths[site] / spread) if spread > 0 else 0.0
        odds = np.diff(np.log([self.rows[site], self.rows[peers].sum(axis=0)]))[:, 0]
        is_mirrored = mirrored(odds[0], odds[1], SHARE_DRIFT + 1 / self.worths[site]) > MIRRORED
        has_signal = scores.max() ** 2 > 2 * np.log(len(scores)) + _OPPOSED**2
        bar = _OPPOSED_IF_MIRRORED if is_mirrored and has_signal else _OPPOSED
        if not is_usual and agreement < -bar:
            return "its features point against those of"

        # 2. Where a class has only a few rows, their gap says little. But the many rows of the
        # other should then look like that class elsewhere. Another unit or zero must not decide.
        is_alike = (own < _ALIKE * variances) & (variances < _ALIKE * own) & (scores > _OPPOSED)
        best, mix = best[is_alike[best]][:_STRONGEST], self.shares[site] / self.shares[site].sum()
        levels = (mix @ self.means[site] - means.mean(axis=0))[best] / variances[best] ** 0.5
        drift = _LEVEL_DRIFT + 1 / self.rows[site].sum()
        misplaced = mirrored(levels.clip(-1, 1), (mix[1] - 0.5) * sizes[best], drift).sum()
        is_swapped = agreement < _OPPOSED_IF_MIRRORED and misplaced > MISPLACED
        return "most of its rows look like the opposite class at" if is_swapped else None


def mirrored(own: Any, usual: Any, variance: Any) -> Any:
    """The log of how much likelier `own` is about −`usual` than about `usual`, if it is normal."""
    return -2 * own * usual / variance


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)
