"""Cross-validation: fit some recipes under each transform, score them on folds, and pick one.

The path scores itself within the second round. Fits of one round take a pass of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.estimate_pass import Fold
from pyspark_dslda.core._fitting.fit import Request, fit_view, view_of
from pyspark_dslda.core._fitting.logistic_step import with_logistic_step
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.score_pass import FoldRules, ScorePass
from pyspark_dslda.core._fitting.screening import Screening
from pyspark_dslda.core._fitting.second_round import TOO_FEW_TO_HOLD_OUT, check_own_folds
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.together import together
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.transform import TRANSFORMS
from pyspark_dslda.core._path.choice import BRIER, ERROR, LOSS, WEIGHT, Price, choose, without_luck
from pyspark_dslda.core._path.trials import Trial


@dataclass
class _Scored:
    """A fit on all the rows, with its folds' rules and the (folds, 4) sums of their scores."""

    outcome: Outcome
    sums: np.ndarray
    fold_rules: list[Rule]  # on whole rows


def tune(
    runner: Runner, sharding: Sharding, base: Recipe, grid: Sequence[Recipe], request: Request
) -> Outcome:
    """The best of `grid`. The error bars stay those of `base`, the untuned recipe."""
    sharding = replace(sharding, share_folds=any(recipe.refine == "no" for recipe in grid))
    view, screenings = view_of(runner, sharding, grid, request), dict[Fold, Screening | None]()
    runner = view.runner or runner

    def fit_and_score(kind: str, runner: Runner) -> list[_Scored]:
        recipes = [replace(each, transform=kind) for each in (replace(base, refine="no"), *grid)]
        own = replace(view, runner=runner)
        untuned, *outcomes = fit_view(own, recipes, request, screenings.get(None))
        own = replace(own, sharding=untuned.first.sharding, max_width=np.inf)
        screenings[None] = untuned.screening
        outcomes = [replace(outcome, untuned=untuned.fit) for outcome in outcomes]
        plain = [outcome for outcome in outcomes if not outcome.selection]
        scored = _score_one_round(own, plain, request, screenings) if plain else []
        return scored + [_score_path(outcome) for outcome in outcomes if outcome.selection]

    # The first transform settles the plan, the shards and the folds for the others.
    first, *others = TRANSFORMS if base.transform == "auto" else [base.transform]
    try:
        scored = fit_and_score(first, runner)
        view = replace(view, sharding=scored[0].outcome.first.sharding, max_width=np.inf)
        for more in together(runner, [partial(fit_and_score, kind) for kind in others]):
            scored += more
    except UnusableShards as cause:
        raise ValueError(f"With a fold held out: {cause}") from None

    sums = np.stack([each.sums / each.sums[:, WEIGHT].sum() for each in scored], axis=2)
    sizes = np.array([len(each.outcome.rule.features) for each in scored])
    price = Price(scored[0].outcome.marginals.size, scored[0].outcome.width).under(base.path.top)
    chooser = partial(choose, sizes=sizes, price=price)
    best = chooser(sums)
    table = [row for at, each in enumerate(scored) for row in _table(each, at == best)]
    (chosen,) = (row for row in table if row["chosen"])
    params = {name: chosen[name] for name in _PARAMS if chosen[name] is not None}
    error = _error(without_luck(sums, chooser))

    outcome = replace(scored[best].outcome, fold_sums=scored[best].sums)
    outcome = with_logistic_step(outcome, scored[best].fold_rules)
    if outcome.logistic and outcome.fold_sums is not None:
        # The step's folds are those that chose its start, so the luck of that choice is added.
        error = _error(outcome.fold_sums) + max(error - chosen["error"], 0.0)
        has_moved = outcome.logistic.pull < np.inf
        params |= {"logisticPull": outcome.logistic.pull} if has_moved else {"logisticRefit": False}
    return replace(outcome, tuning={"error": error, "chosen": params, "table": table})


def _error(sums: np.ndarray) -> float:
    return float(sums[:, ERROR].sum() / sums[:, WEIGHT].sum())


def _score_path(outcome: Outcome) -> _Scored:
    assert outcome.selection and outcome.fold_sums is not None
    return _Scored(outcome, outcome.fold_sums, outcome.selection.fold_rules)


def _score_one_round(
    view: View, outcomes: list[Outcome], request: Request, screenings: dict[Fold, Screening | None]
) -> list[_Scored]:
    whole, held_out = outcomes[0], view.sharding.held_out
    recipes = [replace(outcome.fit.recipe, refine="no") for outcome in outcomes]

    def solved(fold: int) -> FoldRules:
        """The first round has solved each shard without each fold."""
        if not any(estimate.directions for estimate in whole.first.estimates.get(fold, [])):
            raise ValueError(TOO_FEW_TO_HOLD_OUT)
        fits = list(map(Chooser(whole.first.estimates[fold]).fit, recipes))
        excluded = whole.first.excluded(fold, fits[0])
        return FoldRules([fit.rule for fit in fits], whole.columns, whole.transform, excluded)

    def screened(fold: int, runner: Runner) -> FoldRules:
        """The fold screens without its held-out rows."""
        rest = replace(view, runner=runner, without=fold, max_width=0)
        own, *_ = found = fit_view(rest, recipes, request, screenings.get(fold))
        screenings[fold], excluded = own.screening, own.first.excluded(None, own.fit)
        return FoldRules([each.fit.rule for each in found], own.columns, own.transform, excluded)

    assert view.runner
    if whole.screening:
        folds = together(view.runner, [partial(screened, fold) for fold in held_out])
    else:
        folds = [*map(solved, held_out)]
    classes = len(whole.first.total.rows)
    ((_, sums),) = view.run(ScorePass(view.sharding, folds, classes))
    check_own_folds(np.flatnonzero(sums[:, WEIGHT, 0]).tolist(), view.sharding)
    sums = sums[sums[:, WEIGHT, 0] > 0]
    return [
        _Scored(outcome, sums[:, :, at], [each.on_whole_rows(at, classes) for each in folds])
        for at, outcome in enumerate(outcomes)
    ]


_PARAMS = (
    *("featureTransform", "regScale", "precisionRegScale", "hardThreshold", "refine"),
    *("refineSize", "refineRidge", "refinePrune", "numTopFeatures"),
)


def _table(scored: _Scored, is_best: bool) -> list[dict[str, Any]]:
    """A row for each setting that was tried: the Params that would give it, and its scores."""
    outcome, selection = scored.outcome, scored.outcome.selection
    recipe = outcome.fit.recipe
    dantzig, clime = recipe.penalties.dantzig, recipe.penalties.clime
    is_free = recipe.adaptive  # The data chose the penalties, and will again.
    params = dict.fromkeys(_PARAMS) | {
        "featureTransform": recipe.transform,
        "regScale": None if dantzig.absolute or is_free else dantzig.value,
        "precisionRegScale": None if not clime or clime.absolute or is_free else clime.value,
        "hardThreshold": recipe.threshold if selection else outcome.fit.threshold,
        "refine": bool(selection),
    }

    def scores(sums: np.ndarray, features: int, chosen: bool) -> dict[str, Any]:
        means = (sums.sum(axis=0) / sums[:, WEIGHT].sum()).tolist()
        found = {"error": means[ERROR], "brier": means[BRIER], "loss": means[LOSS]}
        return {"features": features, **found, "chosen": chosen}

    def settings(trial: Trial) -> dict[str, Any]:
        assert selection
        return {
            "refineSize": None if recipe.fdr else selection.leaders,
            "refineRidge": trial.ridge.rule,
            "refinePrune": False,
            "numTopFeatures": None if recipe.fdr or recipe.path.keeps_all else trial.size,
        }

    if not selection:
        return [params | scores(scored.sums, len(outcome.rule.features), is_best)]
    return [
        params
        | settings(trial)
        | scores(trial.sums, trial.count, is_best and at == selection.chosen)
        for at, trial in enumerate(selection.trials)
    ]
