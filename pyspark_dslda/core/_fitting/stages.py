"""The stages up to a way's model. Several plans may share them, as in a grid or in tuning."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from pyspark_dslda._settings.settings import PIECEWISE, Settings
from pyspark_dslda._settings.ways import choose_way, has_first_round, may_refine
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._fitting.curves import with_basis_functions
from pyspark_dslda.core._fitting.quantiles import knot_pass, learn_transform
from pyspark_dslda.core._fitting.screening import screen, screened_above
from pyspark_dslda.core._fitting.violations import ScreeningPass
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._scans.groups import deal_groups
from pyspark_dslda.core._scans.memory import FEW_ROWS, HoldingRunner
from pyspark_dslda.core._scans.runner import Pass, Runner
from pyspark_dslda.core._scans.sharding import on_partitions, sharding_of
from pyspark_dslda.core._scans.view import SiteTerms, View
from pyspark_dslda.core._ways.first_round import EstimatePass, first_round
from pyspark_dslda.core._ways.moments_pass import MomentsPass, sample_size
from pyspark_dslda.core._ways.one_round import fit_one_round, offer_alternatives
from pyspark_dslda.core._ways.path import fit_path
from pyspark_dslda.core._ways.result import Fit, Screening


@dataclass(frozen=True)
class Plan:
    """One model to fit."""

    transform: str
    round: RoundSettings | None  # None for a path with no first round
    path: PathSettings | None

    @classmethod
    def of(cls, settings: Settings) -> "Plan":
        way = choose_way(settings)
        first = RoundSettings.of(settings) if has_first_round(settings) else None
        path = PathSettings.of(settings) if way == "path" or may_refine(settings) else None
        return cls(settings.featureTransform, first, path)


def reading_of(settings: Settings) -> Hashable:
    """Fits of the same columns that agree on this can share their scans."""
    plan, own = Plan.of(settings), RoundSettings.of(settings)
    choices = own.calibrated, own.adaptive, own.chooses, own.penalties.are_set
    shards = plan.round and (own.standardize, own.solver, choices)
    screening = screened_above(settings), settings.screenSize, bool(plan.path)
    return sharding_of(settings), plan.transform, shards, screening


def view_of(runner: Runner, settings: Settings, terms: SiteTerms) -> View:
    sharding = on_partitions(sharding_of(settings), runner)
    if not sharding.by_site:
        # The path does its work on the driver, so small rows need never be read twice for it.
        scans_twice = sharding.groups or settings.featureTransform not in ("none", "sqrt")
        is_held = scans_twice and not has_first_round(settings)
        few = FEW_ROWS if settings.tune and not has_first_round(settings) else 0
        runner = HoldingRunner(runner, 0 if is_held else max(screened_above(settings), 1000), few)
    view = View(runner, sharding, terms=terms)
    return view.dealt(deal_groups(view))


def fit_plans(view: View, settings: Settings, plans: Sequence[Plan]) -> list[Fit]:
    """The plans differ from that of `settings` only in their transforms and their values."""
    # 1. Screen wide rows. Where the width is unknown, the first scan finds it and is not lost.
    limit, screening, sums = screened_above(settings), None, []
    if view.width is None and limit < float("inf"):
        opening, job = _opening(view, plans)
        sums = opening.read_ahead(job, ScreeningPass(view.sharding), int(limit))
    if sums or (view.width or 0) > limit:
        plans = [_on_screened_rows(view, plan) for plan in plans]
        rounds, paths = _rounds(plans), [plan.path for plan in plans if plan.path]
        view, screening = screen(
            view, settings.screenSize, rounds, paths, sums, settings.unscreened
        )

    fits: dict[Plan, Fit] = {}
    for kind in dict.fromkeys(plan.transform for plan in plans):
        # 2. Transform.
        if kind in PIECEWISE:
            straight = [*settings.dummies, *(settings.forcedFeatures or ()) * (kind == "curves")]
            transformed = with_basis_functions(view, kind, straight)
        else:
            transformed = replace(view, transform=learn_transform(view, kind))
        alike = [plan for plan in plans if plan.transform == kind]
        if len(rounds := _rounds(alike)) > 1:  # One scan then serves them all.
            seen = transformed.narrowed(screening.features) if screening else transformed
            first_round(seen, offer_alternatives, rounds)
        # 3. The way.
        for plan in alike:
            fits[plan] = replace(_fit_by_way(transformed, plan, screening), screening=screening)
        view = view.dealt(fits[alike[0]].view.sharding)
    return [fits[plan] for plan in plans]


def _fit_by_way(view: View, plan: Plan, screening: Screening | None) -> Fit:
    if plan.path:
        return fit_path(view, plan.path, plan.round, screening)
    assert plan.round
    return fit_one_round(view, plan.round)  # which is the paper's, unless it is `adaptive`


def _rounds(plans: Sequence[Plan]) -> list[RoundSettings]:
    return [*dict.fromkeys(plan.round for plan in plans if plan.round)]


def _on_screened_rows(view: View, plan: Plan) -> Plan:
    if not (plan.round and plan.path) or view.sharding.keeps_rows_home:
        return plan
    if plan.path.if_needed and not plan.round.robust:  # The path is sure to follow, and ranks too.
        return replace(plan, round=None)
    return replace(plan, round=replace(plan.round, is_pilot=True))


def _opening(view: View, plans: Sequence[Plan]) -> tuple[View, Pass]:
    """The first pass of a fit on narrow rows, and its view."""
    first = plans[0]
    if first.transform in ("normal", *PIECEWISE):
        return view, knot_pass(view.sharding)
    view = replace(view, transform=Transform(first.transform))
    if rounds := _rounds([plan for plan in plans if plan.transform == first.transform]):
        return view, EstimatePass(view.sharding, offer_alternatives, rounds)
    assert first.path
    return view, MomentsPass(view.sharding, sample_size=sample_size(view.sharding, first.path))
