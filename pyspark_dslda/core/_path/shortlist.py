"""Which features' moments are summed, and which of those may enter the path.

The shortlist is drawn up on all the rows, so a feature near its end may owe its place to the rows
that a fold holds out. Each fold therefore ranks the shortlist again, and stays clear of its end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import chdtrc, chdtri

from pyspark_dslda._settings.settings import FOLDS
from pyspark_dslda.core._algorithm.inference import RANKING_RATE, discoveries
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.transform import TERMS
from pyspark_dslda.core._path.settings import PathSettings

SAMPLE_ROWS = 4000  # that are tested; one shard keeps as many, and so gives the same model
SUMMED = 2000  # Their covariance takes 32 MB.
_CANDIDATES = 1000, 2000  # The more gain a point on long texts, at several times the cost,
_ROWS_A_CANDIDATE = 10  # so they need the rows for it.
_SPARE_IF_SURE = 1.2  # summed for each candidate, where a fold would hardly change the ranking
_LEAST_SUMMED = 400  # leaves room for screening's pilot, and for as many violators
_LEAST_CANDIDATES = 50  # A fold's best few would be listed whatever its held-out rows were.
_CLEARANCE = 2.0  # standard deviations of what a fold's held-out rows add to a feature's z


@dataclass
class Shortlist:
    """`features` index whole rows, and everything else indexes `features`."""

    features: np.ndarray
    significant: np.ndarray  # in the first round, best first
    bar: float  # the largest `z_statistics` among the features that are left out
    d: int  # how many features there were to choose from
    settings: PathSettings  # its features too are indices into `features`
    limit: int  # the most candidates
    order: np.ndarray  # all of them: the forced ones, and then by rank
    counts_forced: bool = False  # towards `limit`
    #: For each basis function, the one that stands for its column; -1 if it never enters.
    leads: np.ndarray | None = None
    has_steps: bool = False

    def with_functions(self, functions: np.ndarray, kind: str) -> "Shortlist":
        """With those of the rising basis `functions` that are of its columns, in their place.

        A column's lead is its line, or its first step. It is ranked by that, and its other
        functions are candidates whenever that is.
        """
        functions = functions[np.isin(functions // TERMS, self.features)]
        lines = functions.searchsorted(functions - functions % TERMS)
        leads = lines + (np.bincount(lines)[lines] > 1) * (kind == "steps")
        at = leads[functions.searchsorted(TERMS * self.features)]
        return replace(
            self,
            features=functions,
            significant=at[self.significant],
            settings=self.settings.moved(dict(enumerate(at.tolist()))),
            leads=np.where(np.arange(len(leads)) < leads, -1, leads),
            has_steps=kind == "steps",
        )

    def leads_of(self, features: np.ndarray) -> np.ndarray:
        return features if self.leads is None else self.leads[features]

    @cached_property
    def signs(self) -> np.ndarray:
        """Of each feature's weight in the second class's log odds; 0 where it is free."""
        leads, settings = self.leads_of(np.arange(len(self.features))), self.settings
        return 1 * np.isin(leads, settings.increasing) - np.isin(leads, settings.decreasing)

    def leaders(self, marginals: Marginals) -> np.ndarray:
        """The candidates by these marginals of `features`, best first."""
        every = np.arange(len(self.features))
        at = every[self.leads_of(every) == every]
        marginals, significant = marginals.columns(at), at.searchsorted(self.significant)
        count = self.settings.candidates or self.limit
        if self.bar and not self.settings.candidates:
            clear = _is_clear(marginals, self.bar, self.d)
            clear[significant] = True
            count = max(clear.sum(), _LEAST_CANDIDATES, self.settings.top or 0)
        return at[_ranked(significant, marginals)[: min(count, self.limit)]]

    def candidates(self, marginals: Marginals) -> np.ndarray:
        """The leaders, the forced features and the rest of their groups, if they vary. Rising."""
        others = [j for j in self.leaders(marginals).tolist() if j not in self.settings.forced]
        room = max(self.limit - len(self.settings.forced), 0) if self.counts_forced else None
        features = completed(np.array(others[:room], int), self.settings)
        if self.leads is not None:
            features = np.flatnonzero(np.isin(self.leads, features))
        return features[marginals.varies[features]]


@dataclass
class Ranking:
    """What is known of all the features before their covariance is summed."""

    marginals: Marginals
    significant: np.ndarray  # jointly with others, best first
    allowed: np.ndarray | None = None  # by the user's threshold or false discovery rate
    is_screened: bool = False


def shortlist(
    ranking: Ranking,
    settings: PathSettings,
    *,
    limit: int | None = None,
    thrifty: bool = False,
    within: np.ndarray | None = None,
    given: np.ndarray | None = None,
) -> Shortlist:
    """At most `limit` become candidates. A `thrifty` list, for sites, has no more than may enter.

    Only features `within` the rows that are read are listed, or else just those that are `given`.
    """
    marginals, significant = ranking.marginals, ranking.significant
    ranked = _ranked(significant, marginals)
    most = settings.candidates or max(_most_candidates(marginals), settings.top or 0)
    # Where a first round has summed all the features, the shortlist's cost is no concern.
    count = _wanted(marginals, settings) if ranking.is_screened else max(_summed(marginals), most)
    if ranking.allowed is not None:
        ranked = ranked[np.isin(ranked, ranking.allowed)]
        if settings.keeps_all and not settings.candidates:
            count = most = max(len(ranked), 1)
    count = min(filter(None, [count, *([settings.candidates, limit] if thrifty else [])]))
    listed = ranked if within is None else ranked[np.isin(ranked, within)]
    features = completed(listed[:count], settings) if given is None else given
    place = {feature: at for at, feature in enumerate(features.tolist())}

    def places(some: tuple[int, ...] | np.ndarray) -> tuple[int, ...]:
        return tuple(place[feature] for feature in some if feature in place)

    return Shortlist(
        features=features,
        significant=np.array(places(significant), dtype=int),
        bar=float(z_statistics(marginals)[np.setdiff1d(ranked, features)].max(initial=0.0)),
        d=len(marginals.variances),
        settings=settings.moved(place),
        limit=min(most, limit or most),
        order=np.array([*dict.fromkeys(places(np.r_[settings.forced, ranked, features]))], int),
        counts_forced=ranking.is_screened and 0 < (limit or 0) <= most,
    )


def reach(marginals: Marginals, kept: np.ndarray, settings: PathSettings) -> np.ndarray:
    """All that a shortlist may hold, whatever a first round on the features `kept` finds."""
    count = _wanted(marginals, settings)
    return completed(np.append(kept, _ranked(kept[:0], marginals)[:count]), settings)


def sure_features(marginals: Marginals) -> np.ndarray:
    """Those that their class means alone put safely on a shortlist."""
    z, ranked = z_statistics(marginals), _ranked(np.zeros(0, int), marginals)
    is_clear = _is_clear(marginals, z[ranked[_summed(marginals) :]].max(initial=0.0), len(z))[
        ranked
    ]
    beyond = slice(_most_candidates(marginals), None)
    is_clear[beyond] &= is_significant(marginals, len(z))[ranked[beyond]]
    return ranked[is_clear]


def _wanted(marginals: Marginals, settings: PathSettings) -> int:
    return max(_summed(marginals), settings.candidates or settings.top or 0)


def _most_candidates(marginals: Marginals) -> int:
    significant = is_significant(marginals, len(marginals.variances)).sum()
    return int(np.clip(min(significant, marginals.size / _ROWS_A_CANDIDATE), *_CANDIDATES))


def _summed(marginals: Marginals) -> int:
    """How many features to sum: the significant ones, as many again, and what more is cheap.

    The cost is rows · count², and the more rows there are, the less an insignificant one can hide.
    """
    significant = int(is_significant(marginals, len(marginals.variances)).sum())
    enough = round(_SPARE_IF_SURE * _most_candidates(marginals))
    is_sure = significant >= enough or _held_out_share(marginals) < 1 / FOLDS
    cheap = int(SUMMED * (SAMPLE_ROWS / marginals.rows.sum()) ** 0.5)
    most = enough if is_sure else max(SUMMED, enough)
    return min(most, max(2 * significant, cheap, _LEAST_SUMMED))


def _held_out_share(marginals: Marginals) -> float:
    """Of the smallest class, in one fold."""
    rows = marginals.rows[marginals.classes]
    return float(min(1 / FOLDS, SAMPLE_ROWS / len(rows) / rows.min()))


def _is_clear(marginals: Marginals, bar: float, d: int) -> np.ndarray:
    """Which features do not owe their place to a fold: far above `bar`, or significant among d."""
    z, held_out = z_statistics(marginals), _held_out_share(marginals)
    is_far = z * np.sqrt(1 - held_out) >= bar + _CLEARANCE * np.sqrt(held_out)
    return is_far | is_significant(marginals, d) | (not bar)


def is_significant(marginals: Marginals, d: int) -> np.ndarray:
    """Which features' class means differ, by Benjamini and Hochberg's rule among d features."""
    z, p, freedom = z_statistics(marginals), np.ones(d), max(len(marginals.classes) - 1, 1)
    # A p-value is slow to compute, and one above the rate is never a discovery.
    at = np.flatnonzero(z**2 >= chdtri(freedom, RANKING_RATE))
    p[at] = chdtrc(freedom, z[at] ** 2)
    return discoveries(p, RANKING_RATE)[: len(z)]


def completed(features: np.ndarray, settings: PathSettings) -> np.ndarray:
    """With the forced features, and with all of each group that has a member among them. Rising."""
    members = {*features.tolist(), *settings.forced}
    members.update(chain(*(group for group in settings.groups if not members.isdisjoint(group))))
    return np.array(sorted(members), dtype=int)


def z_statistics(marginals: Marginals) -> np.ndarray:
    """(d,): the z of the difference of the class means; with more classes, the root of χ²."""
    between = marginals.shares @ (marginals.offsets / marginals.scales()) ** 2
    return np.sqrt(marginals.size * between)


def _ranked(significant: np.ndarray, marginals: Marginals) -> np.ndarray:
    """The features that vary, with two rankings taking turns.

    The first round finds features that matter only jointly. The class means find
    collinear ones, none of which is significant given the others.
    """
    # Single precision makes ties of features that differ only by rounding.
    order = np.argsort(-z_statistics(marginals).astype(np.float32), kind="stable")
    turns = np.argsort(order) - 0.5
    turns[significant] = np.minimum(turns[significant], np.arange(len(significant)))
    order = np.argsort(turns, kind="stable")
    return order[marginals.varies[order]]
