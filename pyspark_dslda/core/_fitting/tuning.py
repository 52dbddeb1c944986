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
from pyspark_dslda.core._fitting.fit import Outcome, fit_view, narrow_only
from pyspark_dslda.core._fitting.passes import Fold, ScorePass
from pyspark_dslda.core._fitting.rounds import FirstRound
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.screening import Screening, screen
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.validation import best_slopes, validate
from pyspark_dslda.core._fitting.view import TooWide, View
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
    runner: Runner,
    sharding: Sharding,
    base: Recipe,
    grid: Grid,
    solver: str = "auto",
    screen_size: int | None = None,
) -> Outcome:
    """The chosen fit. Each transform takes three passes: both rounds, then the scores."""
    view = View(runner, sharding)
    try:
        trials = _try_transforms(narrow_only(view, screen_size), base, grid, solver, {})
    except TooWide as wide:
        screenings: dict[Fold, Screening] = {}
        view = replace(view, sharding=replace(sharding, share_folds=False))
        for fold in (None, *sharding.held_out):  # Each fold screens without its held-out rows.
            pilot = replace(base, refit=None, transform="none")
            means = wide.sums if fold is None else None
            screenings[fold] = screen(
                replace(view, without=fold), [pilot], solver, screen_size, means
            )
            view = replace(view, sharding=screenings[None].first.sharding)
        trials = _try_transforms(view, base, grid, solver, screenings)
    fits = [fit for trial in trials for fit in trial.fits]
    sums = np.concatenate([trial.sums for trial in trials], axis=2)
    sizes = np.concatenate([trial.sizes for trial in trials], axis=1)
    recipes, rows = [fit.recipe for fit in fits], int(trials[0].outcome.first.total.rows.sum())
    steady = (base, replace(base, refit=base.refit or Refit()))
    defaults = np.array([replace(each, transform=base.transform) in steady for each in recipes])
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
    outcome = trials[best // len(trials[0].fits)].outcome
    return replace(outcome, fits={None: [replace(fit, rule=rule, tuning=tuning)]})


@dataclass
class _Trial:
    """A grid under one transform: its fits on all rows, and each fold's scores and sizes."""

    outcome: Outcome
    fits: list[Fit]
    sums: np.ndarray
    sizes: np.ndarray


def _try_transforms(
    view: View, base: Recipe, grid: Grid, solver: str, screenings: dict[Fold, Screening]
) -> list[_Trial]:
    trials = []
    for kind in TRANSFORMS if base.transform == "auto" else [base.transform]:
        # Folds share their sums, unless each has features or quantiles of its own.
        sharding = replace(view.sharding, share_folds=kind != "normal" and not screenings)
        view = replace(view, sharding=sharding)
        trials.append(_try(view, replace(base, transform=kind), grid, solver, screenings))
        view = replace(view, sharding=trials[-1].outcome.first.sharding)  # the same folds for all
    return trials


def _try(
    view: View, base: Recipe, grid: Grid, solver: str, screenings: dict[Fold, Screening]
) -> _Trial:
    untuned, folds = replace(base, refit=None), view.sharding.held_out
    recipes = [untuned, *_one_round_recipes(untuned, grid)]

    def refits(first: FirstRound) -> list[Recipe]:
        _check_folds(first, folds if first.sharding.share_folds else range(0))
        return _two_round_recipes(base, grid, first.total)

    try:
        whole = fit_view(view, recipes, solver, screenings.get(None), more_recipes=refits)
        first, fits, excluded = whole.first, whole.fits, []
        for fold in folds:
            if first.sharding.share_folds:
                excluded.append(first.excluded(fold, fits[fold][0]))
                continue
            part = replace(view, sharding=first.sharding, without=fold)
            own = fit_view(
                part, recipes, solver, screenings.get(fold), False, lambda _: refits(first)
            )
            fits[fold] = own.fits[None]
            excluded.append(own.first.excluded(None, fits[fold][0]))
    except UnusableShards as cause:
        raise ValueError(f"With a fold held out: {cause}") from None

    rules = [[fit.rule for fit in fits[fold][1:]] for fold in folds]
    kept = [screenings[fold].features if screenings else None for fold in folds]
    transforms = [fits[fold][0].transform for fold in folds]
    ((_, sums),) = view.run(
        ScorePass(first.sharding, excluded, rules, kept, transforms, len(first.total.rows))
    )
    if not sums[:, 0].all() and first.sharding.own_folds:
        raise ValueError(f"foldCol has no rows in fold {sums[:, 0, 0].argmin()}. Lower numFolds.")
    sizes = np.array([[len(rule.features) for rule in fold_rules] for fold_rules in rules])
    tried = [replace(fit, untuned=fits[None][0].consensus) for fit in fits[None][1:]]
    return _Trial(whole, tried, sums, sizes)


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
