"""A study that an earlier release began, on the terms under which its rounds were requested.

The coordinator replays the fit, and a later release may rank the features by other rules. So the
lists that sites have responded for are taken as they are. Summaries name them in `columns`, but for
those of version 1. There a feature's gaps between class means and its variances, which are the
same in every round, tell which it is, and the request's id, which hashes the list, confirms it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._federated import queries
from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.results import from_json
from pyspark_dslda._federated.roster import Roster
from pyspark_dslda._federated.upgrade import FORMAT_VERSION
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import choose_way
from pyspark_dslda.core._algorithm.aggregate import aggregate, effect_sizes
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._fitting.gaps import GapSums, violations
from pyspark_dslda.core._fitting.screening import pilot_of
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
    if versions == {1}:
        roster = _Version1Roster(roster, settings)
    if max(versions) <= 2 and roster.first[0].step == "screening":
        # If only the width spoke for the path, it followed a screening in version 2, but not in 1.
        unscreened = replace(settings, screenSize=None)
        is_open = choose_way(unscreened) == "one round" and RoundSettings.of(settings).adaptive
        if is_open and not settings.given("way", "refine", "hardThreshold"):
            settings = replace(settings, refine=roster.terms.screened is None)
    return roster, settings


class _Version1Roster(Roster):
    """Its requests have other ids, and rounds may lie between them that are no longer needed."""

    def __init__(self, roster: Roster, settings: Settings) -> None:
        super().__init__(roster)
        self._settled = 0  # Rounds up to this one belong to a screening that is taken as it ended.
        steps = {each.round: each.step for each in self}
        estimates = [number for number, step in steps.items() if step == "estimate"]
        # A damaged or incomplete round is left to the fit, whose error names the site and cause.
        with suppress(ValueError, LookupError, TypeError):
            for number in estimates if steps[1] == "screening" else []:
                if number > 2 and steps[number - 1] != "screening":
                    break  # This round is of transformed features.
                self._screen(number, steps, settings)
        with suppress(ValueError, LookupError, TypeError):
            for number in (number for number, step in steps.items() if step == "moments"):
                self._shortlist(number, estimates[-1], settings)

    def find(self, query: dict[str, Any], after: int) -> tuple[int, str]:
        for number in sorted(each for each in self.rounds if each > after):
            if name := self._id(number, query):
                return number, name
        return super().find(query, max(after, self._settled))

    def check_end(self, last: int) -> None:
        super().check_end(max(last, self._settled))

    def _id(self, number: int, query: dict[str, Any]) -> str | None:
        """That of this round, if version 1 requested `query` in it."""
        name = digest([query, self.checksums_before(number)])[:16]
        return name if any(each.request == name for each in self.rounds[number].values()) else None

    def _screen(self, number: int, steps: dict[int, str], settings: Settings) -> None:
        requested = RoundSettings.of(settings)
        features = np.sort(_match(self, number, 1, np.arange(self.width)))
        fits = queries.estimate_fields([pilot_of([requested]), requested])
        if self._id(number, _query(features, "none") | fits):
            self._settled = number + (steps.get(number + 1) == "screening")  # and its check
            # A screening that was cut short starts anew.
            is_last = number == 2 * _MAX_FITS or steps.get(number + 2) in _AFTER
            ended = self._settled > number and (
                is_last
                or _gain(self, number, features, requested, settings.screenSize) < _CLEAR_GAIN
            )
            self.terms = replace(self.terms, screened=features if ended else None)

    def _shortlist(self, number: int, first: int, settings: Settings) -> None:
        silent = sorted(site for site, each in self.rounds[number].items() if not each.result)
        screened = self.terms.screened
        for preference in _rankings(self, first, settings, screened):
            at = _match(self, number, first, preference)
            fields = {"step": "moments", "candidates": at.tolist(), "excluded": silent}
            if self._id(number, _query(screened, settings.featureTransform) | fields):
                self.terms = SiteTerms(None, screened, at)  # It had no limit on their number.
                return


def _results(roster: Roster, number: int, query: dict[str, Any], width: int) -> list[Any]:
    summaries, query = (
        (roster.rounds[number][site] for site in roster.sites),
        {"features": None, "chooses": False, **query},
    )
    return [from_json(s.result, query, len(s.class_rows), width) for s in summaries]


def _gain(
    roster: Roster, number: int, kept: np.ndarray, requested: RoundSettings, size: int | None
) -> float:
    """What the check of the fit of this round promised of the features that it left out."""
    pilot = pilot_of([requested])
    estimates = Spool()
    results = _results(roster, number, queries.estimate_fields([pilot, requested]), len(kept))
    for site, estimate in zip(roster.sites, results, strict=True):
        estimates.put(site, estimate)
    total = Marginals.total(estimate.marginals for estimate in estimates)
    view = View(None, queries.BY_SITE)
    remember(view, FirstRound(queries.BY_SITE, [pilot], estimates, total))
    model = fit_one_round(view, pilot).model
    means, check = (
        reduce(GapSums.add, _results(roster, each, {"step": "screening"}, roster.width))
        for each in (1, number + 1)
    )
    check.marginals = check.marginals or means.marginals
    room = max((size or _DEFAULT_SIZE) - len(model.features), 0)
    found = violations(check, replace(model, features=kept[model.features]), kept, room)
    return found.gains[found.p_values * found.tested <= 0.05].sum()


def _query(features: np.ndarray | None, transform: str) -> dict[str, Any]:
    return {"features": None if features is None else features.tolist(), "transform": transform}


def _rankings(
    roster: Roster, first: int, settings: Settings, screened: np.ndarray | None
) -> Iterator[np.ndarray]:
    """The orders in which version 1 may have listed features that have the very same moments."""
    width = roster.width if screened is None else len(screened)
    yield np.arange(width)
    requested = RoundSettings.of(settings)
    is_of_screening = screened is not None and settings.featureTransform == "none"
    rounds = [pilot_of([requested])] * is_of_screening + [requested]
    estimates = _results(roster, first, queries.estimate_fields(rounds), width)
    for penalties in {key for estimate in estimates for key in estimate.directions}:
        consensus = aggregate(estimates, penalties, requested.robust, requested.weighted)
        total = consensus.marginals
        joint = effect_sizes(consensus.coefficients, total) * total.scales()
        alone = effect_sizes(total.offsets, total) / total.scales()
        turns = [np.argsort(np.argsort(-size, kind="stable")) for size in (joint, alone)]
        yield np.argsort(np.minimum(turns[0], turns[1] + 0.5), kind="stable")


def _match(roster: Roster, later: int, earlier: int, preference: np.ndarray) -> np.ndarray:
    """For each feature of the `later` round, its index in the `earlier` one."""
    from scipy.spatial import KDTree  # slow to import

    for summary in roster.rounds[later].values():
        if summary.columns:  # A later version has responded, and lists them.
            return np.array(summary.columns)
    sites = [site for site, each in roster.rounds[later].items() if each.result]
    wanted, known = (_signatures(roster, number, sites) for number in (later, earlier))
    tree, taken = KDTree(known[preference]), dict[int, None]()
    for signature in wanted:
        alike = tree.query_ball_point(signature, _SAME, p=np.inf)
        taken[min(each for each in alike if each not in taken)] = None
    return preference[list(taken)]


def _signatures(roster: Roster, number: int, sites: list[str]) -> np.ndarray:
    """(features, ·): each site's gaps and spreads, on a scale where rounding is small."""
    parts = []
    for site in sites:
        marginals = (roster.rounds[number][site].result or {})["marginals"]
        means = np.array(marginals["means"])[np.array(marginals["rows"]) > 0]
        parts += [*(means[1:] - means[0]), np.sqrt(marginals["variances"])]
    values = np.transpose(parts)
    sizes = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    return np.hstack([values / sizes, np.log(sizes)])
