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
from pyspark_dslda.core._fitting.passes import ScorePass
from pyspark_dslda.core._fitting.rounds import FirstRound, finish, first_round
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.validation import validate

_THRESHOLD_FACTORS = (0.5, 1.0, 1.5, 2.0)


@dataclass(frozen=True)
class Grid:
    """What to try in place of the base recipe's choices."""

    penalties: Sequence[Penalties]  # for fits of one round
    thresholds: Sequence[float] | None  # None for multiples of the t that the data choose
    refits: Sequence[Refit]  # for fits of two rounds, on the untuned first


def tune(
    runner: Runner, sharding: Sharding, base: Recipe, grid: Grid, solver: str = "auto"
) -> tuple[FirstRound, Fit]:
    """Three passes: the first round and the second, each on every fold, then the scores."""
    untuned, folds = replace(base, refit=None), range(sharding.folds)
    recipes = _one_round_recipes(untuned, grid)
    first = first_round(runner, sharding, [untuned, *recipes], solver)
    _check_folds(first)
    recipes += _two_round_recipes(base, grid, len(first.total.variances))
    try:
        fits = finish(runner, first, [*recipes, untuned])
    except UnusableShards as cause:
        raise ValueError(f"With a fold held out: {cause}") from None
    untuned_fits = {fold: fold_fits.pop() for fold, fold_fits in fits.items()}

    excluded = [first.excluded(fold, fits[fold][0]) for fold in folds]
    rules = [[fit.rule for fit in fits[fold]] for fold in folds]
    ((_, sums),) = runner.run(ScorePass(first.sharding, excluded, rules, len(first.total.rows)))
    sizes = np.array([[len(rule.features) for rule in fold_rules] for fold_rules in rules])
    best, error, losses = validate(sums, sizes, _neighbours(recipes), int(first.total.rows.sum()))
    errors, brier_scores = sums[:, 1:3].sum(axis=0) / sums[:, 0].sum(axis=0)
    table = [
        {
            **_as_params(fit),
            "features": len(fit.rule.features),
            "error": float(errors[at]),
            "brier": float(brier_scores[at]),
            "loss": float(losses[at]),
            "chosen": at == best,
        }
        for at, fit in enumerate(fits[None])
    ]
    fit = fits[None][best]
    chosen = {name: value for name, value in _as_params(fit).items() if value is not None}
    tuning = {"error": error, "chosen": chosen, "table": table}
    return first, replace(fit, untuned=untuned_fits[None].consensus, tuning=tuning)


def _one_round_recipes(base: Recipe, grid: Grid) -> list[Recipe]:
    cuts = [base]
    if grid.thresholds:
        cuts = [replace(base, threshold=threshold) for threshold in grid.thresholds]
    elif base.threshold is None and base.fdr is None:
        cuts = [replace(base, threshold_factor=factor) for factor in _THRESHOLD_FACTORS]
    return [replace(cut, penalties=pair) for pair, cut in product(grid.penalties, cuts)]


def _two_round_recipes(base: Recipe, grid: Grid, d: int) -> list[Recipe]:
    refits = grid.refits
    if len({refit.size for refit in refits}) > 1:  # Sizes past d would all be the same fit.
        refits = [replace(refit, size=refit.size and min(refit.size, d)) for refit in refits]
    return [replace(base, refit=refit) for refit in dict.fromkeys(refits)]


def _neighbours(recipes: list[Recipe]) -> np.ndarray:
    """Each recipe between those that differ from it only by the next size down and up."""
    families: dict[Any, list[int]] = {}
    for at, recipe in enumerate(recipes):
        family = replace(recipe.refit, size=None) if recipe.refit else at
        families.setdefault(family, []).append(at)
    neighbours = np.zeros((len(recipes), 3), dtype=int)
    for members in families.values():
        neighbours[members] = sliding_window_view(np.pad(members, 1, mode="edge"), 3)
    return neighbours


def _check_folds(first: FirstRound) -> None:
    for fold in range(first.sharding.folds):
        if not any(estimate.directions for estimate in first.estimates.get(fold, [])):
            raise ValueError(
                "With a fold held out, no shard has two classes. Cross-validation needs more rows "
                "of each class in a shard: use fewer shards, or DistributedSparseLDA."
            )


def _as_params(fit: Fit) -> dict[str, Any]:
    """The estimator's Params that would give this fit."""
    dantzig, clime, refit = fit.recipe.penalties.dantzig, fit.recipe.penalties.clime, fit.refit
    return {
        "regScale": None if dantzig.absolute else dantzig.value,
        "precisionRegScale": None if not clime or clime.absolute else clime.value,
        "hardThreshold": fit.recipe.threshold if refit else fit.threshold,
        "refine": refit is not None,
        "refineSize": (refit and refit.size) or None,
        "refineRidge": refit and refit.ridge,
        "refinePrune": refit and refit.prune,
    }
