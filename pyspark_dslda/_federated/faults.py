"""Sites in other units, or whose labels or 0/1 features are the wrong way round."""

import shlex
from typing import Any

import numpy as np

from pyspark_dslda._federated.profiles import Profiles
from pyspark_dslda._messages import Message, by_interface, code_of, joined
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.notes import some
from pyspark_dslda.core._ways.swaps import MIRRORED, MISPLACED, SHARE_DRIFT, SiteMeans, mirrored

_EFFECT_DRIFT = 0.1  # the variance of a log odds ratio between sites
_REVERSED = 6.0  # the log of a likelihood ratio
# A spread in other units is so many times the usual one, beyond so many standard errors. The second
# ratio is enough if the mean has about the same one, and lies so many spreads away.
_OTHER_UNITS, _SURE, _WITH_MEAN, _FAR = 6.0, 4.0, 1.6, 2.0

Fitted = tuple[np.ndarray, SiteMeans]  # some features, and all the sites on those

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


def faults_of(
    sites: Profiles, features: Features, classes: list[str], fitted: Fitted | None = None
) -> list[str]:
    """Where round 1 has no classifiers, those `fitted` later show a swap that a weak signal hid."""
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
    is_used = np.ones(features.width, bool)
    is_used[flags.features] = ~(flags.by_share() > MIRRORED).any(axis=0)
    swaps = [*sites.swaps(is_used)] or (fitted[1].swaps(is_used[fitted[0]]) if fitted else ())
    for a, b, site, peers, sign in swaps:
        signs[site], one, other = -1, classes[a], classes[b]
        own, usual = (n[b] / (n[a] + n[b]) for n in (sites.rows[site], sites.rows[peers].sum(0)))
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
        return self._evidence(signs * self._odds, self._variances[0] + SHARE_DRIFT)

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
        return signs < 0, (signs < 0) & (by_effect() < -MISPLACED)

    def _evidence(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """That a site mirrors the others' mean. Of two sites, only the smaller is judged."""
        weights = np.nan_to_num(1 / variances)
        rest = (weights.sum(axis=0) - weights).clip(min=1e-12)
        terms = np.nan_to_num(values) * weights
        usual = (terms.sum(axis=0) - terms) / rest
        evidence = np.nan_to_num(mirrored(values, usual, variances + 1 / rest))
        if len(values) == 2:
            evidence[self._sizes.argmax()] = 0
        return evidence
