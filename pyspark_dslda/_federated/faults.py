"""Sites in other units, or whose labels or 0/1 features are the wrong way round, by round 1."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from pyspark_dslda._federated.profiles import Profile
from pyspark_dslda._messages import Message, by_interface, code_of, joined
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.fitted_model import class_names
from pyspark_dslda._summary.notes import some

_MOST_CLASSES = 12  # whose pairs are compared
# A site's gap between two classes points against the others' by this many standard errors; or by
# the second, if its share of those classes mirrors theirs too.
_OPPOSED, _OPPOSED_IF_MIRRORED = 3.0, 1.0
# Variances between sites, of the log odds of a class or a feature, and of a log odds ratio.
_SHARE_DRIFT, _EFFECT_DRIFT = 0.3, 0.1
_MISPLACED, _MIRRORED, _REVERSED = 2.0, 4.0, 6.0  # logs of likelihood ratios
# A site whose gap agrees by fewer standard errors is judged by its level too, in so many features.
_VOUCHES, _LEVELS = 1.0, 10
_LEVEL_DRIFT = 0.25  # between sites, of a feature's mean: half its standard deviation, squared
_ALIKE = 4.0  # a ratio of variances
_JUDGES = 10  # of the largest sites, against which each site is held
_STRONGEST = 5  # features that are compared, where no site has sent a classifier
# A spread in other units is so many times the usual one, beyond so many standard errors. The second
# ratio is enough if the mean has about the same one, and lies so many spreads away.
_OTHER_UNITS, _SURE, _WITH_MEAN, _FAR = 6.0, 4.0, 1.6, 2.0
_GRAVE = ("site_units", "site_labels")  # the codes of the faults that stop a study


def stop_at_faults(faults: list[str]) -> None:
    if grave := [each for each in faults if code_of(each) in _GRAVE]:
        otherwise = Message(
            "Or leave that site's files out. If it truly differs so, use {@aggregation='median'}."
        )
        raise ValueError(joined(" ", [*grave[:3], otherwise]))


def faults_of(sites: Sequence[Profile], features: Features, declared: list[str]) -> list[str]:
    if len(sites) < 2:
        return []
    classes = class_names(declared, max((each.rows.tolist() for each in sites), key=len))
    notes, swapped = [*_on_units(sites, features)], set[str]()
    flags = _Flags.of(sites)
    # A reversed feature that carries the signal would look like reversed labels.
    is_trusted = np.ones(features.width, bool)
    is_trusted[flags.features] = ~(flags.by_share() > _MIRRORED).any(axis=0)
    for pair in combinations(range(len(classes)), 2) if len(classes) <= _MOST_CLASSES else ():
        own = [each for each in sites if all(each.rows_of(k) for k in pair)]
        for site, others, sign in _opposed(own, list(pair), is_trusted):
            swapped.add(site.name)
            notes.append(_on_labels(site, others, sign, list(pair), classes))

    is_reversed = flags.reversed([each.name in swapped for each in sites])
    for site, row in zip(sites, is_reversed, strict=True):
        if row.any():
            notes.append(
                Message(
                    "Site {site!r} seems to have {names} the wrong way round: how common it is, "
                    "and how it goes with the classes, mirror {others}. If so, swap its two values "
                    "in that site's file, and summarize again.",
                    code="site_flag",
                    site=site.name,
                    names=some([*map(repr, features.named(flags.features[row]))]),
                    others=_others(len(sites)),
                )
            )
    return notes


def _on_units(sites: Sequence[Profile], features: Features) -> Iterator[str]:
    """Each site is held against the one of middle spread; of two sites, against the larger."""
    is_number = np.array([s.is_known & ~s.is_flag & (s.variances > 0) for s in sites])
    spreads = np.sqrt(np.where(is_number, [each.variance for each in sites], np.nan))
    means, sizes = np.array([s.mean for s in sites]), np.array([s.rows.sum() for s in sites])
    # The variance of a spread's logarithm is (κ − 1) / 4n.
    variances = np.array([each.kurtosis - 1 for each in sites]).clip(min=2) / (4 * sizes[:, None])
    order, columns = np.argsort(spreads, axis=0), np.arange(features.width)  # NaN goes last.
    low, high = (order[at, columns] for at in (is_number.sum(axis=0) - [[1], [0]]) // 2)
    usual = np.where(sizes[low] >= sizes[high], low, high), columns

    ratios = spreads / spreads[usual]
    beyond = np.abs(np.log(ratios)) - _SURE * np.sqrt(variances + variances[usual])
    with np.errstate(all="ignore"):
        is_scaled = np.abs(np.log(means / means[usual] / ratios)) < np.log(_WITH_MEAN)
    is_scaled &= np.abs(means - means[usual]) > _FAR * np.maximum(spreads, spreads[usual])
    is_scaled &= np.abs(np.log(ratios)) > np.log(_WITH_MEAN)
    is_faulty = (beyond > np.log(_OTHER_UNITS)) | (is_scaled & (beyond > 0))
    for site, row, own in zip(sites, is_faulty, ratios, strict=True):
        if len(found := np.flatnonzero(row)):
            pairs = zip(features.named(found), own[found], strict=True)
            yield Message(
                "Site {site!r} seems to have other units than {others}, by the spread of {names}. "
                "If so, convert its values, and have it summarize again.",
                code="site_units",
                site=site.name,
                others=_others(len(sites)),
                names=some([f"{name!r} ({ratio:.3g} times)" for name, ratio in pairs]),
            )


def _others(sites: int) -> str:
    return "the other sites" if sites > 2 else "the other site, which may be the one at fault"


def _on_labels(
    site: Profile, others: list[Profile], sign: str, pair: list[int], classes: list[str]
) -> str:
    (one, other), own = (classes[k] for k in pair), site.rows[pair]
    usual = sum(each.rows[pair] for each in others)
    flags = f" (--map-label {_word(one, other)} --map-label {_word(other, one)})"
    return Message(
        "Site {site!r} seems to have the labels {one!r} and {other!r} the wrong way round: {sign} "
        "{others}. It has {own:.0%} {other!r}, against {usual:.0%}. If so, have it summarize again "
        "with them swapped{how}.",
        code="site_labels",
        site=site.name,
        one=one,
        other=other,
        sign=sign,
        others=_others(len(others) + 1),
        own=own[1] / own.sum(),
        usual=np.divide(usual, np.sum(usual))[1],
        how=by_interface(flags=flags),
    )


def _word(old: str, new: str) -> str:
    return shlex.quote(f"{old}={new}")


def _opposed(
    sites: list[Profile], pair: list[int], is_trusted: np.ndarray
) -> Iterator[tuple[Profile, list[Profile], str]]:
    """Each site that is against the greater number of the sites, with those, and in what."""
    if len(sites) < 2:
        return
    # Holding each site against all the others would let one large faulty site accuse the rest.
    judges = sorted(sites, key=lambda each: -each.worth(pair))[:_JUDGES]
    votes = np.array(
        [[(a is not b) * _agreement(a, [b], pair, is_trusted) for b in judges] for a in sites]
    )
    among = votes[[sites.index(each) for each in judges]]
    leading = np.linalg.eigh(among + among.T)[1][:, -1]
    sides = np.where(votes @ leading < 0, -1, 1)
    majority = np.sign(sides.sum() or sides @ [each.rows.sum() for each in sites]) or 1
    others = [each for each, side in zip(sites, sides, strict=True) if side == majority]
    usual = _log_odds(sum(each.rows[pair] for each in others))
    for site in sites:
        if not (peers := [each for each in others if each is not site]):
            continue
        mirrored = _mirrored(_log_odds(site.rows[pair]), usual, _SHARE_DRIFT + 1 / site.worth(pair))
        is_telling = mirrored > _MIRRORED and _has_signal(peers, pair)
        bar = _OPPOSED_IF_MIRRORED if is_telling else _OPPOSED
        agreement = _agreement(site, peers, pair, is_trusted)
        if site not in others and agreement < -bar:
            yield site, peers, "its features point against those of"
        elif agreement < _VOUCHES and _misplaced(site, peers, pair, is_trusted) > _MISPLACED:
            yield site, peers, "most of its rows look like the opposite class at"


def _has_signal(sites: list[Profile], pair: list[int]) -> bool:
    """Whether some feature tells the classes apart, beyond the best of as many that do not."""
    worths = np.array([each.worth(pair) for each in sites])
    gaps = [
        each.gap(pair) / np.sqrt(np.where(each.variances > 0, each.variances, np.inf))
        for each in sites
    ]
    sizes = np.abs(worths @ gaps) / np.sqrt(worths.sum())
    return bool(sizes.max() > np.sqrt(2 * np.log(len(sizes)) + _OPPOSED**2))


def _misplaced(
    site: Profile, others: list[Profile], pair: list[int], is_trusted: np.ndarray
) -> float:
    """The log of how much likelier the site's mean row is with its labels swapped.

    Where a class has only a few rows, their gap says little. But the many rows of the other class
    should then look like that class elsewhere, in the features that tell the two apart best.
    """
    worths = np.array([each.worth(pair) * each.is_known * (each.variances > 0) for each in others])
    shares = worths / worths.sum(axis=0).clip(min=1e-300)
    means = np.einsum("sd,skd->kd", shares, [each.means[pair] for each in others])
    variances = (shares * [each.variances for each in others]).sum(axis=0)
    # A feature that is in other units at this site must not decide.
    is_alike = (site.variances < _ALIKE * variances) & (variances < _ALIKE * site.variances)
    scales = np.where(is_trusted & site.is_known & is_alike, np.sqrt(variances), np.inf)
    own = site.shares[pair] / site.shares[pair].sum()
    gaps, levels = (means[1] - means[0]) / scales, (own @ site.means[pair] - means.mean(0)) / scales
    gaps *= np.abs(gaps) * np.sqrt(worths.sum(axis=0)) > _OPPOSED
    best = np.argsort(-np.abs(gaps), kind="stable")[:_LEVELS]
    levels = levels.clip(-1, 1)  # Nor must one with another zero.
    drift = _LEVEL_DRIFT + 1 / site.rows[pair].sum()
    return float(_mirrored(levels[best], (own[1] - 0.5) * gaps[best], drift).sum())


def _agreement(
    site: Profile, others: list[Profile], pair: list[int], is_trusted: np.ndarray
) -> float:
    """The site's gap along the others' classifier, in standard errors."""
    shares = np.array([each.worth(pair) for each in others])
    shares, gaps = shares / shares.sum(), np.array([each.gap(pair) for each in others])
    scales = np.sqrt(shares @ [each.variances for each in others])
    is_used = is_trusted & site.is_known & (scales > 0)
    # A feature in larger units must not decide.
    gap = site.gap(pair) * is_used * scales / np.maximum(scales, site.variances**0.5).clip(1e-300)
    directions = [each.coefficients for each in others if each.coefficients is not None]
    if len(directions) == len(others):
        betas = np.array([each[pair[1]] - each[pair[0]] for each in directions])
        beta, variance = shares @ betas, shares @ (betas * gaps).sum(axis=1)  # βᵀΣβ = βᵀμ
    else:
        scales = np.where(is_used, scales, np.inf)
        sizes = shares @ gaps / scales
        sizes[np.argsort(-np.abs(sizes), kind="stable")[_STRONGEST:]] = 0
        beta, variance = sizes / scales, np.abs(sizes).sum() ** 2  # whatever their correlations
    return float(beta @ gap * np.sqrt(site.worth(pair) / variance)) if variance > 0 else 0.0


def _log_odds(rows: Any) -> float:
    return float(np.log(rows[1] / rows[0]))


def _mirrored(own: Any, usual: Any, variance: Any) -> Any:
    """The log of how much likelier `own` is about −`usual` than about `usual`, if it is normal."""
    return -2 * own * usual / variance


@dataclass
class _Flags:
    """The features that are 0 or 1 wherever they are known. The arrays are (sites, features)."""

    features: np.ndarray
    sizes: np.ndarray  # (sites,)
    odds: np.ndarray  # each one's log odds, with NaN where it is withheld
    effects: np.ndarray  # its log odds ratio between the two commonest classes
    variances: np.ndarray  # (2, sites, features), of those two

    @classmethod
    def of(cls, sites: Sequence[Profile]) -> "_Flags":
        is_flag = np.all([each.is_flag | ~each.is_known for each in sites], axis=0)
        features = np.flatnonzero(is_flag & (sum(each.is_known for each in sites) > 1))
        classes = max(len(each.rows) for each in sites)
        rows = np.array([[each.rows_of(k) for k in range(classes)] for each in sites])
        ones = np.zeros((*rows.shape, len(features)))
        for own, site in zip(ones, sites, strict=True):
            own[: len(site.rows)] = site.rows[:, None] * site.means[:, features]
            own[:, ~site.is_known[features]] = np.nan
        cells = np.array([ones, rows[:, :, None] - ones]).clip(min=0) + 0.5  # as Haldane does
        pair, totals = cells[:, :, np.argsort(-rows.sum(axis=0))[:2]], cells.sum(axis=2)
        effects = np.diff(np.log(pair[0] / pair[1]), axis=1)[:, 0]
        variances = np.array([(1 / totals).sum(axis=0), (1 / pair).sum(axis=(0, 2))])
        return cls(features, rows.sum(axis=1), np.log(totals[0] / totals[1]), effects, variances)

    def by_share(self, signs: Any = 1) -> np.ndarray:
        return self._evidence(signs * self.odds, self.variances[0] + _SHARE_DRIFT)

    def reversed(self, has_swapped_labels: list[bool]) -> np.ndarray:
        """One site at a time is turned round, as a faulty one makes its neighbours look wrong."""
        effects = self.effects * np.where(has_swapped_labels, -1, 1)[:, None]
        signs, columns = np.ones_like(effects), np.arange(len(self.features))
        for _ in range(len(signs) // 2):
            evidence = self._evidence(signs * effects, self.variances[1] + _EFFECT_DRIFT)
            evidence += self.by_share(signs)
            worst = evidence.argmax(axis=0)
            signs[worst, columns] *= np.where(evidence[worst, columns] > _REVERSED, -1, 1)
        return signs < 0

    def _evidence(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """That a site mirrors the others' mean. Of two sites, only the smaller is judged."""
        weights = np.nan_to_num(1 / variances)
        rest = (weights.sum(axis=0) - weights).clip(min=1e-12)
        terms = np.nan_to_num(values) * weights
        usual = (terms.sum(axis=0) - terms) / rest
        evidence = np.nan_to_num(_mirrored(values, usual, variances + 1 / rest))
        if len(values) == 2:
            evidence[self.sizes.argmax()] = 0
        return evidence
