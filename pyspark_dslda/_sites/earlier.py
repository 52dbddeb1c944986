"""What a study's earlier requests chose, from its summaries alone.

The coordinator replays the fit, and a later release may rank the features by other rules. So the
lists that sites have answered for are taken as they are. Summaries name them in `columns`, but for
those of version 1. There a feature's gaps between class means and its variances, which are the
same in every round, tell which it is, and the request's id, which hashes the list, confirms it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import choose_way
from pyspark_dslda._sites import answers, asks
from pyspark_dslda._sites.roster import Roster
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


def as_begun(roster: Roster, settings: Settings) -> tuple[Settings, SiteTerms]:
    """The settings and the terms under which the study's rounds so far were asked."""
    terms, first = _terms(roster, settings), next(iter(roster.rounds[1].values()))._fields
    if first["formatVersion"] <= 2 and first["step"] == "screening":
        # If only the width spoke for the path, it followed a screening in version 2, but not in 1.
        unscreened = replace(settings, screenSize=None)
        is_open = choose_way(unscreened) == "one round" and RoundSettings.of(settings).adaptive
        if is_open and not settings.given("way", "refine", "hardThreshold"):
            settings = replace(settings, refine=terms.screened is None)
    return settings, terms


def _terms(roster: Roster, settings: Settings) -> SiteTerms:
    asked, size = RoundSettings.of(settings), settings.screenSize
    steps = {n: next(iter(each.values()))._fields["step"] for n, each in roster.rounds.items()}
    estimates = [n for n in sorted(steps) if steps[n] == "estimate"]
    screened = shortlisted = None
    # A damaged or incomplete round is left to the fit, whose error names the site and the cause.
    with suppress(ValueError, LookupError, TypeError):
        for number in estimates if steps[1] == "screening" else []:
            if number > 2 and steps[number - 1] != "screening":
                break  # This round is of transformed features.
            features = np.sort(_match(roster, number, 1, np.arange(roster.width)))
            ask = _ask(features, "none") | asks.estimate_fields([pilot_of([asked]), asked])
            if roster.was_asked_in_version_1(number, ask):
                roster.settled = number + (steps.get(number + 1) == "screening")  # and its check
                # A screening that was cut short starts anew.
                is_last = number == 2 * _MAX_FITS or steps.get(number + 2) in _AFTER
                ended = roster.settled > number and (
                    is_last or _gain(roster, number, features, asked, size) < _CLEAR_GAIN
                )
                screened = features if ended else None
    with suppress(ValueError, LookupError, TypeError):
        for number in (n for n in steps if steps[n] == "moments"):
            shortlisted = _candidates(roster, number, estimates[-1], settings, screened)
            if shortlisted is not None:  # Version 1 had no limit on their number.
                return SiteTerms(None, screened, shortlisted)
            shortlisted = np.array(next(iter(roster.rounds[number].values()))._fields["columns"])
    return SiteTerms(roster.most_candidates, screened, shortlisted)


def _gain(
    roster: Roster, number: int, kept: np.ndarray, asked: RoundSettings, size: int | None
) -> float:
    """What the check of the fit of this round promised of the features that it left out."""

    def results(number: int, ask: dict[str, Any], width: int) -> list[Any]:
        fields = [roster.rounds[number][site]._fields for site in roster.sites]
        ask = {"features": None, **ask}
        return [answers.from_json(f["result"], ask, len(f["classRows"]), width) for f in fields]

    pilot = pilot_of([asked])
    estimates = Spool()
    for site, estimate in zip(
        roster.sites, results(number, asks.estimate_fields([pilot, asked]), len(kept)), strict=True
    ):
        estimates.put(site, estimate)
    total = Marginals.total(estimate.marginals for estimate in estimates)
    view = View(None, asks.BY_SITE)
    remember(view, FirstRound(asks.BY_SITE, [pilot], estimates, total))
    model = fit_one_round(view, pilot).model
    means, check = (
        reduce(GapSums.add, results(each, {"step": "screening"}, roster.width))
        for each in (1, number + 1)
    )
    check.marginals = check.marginals or means.marginals
    room = max((size or _DEFAULT_SIZE) - len(model.features), 0)
    found = violations(check, replace(model, features=kept[model.features]), kept, room)
    return found.gains[found.p_values * found.tested <= 0.05].sum()


def _candidates(
    roster: Roster, number: int, first: int, settings: Settings, screened: np.ndarray | None
) -> np.ndarray | None:
    silent = [site for site, each in roster.rounds[number].items() if not each._fields["result"]]
    for preference in _rankings(roster, first, settings, screened):
        at = _match(roster, number, first, preference)
        fields = {"step": "moments", "candidates": at.tolist(), "excluded": sorted(silent)}
        if roster.was_asked_in_version_1(
            number, _ask(screened, settings.featureTransform) | fields
        ):
            return at
    return None


def _ask(features: np.ndarray | None, transform: str) -> dict[str, Any]:
    return {"features": None if features is None else features.tolist(), "transform": transform}


def _rankings(
    roster: Roster, first: int, settings: Settings, screened: np.ndarray | None
) -> Iterator[np.ndarray]:
    """The orders in which version 1 may have listed features that have the very same moments."""
    width = roster.width if screened is None else len(screened)
    yield np.arange(width)
    asked = RoundSettings.of(settings)
    is_of_screening = screened is not None and settings.featureTransform == "none"
    rounds = [pilot_of([asked])] * is_of_screening + [asked]
    ask = {"features": None} | asks.estimate_fields(rounds)
    fields = [roster.rounds[first][site]._fields for site in roster.sites]
    estimates = [answers.from_json(f["result"], ask, len(f["classRows"]), width) for f in fields]
    for penalties in {key for estimate in estimates for key in estimate.directions}:
        consensus = aggregate(estimates, penalties, asked.robust, asked.weighted)
        total = consensus.marginals
        joint = effect_sizes(consensus.coefficients, total) * total.scales()
        alone = effect_sizes(total.offsets, total) / total.scales()
        turns = [np.argsort(np.argsort(-size, kind="stable")) for size in (joint, alone)]
        yield np.argsort(np.minimum(turns[0], turns[1] + 0.5), kind="stable")


def _match(roster: Roster, later: int, earlier: int, preference: np.ndarray) -> np.ndarray:
    """For each feature of the `later` round, its index in the `earlier` one."""
    from scipy.spatial import KDTree  # slow to import

    for summary in roster.rounds[later].values():
        if "columns" in summary._fields:  # A later version has answered, and lists them.
            return np.array(summary._fields["columns"] or [], int)
    sites = [site for site, each in roster.rounds[later].items() if each._fields["result"]]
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
        marginals = roster.rounds[number][site]._fields["result"]["marginals"]
        means = np.array(marginals["means"])[np.array(marginals["rows"]) > 0]
        parts += [*(means[1:] - means[0]), np.sqrt(marginals["variances"])]
    values = np.transpose(parts)
    sizes = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    return np.hstack([values / sizes, np.log(sizes)])
