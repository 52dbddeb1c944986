"""A whole fit: screen if the rows are wide, learn the transform, and make the rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._algorithm.recipe import Recipe, way_of
from pyspark_dslda.core._algorithm.rule import fisher_rule
from pyspark_dslda.core._fitting.first_round import first_round
from pyspark_dslda.core._fitting.gaps import GapPass
from pyspark_dslda.core._fitting.groups import deal_groups
from pyspark_dslda.core._fitting.logistic_step import with_logistic_step
from pyspark_dslda.core._fitting.memory import HoldingRunner
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.core._fitting.plan import NARROW, SCREENED_ABOVE, is_worth_screening
from pyspark_dslda.core._fitting.quantiles import learn_transform
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.screening import Screening, gap_sums, screen
from pyspark_dslda.core._fitting.second_round import second_round
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.view import TooWide, View
from pyspark_dslda.core._path.shortlist import SUMMED, reach, shortlist

_MANY_FOLDS = 10  # Each has a covariance, so with more the shortlist shrinks, to bound the memory.


@dataclass(frozen=True)
class Request:
    """How to fit, apart from the recipes."""

    solver: str = "auto"
    screen_size: int | None = None
    most_candidates: int | None = None  # that any site will send the covariance of
    # Choices that sites have already answered for, and that are therefore not made again:
    screened: np.ndarray | None = None
    shortlisted: np.ndarray | None = None


def fit_recipes(
    runner: Runner, sharding: Sharding, recipes: Sequence[Recipe], request: Request
) -> list[Outcome]:
    """A plain fit, or a grid that shares its passes: all must standardize and transform alike."""
    outcomes = fit_view(view_of(runner, sharding, recipes, request), recipes, request)
    return [*map(with_logistic_step, outcomes)]


def view_of(
    runner: Runner, sharding: Sharding, recipes: Sequence[Recipe], request: Request
) -> View:
    """Its `max_width` is that up to which the rows are never screened."""
    width = SCREENED_ABOVE if request.screen_size is None else request.screen_size or np.inf
    # Between sites every further pass is a round of files, so only the widest rows take them.
    if sharding.keeps_rows_home:
        return View(runner, sharding, max_width=width)
    if request.screen_size is None and all(recipe.adaptive for recipe in recipes):
        width = NARROW
    holding = runner if sharding.by_site else HoldingRunner(runner, max(width, NARROW))
    view = View(holding, sharding, max_width=width)
    return replace(view, sharding=deal_groups(view))


def fit_view(
    view: View, recipes: Sequence[Recipe], request: Request, screening: Screening | None = None
) -> list[Outcome]:
    """`screening` may be that of an earlier fit of these recipes, under another transform."""
    narrow, view = view, replace(view, max_width=np.inf)
    if not screening:
        try:
            return _rounds(narrow, recipes, request, None)
        except TooWide as wide:
            size, sums = request.screen_size, wide.sums or gap_sums(view, GapPass(view.sharding))
        if not size and view.without is None and not is_worth_screening(sums, view.sharding):
            return _rounds(view, recipes, request, None)
        view = replace(view, sharding=replace(view.sharding, share_folds=False))
        screening = screen(view, recipes, request.solver, size, sums, request.screened)
    # The view keeps every feature that a shortlist may hold, and the transform is learned for all.
    features = screening.features
    for recipe in recipes:
        if way_of(recipe, screened=True) == "path" and request.screened is None:
            wanted = np.union1d(features, screening.violators)
            features = np.union1d(wanted, reach(screening.marginals, wanted, recipe.path))
    view = replace(view, features=features, sharding=screening.first.sharding)
    return _rounds(view, recipes, request, screening)


def _rounds(
    view: View, recipes: Sequence[Recipe], request: Request, screening: Screening | None
) -> list[Outcome]:
    view = replace(view, transform=learn_transform(view, recipes[0].transform))

    # 1. The first round, on the features `kept`. Screening has made it, but for any transform.
    if not screening:
        first = first_round(view, recipes, request.solver)
        kept = np.arange(len(first.total.variances))
    else:
        first, kept = screening.first, screening.features
        if view.transform.kind != "none":
            first = first_round(view.narrowed(kept), recipes, request.solver)
    outcomes, chooser = [], Chooser(first.estimates[None])
    for fit in map(chooser.fit, recipes):
        way = way_of(fit.recipe, first.is_one_shard, bool(screening) and request.screened is None)
        described = kept, fit.consensus.marginals, view.narrowed(kept).transform
        outcomes.append(Outcome(way, *described, fit.rule, first, fit, screening, view))

    # 2. The path, in one more pass unless the only shard has run it already.
    shortlists, limits = {}, [request.screen_size if screening else 0, request.most_candidates]
    if has_many_folds := first.sharding.folds > _MANY_FOLDS:
        limits.append(int(SUMMED * (_MANY_FOLDS / first.sharding.folds) ** 0.5))
    for number, outcome in enumerate(outcomes):
        outcome.selection = first.selections.get(outcome.fit.recipe)
        if outcome.way == "path" and not outcome.selection:
            listed = shortlist(
                outcome.fit,
                screening.marginals if screening else outcome.marginals,
                kept,
                limit=min(filter(None, limits), default=None),
                thrifty=first.sharding.keeps_rows_home or has_many_folds,
                within=view.features,
                violators=screening.violators if screening else kept[:0],
                given=request.shortlisted,
            )
            if len(listed.features):
                shortlists[number] = replace(listed, excluded=first.excluded(None, outcome.fit))
    for number, selection in second_round(view, first, shortlists).items():
        outcomes[number].selection = selection
    return [_with_selection(outcome, view) for outcome in outcomes]


def _with_selection(outcome: Outcome, view: View) -> Outcome:
    """The path's rule in place of the first round's."""
    if not (selection := outcome.selection):
        return outcome
    order, directions = np.argsort(selection.columns), selection.directions
    columns, marginals = selection.columns[order], selection.marginals.columns(order)
    coefficients = np.zeros_like(marginals.means)
    coefficients[:, directions.features] = directions.coefficients
    rule = fisher_rule(coefficients[:, order], marginals, outcome.fit.recipe.priors)
    rule.intercepts += directions.intercepts
    if outcome.first.sharding.held_out:
        outcome = replace(outcome, fold_sums=selection.fair_sums())
    if not outcome.screening or not len(columns):
        return replace(outcome, rule=replace(rule, features=columns[rule.features]))
    transform = view.narrowed(columns).transform
    return replace(outcome, columns=columns, marginals=marginals, transform=transform, rule=rule)
