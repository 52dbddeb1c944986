"""A study that an earlier release began, in today's terms. Nothing after this knows a version.

The coordinator replays the fit, and a later release may rank the features by other rules. So the
lists that sites have responded for are taken as they are. Summaries name them in `columns`, but for
those of version 1. There a feature's gaps between class means and its variances, which are the
same in every round, tell which it is, and the request's id, which hashes the list, confirms it.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.documents import SiteSummary
from pyspark_dslda._federated.passes import BY_SITE, Query, RequestedFit, Result
from pyspark_dslda._federated.roster import Roster
from pyspark_dslda._federated.upgrade import FORMAT_VERSION
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import choose_way
from pyspark_dslda.core._algorithm.aggregate import aggregate, effect_sizes
from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._fitting.screening import pilot_of
from pyspark_dslda.core._fitting.violations import ScreeningSums, violations
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._scans.spool import Spool
from pyspark_dslda.core._scans.view import SiteTerms, View
from pyspark_dslda.core._ways.first_round import FirstRound, remember
from pyspark_dslda.core._ways.one_round import fit_one_round

_SAME = 1e-7  # Sums in another order differ by far less.
_MAX_FITS, _DEFAULT_SIZE = 4, 3000  # of version 1's screening
_AFTER = ("quantiles", "moments")  # the steps that follow a screening
_CLEAR_GAIN = 0.06  # Version 1 stopped below half of this, by a fit that differs a little.


def as_begun(roster: Roster, settings: Settings) -> tuple[Roster, Settings]:
    versions = {each.origin.version if each.origin else FORMAT_VERSION for each in roster.first}
    summaries = map(_with_sketch, roster)
    roster = _Version1Roster(summaries, settings) if versions == {1} else Roster(summaries)
    roster.has_model = all(each.origin for each in roster)
    roster.terms = replace(roster.terms, is_old=all(each.origin for each in roster.first))
    if max(versions) <= 2 and roster.first[0].step == "screening":
        # If only the width spoke for the path, it followed a screening in version 2, but not in 1.
        unscreened = replace(settings, screenSize=None)
        is_open = choose_way(unscreened) == "one round" and RoundSettings.of(settings).adaptive
        if is_open and not settings.given("way", "refine", "hardThreshold"):
            settings = replace(settings, refine=roster.terms.screened is None)
    return roster, settings


@dataclass
class _SketchedEstimate(LocalEstimate):
    """Versions 1 and 2 sent a factor of the covariance, which is now worked out."""

    sketch: Any = None

    def covariance_factor(self) -> np.ndarray:
        return self.sketch


@dataclass
class _SketchedResult(Result):
    sketch: Any = None

    def estimate(self, query: Query, known: Any = True) -> LocalEstimate:
        return _SketchedEstimate(**vars(super().estimate(query, known)), sketch=self.sketch)


def _with_sketch(summary: SiteSummary) -> SiteSummary:
    if not summary.origin or (sketch := summary.origin.sketch) is None:
        return summary
    return replace(summary, result=_SketchedResult(**vars(summary.result), sketch=sketch))


class _Version1Roster(Roster):
    """Its requests have other ids, and rounds may lie between them that are no longer needed."""

    def __init__(self, summaries: Iterable[SiteSummary], settings: Settings) -> None:
        super().__init__(summaries)
        self._screened_by = 0  # the last round of the screening
        self._requested = requested = RoundSettings.of(settings)
        pilot = _estimate_query(pilot_of([requested]), requested)
        steps, latest = {each.round: each.step for each in self}, pilot
        # A damaged or incomplete round is left to the fit, whose error names the site and cause.
        with suppress(ValueError, LookupError, AttributeError):
            for number, step in steps.items():
                if step == "estimate":
                    latest, fitted_in = _estimate_query(requested), number
                if step == "estimate" and steps.get(number - 1) == "screening":
                    kept = np.sort(self._match(number, 1, np.arange(self.width)))
                    if self._id(number, replace(pilot, features=kept.tolist())):
                        self._screened_by = number + (steps.get(number + 1) == "screening")
                        is_last = number == 2 * _MAX_FITS or steps.get(number + 2) in _AFTER
                        has_ended = self._screened_by > number and (
                            is_last or self._gain(number, kept, pilot, settings) < _CLEAR_GAIN
                        )  # A screening that was cut short starts anew.
                        self.terms = replace(self.terms, screened=kept if has_ended else None)
                        latest = pilot
                if step == "moments":
                    self._find_candidates(number, fitted_in, latest, settings.featureTransform)

    def find(self, query: Query, after: int) -> tuple[int, str]:
        for number in sorted(each for each in self.rounds if each > after):
            if name := self._id(number, query):
                return number, name
        return super().find(query, max(after, self._screened_by))

    def check_end(self, last: int) -> None:
        super().check_end(max(last, self._screened_by))

    def _id(self, number: int, query: Query) -> str | None:
        """That of this round, if version 1 requested `query` in it."""
        name = digest([query.identity, self.checksums_before(number)])[:16]
        return name if any(each.request == name for each in self.rounds[number].values()) else None

    def _results(self, number: int) -> list[Any]:
        return [self.rounds[number][site].result for site in self.sites]

    def _gain(self, number: int, kept: np.ndarray, fitted: Query, settings: Settings) -> float:
        """What the check of the fit of this round promised of the features that it left out."""
        pilot, estimates, view = pilot_of([self._requested]), Spool(), View(None, BY_SITE)
        for site, result in zip(self.sites, self._results(number), strict=True):
            estimates.put(site, result.estimate(fitted))
        total = Marginals.total(each.marginals for each in self._results(1))
        remember(view, FirstRound(BY_SITE, [pilot], estimates, total.columns(kept)))
        model, checks = fit_one_round(view, pilot).model, self._results(number + 1)
        sums = reduce(
            ScreeningSums.add, (ScreeningSums(each.marginals, each.product) for each in checks)
        )
        sums.marginals = sums.marginals or total
        room = max((settings.screenSize or _DEFAULT_SIZE) - len(model.features), 0)
        found = violations(sums, replace(model, features=kept[model.features]), kept, room)
        return found.gains[found.p_values * found.tested <= 0.05].sum()

    def _find_candidates(self, number: int, fitted_in: int, fitted: Query, transform: str) -> None:
        silent = sorted(site for site, each in self.rounds[number].items() if not each.result)
        screened = self.terms.screened
        query = Query("moments", None if screened is None else screened.tolist(), transform)
        for preference in self._rankings(fitted_in, fitted):
            at = self._match(number, fitted_in, preference)
            if self._id(number, replace(query, candidates=at.tolist(), excluded=silent)):
                self.terms = SiteTerms(None, screened, at)  # It had no limit on their number.
                return

    def _rankings(self, number: int, query: Query) -> Iterator[np.ndarray]:
        """The orders in which version 1 may have listed features with the very same moments."""
        estimates, how = [each.estimate(query) for each in self._results(number)], self._requested
        yield np.arange(len(estimates[0].marginals.variances))
        for penalties in {key for estimate in estimates for key in estimate.directions}:
            consensus = aggregate(estimates, penalties, how.robust, how.weighted)
            total = consensus.marginals
            joint = effect_sizes(consensus.coefficients, total) * total.scales()
            alone = effect_sizes(total.offsets, total) / total.scales()
            turns = [np.argsort(np.argsort(-size, kind="stable")) for size in (joint, alone)]
            yield np.argsort(np.minimum(turns[0], turns[1] + 0.5), kind="stable")

    def _match(self, later: int, earlier: int, preference: np.ndarray) -> np.ndarray:
        """For each feature of the `later` round, its index in the `earlier` one."""
        from scipy.spatial import KDTree  # slow to import

        for summary in self.rounds[later].values():
            if summary.columns:  # A later version has responded, and lists them.
                return np.array(summary.columns)
        sites = [site for site, each in self.rounds[later].items() if each.result]
        wanted, known = (_signatures([self.rounds[n][s] for s in sites]) for n in (later, earlier))
        tree, taken = KDTree(known[preference]), dict[int, None]()
        for signature in wanted:
            alike = tree.query_ball_point(signature, _SAME, p=np.inf)
            taken[min(each for each in alike if each not in taken)] = None
        return preference[list(taken)]


def _estimate_query(*grid: RoundSettings) -> Query:
    return Query("estimate", standardize=grid[0].standardize, fits=[*map(RequestedFit.of, grid)])


def _signatures(summaries: list[Any]) -> np.ndarray:
    """(features, ·): each site's gaps and spreads, on a scale where rounding is small."""
    parts = []
    for own in (each.result.marginals for each in summaries):
        means = own.means[own.classes]
        parts += [*(means[1:] - means[0]), np.sqrt(own.variances)]
    values = np.transpose(parts)
    sizes = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    return np.hstack([values / sizes, np.log(sizes)])
