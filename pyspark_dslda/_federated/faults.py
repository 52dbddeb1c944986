"""Sites in other units, or whose labels or 0/1 features are the wrong way round, by round 1."""

import shlex
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from pyspark_dslda._federated.profiles import Profiles
from pyspark_dslda._messages import Message, by_interface, code_of, joined
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.notes import some

_MOST_CLASSES = 12  # whose pairs are compared
# A site's gap between two classes points against the others' by this many standard errors; or by
# the second, if its share of those classes mirrors theirs too.
_OPPOSED, _OPPOSED_IF_MIRRORED = 3.0, 1.0
# Variances between sites: of the log odds of a class or a feature, of a log odds ratio, and of a
# feature's mean in its standard deviations.
_SHARE_DRIFT, _EFFECT_DRIFT, _LEVEL_DRIFT = 0.3, 0.1, 0.25
_MISPLACED, _MIRRORED, _REVERSED = 2.0, 4.0, 6.0  # logs of likelihood ratios
_STRONGEST = 10  # features, by which a site's level is judged; and half as many for its gap
_ALIKE = 4.0  # a ratio of variances
# A spread in other units is so many times the usual one, beyond so many standard errors. The second
# ratio is enough if the mean has about the same one, and lies so many spreads away.
_OTHER_UNITS, _SURE, _WITH_MEAN, _FAR = 6.0, 4.0, 1.6, 2.0

FAULTS = {
    "site_units": "Site {site!r} seems to have other units than {others}, by the spread of "
    "{names}. If so, convert its values, and have it summarize again.",
    "site_flag": "Site {site!r} seems to have {names} the wrong way round: how common it is, and "
    "how it goes with the classes, mirror {others}. If so, swap its two values in that site's "
    "file, and summarize again.",
    "site_flag_share": "Site {site!r} seems to have {names} the wrong way round, or other "
    "subjects: how common it is mirrors {others}. If it is a fault, swap its two values in that "
    "site's file, and summarize again.",
    "site_labels": "Site {site!r} seems to have the labels {one!r} and {other!r} the wrong way "
    "round: {sign} {others}. It has {own:.0%} {other!r}, against {usual:.0%}. If so, have it "
    "summarize again with them swapped{how}.",
}


def stop_at(faults: list[str]) -> None:
    """A flag's share alone does not stop a study: a women's hospital mirrors a veterans' one."""
    if faults := [each for each in faults if code_of(each) != "site_flag_share"]:
        text = (
            "Or leave that site's files out. If it truly differs so, use {@aggregation='median'}."
        )
        raise ValueError(joined(" ", [*faults[:3], Message(text)]))


def faults_of(sites: Profiles, features: Features, classes: list[str]) -> list[str]:
    if len(sites.names) < 2:
        return []
    notes, flags, signs = [], _Flags(sites), np.ones((len(sites.names), 1))

    def note(code: str, site: int, peers: int = len(sites.names) - 1, **fields: Any) -> None:
        others = "the other sites" if peers > 1 else "the other site, which may be the one at fault"
        notes.append(Message(FAULTS[code], code, site=sites.names[site], others=others, **fields))

    for site, ratios in enumerate(_in_other_units(sites)):
        if len(found := np.flatnonzero(ratios)):
            pairs = zip(features.named(found), ratios[found], strict=True)
            note("site_units", site, names=some([f"{n!r} ({r:.3g} times)" for n, r in pairs]))

    # A reversed feature that carries the signal would look like reversed labels.
    is_used = sites.is_known.copy()
    is_used[:, flags.features] &= ~(flags.by_share() > _MIRRORED).any(axis=0)
    count = sites.rows.shape[1]
    for a, b in combinations(range(count), 2) if count <= _MOST_CLASSES else ():
        for site, peers, sign in _Pair(sites, [a, b], is_used).swapped():
            signs[site], one, other = -1, classes[a], classes[b]
            own, usual = (
                n[b] / (n[a] + n[b]) for n in (sites.rows[site], sites.rows[peers].sum(0))
            )
            maps = map(shlex.quote, (f"{one}={other}", f"{other}={one}"))
            how = by_interface(flags=" (--map-label {} --map-label {})".format(*maps))
            fields = {"one": one, "other": other, "sign": sign, "own": own, "usual": usual}
            note("site_labels", site, len(peers), how=how, **fields)

    is_reversed, by_effect = flags.reversed(signs)
    for code, found in ("site_flag", by_effect), ("site_flag_share", is_reversed & ~by_effect):
        for site in np.flatnonzero(found.any(axis=1)).tolist():
            note(code, site, names=some([*map(repr, features.named(flags.features[found[site]]))]))
    return [*notes]


def _in_other_units(sites: Profiles) -> np.ndarray:
    """(sites, d): a faulty spread over that of the middle site (of two, the larger); or else 0."""
    is_number = sites.is_known & ~sites.is_flag & (sites.variances > 0)
    spreads, means = np.sqrt(np.where(is_number, sites.variance, np.nan)), sites.mean
    variances = (sites.kurtosis - 1).clip(min=2) / (4 * sites.sizes)  # of a spread's logarithm
    order, columns = np.argsort(spreads, axis=0), np.arange(spreads.shape[1])  # NaN goes last.
    low, high = (order[at, columns] for at in (is_number.sum(axis=0) - [[1], [0]]) // 2)
    usual = np.where(sites.sizes[low, 0] >= sites.sizes[high, 0], low, high), columns

    ratios = spreads / spreads[usual]
    beyond = np.abs(np.log(ratios)) - _SURE * np.sqrt(variances + variances[usual])
    with np.errstate(all="ignore"):
        is_scaled = np.abs(np.log(means / means[usual] / ratios)) < np.log(_WITH_MEAN)
    is_scaled &= np.abs(means - means[usual]) > _FAR * np.maximum(spreads, spreads[usual])
    is_scaled &= np.abs(np.log(ratios)) > np.log(_WITH_MEAN)
    return np.where((beyond > np.log(_OTHER_UNITS)) | (is_scaled & (beyond > 0)), ratios, 0)


class _Pair:
    """Two classes, at the sites that have both."""

    def __init__(self, sites: Profiles, pair: list[int], is_used: np.ndarray) -> None:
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
        is_mirrored = _mirrored(odds[0], odds[1], _SHARE_DRIFT + 1 / self.worths[site]) > _MIRRORED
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
        misplaced = _mirrored(levels.clip(-1, 1), (mix[1] - 0.5) * sizes[best], drift).sum()
        is_swapped = agreement < _OPPOSED_IF_MIRRORED and misplaced > _MISPLACED
        return "most of its rows look like the opposite class at" if is_swapped else None


class _Flags:
    """The features that are 0 or 1 wherever they are known. The arrays are (sites, features)."""

    def __init__(self, sites: Profiles) -> None:
        is_flag = (sites.is_flag | ~sites.is_known).all(axis=0) & (sites.is_known.sum(axis=0) > 1)
        self.features, self._sizes = np.flatnonzero(is_flag), sites.sizes
        means = np.where(sites.is_known[:, None, is_flag], sites.means[:, :, is_flag], np.nan)
        cells = (np.array([means, 1 - means]) * sites.rows[:, :, None]).clip(min=0) + 0.5  # Haldane
        pair, totals = cells[:, :, np.argsort(-sites.rows.sum(axis=0))[:2]], cells.sum(axis=2)
        # Each one's log odds, and its log odds ratio between the two commonest classes
        self._odds = np.log(totals[0] / totals[1])
        self._effects = np.diff(np.log(pair[0] / pair[1]), axis=1).sum(axis=1)
        self._variances = (1 / totals).sum(axis=0), (1 / pair).sum(axis=(0, 2))

    def by_share(self, signs: Any = 1) -> np.ndarray:
        return self._evidence(signs * self._odds, self._variances[0] + _SHARE_DRIFT)

    def reversed(self, label_signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that seem so; and those of them whose effect on the classes speaks for it too."""
        signs, columns = np.ones_like(self._effects), np.arange(len(self.features))

        def by_effect() -> np.ndarray:
            effects = signs * label_signs * self._effects
            return self._evidence(effects, self._variances[1] + _EFFECT_DRIFT)

        # One site at a time is turned round, as a faulty one makes its neighbours look wrong.
        for _ in range(len(signs) // 2):
            worst = (evidence := by_effect() + self.by_share(signs)).argmax(axis=0)
            signs[worst, columns] *= np.where(evidence[worst, columns] > _REVERSED, -1, 1)
        return signs < 0, (signs < 0) & (by_effect() < -_MISPLACED)

    def _evidence(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """That a site mirrors the others' mean. Of two sites, only the smaller is judged."""
        weights = np.nan_to_num(1 / variances)
        rest = (weights.sum(axis=0) - weights).clip(min=1e-12)
        terms = np.nan_to_num(values) * weights
        usual = (terms.sum(axis=0) - terms) / rest
        evidence = np.nan_to_num(_mirrored(values, usual, variances + 1 / rest))
        if len(values) == 2:
            evidence[self._sizes.argmax()] = 0
        return evidence


def _mirrored(own: Any, usual: Any, variance: Any) -> Any:
    """The log of how much likelier `own` is about −`usual` than about `usual`, if it is normal."""
    return -2 * own * usual / variance


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)
