"""Cross-validation: fit a grid of recipes on every fold, score them, and pick one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.driver import Fit, Recipe
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.refine import Refit
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._fitting.passes import EstimatePass, ScorePass
from pyspark_dslda.core._fitting.rounds import FirstRound, finish, first_round, gather
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.transformed import TransformedRunner, learn_transforms
from pyspark_dslda.core._fitting.validation import best_slopes, validate
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.transform import TRANSFORMS

_THRESHOLD_FACTORS = (0.5, 1.0, 1.5, 2.0, 3.0)


@dataclass(frozen=True)
class Grid:
    """What to try in place of the base recipe's choices."""

    penalties: Sequence[Penalties]  # for fits of one round
    thresholds: Sequence[float] | None  # None for multiples of the t that the data choose
    refits: Sequence[Refit]  # for fits of two rounds, on the untuned first
    own_sizes: bool = False  # The user gave the refits' sizes.


def tune(
    runner: Runner, sharding: Sharding, base: Recipe, grid: Grid, solver: str = "auto"
) -> tuple[FirstRound, Fit]:
    """Three passes for each transform: both rounds on every fold, then the scores."""
    kinds = TRANSFORMS if base.transform == "auto" else [base.transform]
    trials = []
    for kind in kinds:
        trials.append(_try(runner, sharding, replace(base, transform=kind), grid, solver))
        sharding = trials[-1].first.sharding  # so that every transform sees the same folds
    fits = [fit for trial in trials for fit in trial.fits]
    sums = np.concatenate([trial.sums for trial in trials], axis=2)
    sizes = np.concatenate([trial.sizes for trial in trials], axis=1)
    recipes, rows = [fit.recipe for fit in fits], int(trials[0].first.total.rows.sum())
    defaults = np.array([each == replace(base, transform=each.transform) for each in recipes])
    best, error, losses = validate(sums, sizes, _neighbours(recipes), defaults, rows)

    totals = sums.sum(axis=0)
    table = [
        {
            **_as_params(fit),
            "features": len(fit.rule.features),
            "error": float(totals[1, at] / totals[0, at]),
            "brier": float(totals[2, at] / totals[0, at]),
            "loss": float(losses[at]),
            "chosen": at == best,
        }
        for at, fit in enumerate(fits)
    ]
    fit, rule = fits[best], fits[best].rule
    if fit.recipe.calibrated and len(rule.features):
        slope = best_slopes(totals, rows)[0][best]
        rule = Rule(rule.features, slope * rule.coefficients, slope * rule.intercepts)
    chosen = {name: value for name, value in _as_params(fit).items() if value is not None}
    tuning = {"error": error, "chosen": chosen, "table": table}
    return trials[best // len(trials[0].fits)].first, replace(fit, rule=rule, tuning=tuning)


@dataclass
class _Trial:
    """A grid under one transform: its fits on all rows, and each fold's scores and sizes."""

    first: FirstRound
    fits: list[Fit]
    sums: np.ndarray
    sizes: np.ndarray


def _try(runner: Runner, sharding: Sharding, base: Recipe, grid: Grid, solver: str) -> _Trial:
    untuned, folds = replace(base, refit=None), sharding.held_out
    recipes = [untuned, *_one_round_recipes(untuned, grid)]
    transforms = learn_transforms(runner, sharding, base.transform)
    # Folds share their sums, unless each has a transform of its own and so needs its own passes.
    apart = base.transform == "normal"
    view = TransformedRunner(runner, sharding, transforms[None])
    first = first_round(view, replace(sharding, share_folds=not apart), recipes, solver)
    sharding, one_round = replace(first.sharding, share_folds=True), list(recipes)
    recipes += _two_round_recipes(base, grid, first.total)
    try:
        if not apart:
            _check_folds(first, folds)
        fits = finish(view, first, recipes)
        for fold in folds if apart else ():
            view = TransformedRunner(runner, sharding, transforms[fold], without=fold)
            options = ShardOptions(base.standardize, solver)
            own = gather(view, EstimatePass(first.sharding, one_round, options))
            fits[fold], first.estimates[fold] = (
                finish(view, own, recipes)[None],
                own.estimates[None],
            )
    except UnusableShards as cause:
        raise ValueError(f"With a fold held out: {cause}") from None

    excluded = [first.excluded(fold, fits[fold][0]) for fold in folds]
    rules = [[fit.rule for fit in fits[fold][1:]] for fold in folds]
    job = ScorePass(
        sharding, excluded, rules, [transforms[f] for f in folds], len(first.total.rows)
    )
    ((_, sums),) = runner.run(job)
    if not sums[:, 0].all() and sharding.own_folds:
        raise ValueError(f"foldCol has no rows in fold {sums[:, 0, 0].argmin()}. Lower numFolds.")
    sizes = np.array([[len(rule.features) for rule in fold_rules] for fold_rules in rules])
    shared: dict[str, Any] = {"untuned": fits[None][0].consensus, "transform": transforms[None]}
    return _Trial(first, [replace(fit, **shared) for fit in fits[None][1:]], sums, sizes)


def _one_round_recipes(base: Recipe, grid: Grid) -> list[Recipe]:
    cuts = [base]
    if grid.thresholds:
        cuts = [replace(base, threshold=threshold) for threshold in grid.thresholds]
    elif base.threshold is None and base.fdr is None:
        cuts = [replace(base, threshold_factor=factor) for factor in _THRESHOLD_FACTORS]
    if base.adaptive and list(grid.penalties) == [base.penalties]:
        return cuts
    return [
        replace(cut, penalties=pair, adaptive=False) for pair, cut in product(grid.penalties, cuts)
    ]


def _two_round_recipes(base: Recipe, grid: Grid, total: Marginals) -> list[Recipe]:
    refits, d = grid.refits, len(total.variances)
    if not grid.own_sizes:  # Few rows cannot support many features.
        d = min(d, 2 * int(total.rows.sum()))
    if len({refit.size for refit in refits}) > 1:  # Sizes past d would all be the same fit.
        refits = [replace(refit, size=refit.size and min(refit.size, d)) for refit in refits]
    return [replace(base, refit=refit) for refit in dict.fromkeys(refits)]


def _neighbours(recipes: list[Recipe]) -> np.ndarray:
    """Each recipe between those that differ from it only by the next size down and up."""
    families: dict[Any, list[int]] = {}
    for at, recipe in enumerate(recipes):
        sized = recipe.refit and recipe.refit.size
        family = (
            (recipe.transform, replace(recipe.refit, size=None)) if recipe.refit and sized else at
        )
        families.setdefault(family, []).append(at)
    neighbours = np.zeros((len(recipes), 3), dtype=int)
    for members in families.values():
        neighbours[members] = sliding_window_view(np.pad(members, 1, mode="edge"), 3)
    return neighbours


def _check_folds(first: FirstRound, folds: range) -> None:
    for fold in folds:
        if not any(estimate.directions for estimate in first.estimates.get(fold, [])):
            raise ValueError(
                "With a fold held out, no shard has two classes. Cross-validation needs more rows "
                "of each class in a shard: use fewer shards, or DistributedSparseLDA."
            )


def _as_params(fit: Fit) -> dict[str, Any]:
    """The estimator's Params that would give this fit."""
    dantzig, clime, refit = fit.recipe.penalties.dantzig, fit.recipe.penalties.clime, fit.refit
    free = fit.recipe.adaptive  # The data chose the penalties, and will again.
    return {
        "featureTransform": fit.recipe.transform,
        "regScale": None if dantzig.absolute or free else dantzig.value,
        "precisionRegScale": None if not clime or clime.absolute or free else clime.value,
        "hardThreshold": fit.recipe.threshold if refit else fit.threshold,
        "refine": refit is not None,
        "refineSize": (refit and refit.size) or None,
        "refineRidge": refit and refit.ridge,
        "refinePrune": refit and refit.prune,
    }
