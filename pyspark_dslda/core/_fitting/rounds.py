"""The first round, and a second where a recipe asks for one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._adaptive.logistic import FEW_ROWS
from pyspark_dslda.core._adaptive.second_round import refit_all
from pyspark_dslda.core._algorithm.driver import Fit, Recipe
from pyspark_dslda.core._algorithm.refine import Refit, rank_features
from pyspark_dslda.core._algorithm.rule import fisher_rule
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._fitting import passes
from pyspark_dslda.core._fitting.passes import EstimatePass, Fold, RefitPass, Shortlist
from pyspark_dslda.core._fitting.runner import Census, Records
from pyspark_dslda.core._fitting.sharding import (
    Sharding,
    are_alike,
    has_few_patterns,
    has_many_copies,
    shard_count,
)
from pyspark_dslda.core._fitting.spool import Spool
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments

_ADAPTIVE_CANDIDATES = 2000


@dataclass
class FirstRound:
    """What the shards sent."""

    sharding: Sharding
    census: Census
    estimates: dict[Fold, Spool]  # of `LocalEstimate`s, by shard
    total: Marginals
    scans: int = 1

    def excluded(self, fold: Fold, fit: Fit) -> frozenset[str]:
        return frozenset(compress(self.estimates[fold].names, fit.consensus.excluded))


def first_round(view: View, recipes: Sequence[Recipe], solver: str) -> FirstRound:
    """One pass; another only if that one shows that the shards were badly dealt."""
    options = ShardOptions(recipes[0].standardize, solver)
    first = _gather(view, EstimatePass(view.sharding, recipes, options))
    if view.without is not None:  # A fold keeps the shards of the fit on all rows.
        return first
    while (better := _better_sharding(first)) != first.sharding:
        first = replace(
            _gather(replace(view, sharding=better), EstimatePass(better, recipes, options)),
            scans=first.scans + 1,
        )
    assert view.runner
    seen = len(first.total.rows)
    for recipe in recipes:
        if recipe.priors and len(recipe.priors) not in (seen, max(seen, view.runner.classes)):
            raise ValueError(
                f"priors has {len(recipe.priors)} values, but the data has "
                f"{max(seen, view.runner.classes)} classes. Give one for each class."
            )
    return first


def _better_sharding(first: FirstRound) -> Sharding:
    sharding = first.sharding
    if has_many_copies(first.census):
        sharding = replace(
            sharding,
            shards_by_copy=(sharding.count or 1) > 1,
            folds_by_copy=sharding.folds > 1 and has_few_patterns(first.census),
        )
    shards = (estimate.marginals for estimate in first.estimates[None])
    if sharding.in_place and not are_alike(shards, first.total):
        sharding = replace(sharding, count=shard_count(first.total))
    return sharding


def _gather(view: View, job: EstimatePass) -> FirstRound:
    estimates: dict[Fold, Spool] = {}
    for key, (fold, estimate) in view.run(job):
        estimates.setdefault(fold, Spool()).put(key.removeprefix(passes.SITE), estimate)
    census = view.scans[-1]
    if not estimates:
        skipped = f" ({census.skipped} were invalid, and skipped)" if census.skipped else ""
        raise ValueError(f"There are no rows to fit{skipped}. Check the input and its filters.")
    for spool in estimates.values():  # Numbers first and by value, then names.
        spool.names.sort(key=lambda name: (len(name) if name.isdigit() else 2**31, name))
    total = Marginals.total(estimate.marginals for estimate in estimates[None])
    if len(total.classes) < 2:
        raise ValueError(
            f"Every row has label {total.classes[0]}, and a classifier needs at least two "
            "classes. Check labelCol, any weights of 0, and the input's filters."
        )
    return FirstRound(job.sharding, census, estimates, total)


def finish(view: View, first: FirstRound, recipes: Sequence[Recipe]) -> dict[Fold, list[Fit]]:
    """Every recipe on every fold. All their second rounds share one pass."""
    fits: dict[Fold, list[Fit]] = {}
    for fold, estimates in first.estimates.items():
        fits[fold] = list(map(Chooser(estimates).fit, recipes))
    _second_round(view, first, fits)
    return fits


def _second_round(view: View, first: FirstRound, fits: dict[Fold, list[Fit]]) -> None:
    """Replace the rule of each fit whose recipe has a refit."""
    shortlists: dict[tuple[Fold, Recipe], Shortlist] = {}
    waiting = []
    for fold, fit in ((held_out, each) for held_out in fits for each in fits[held_out]):
        if fit.recipe.refit is None:
            continue
        fit.refit, features = _candidates(fit, fit.recipe.refit)
        if len(features):
            # Recipes that differ only in the refit rank the features alike, so one list serves.
            key = fold, replace(fit.recipe, refit=None)
            fresh = Shortlist(fold, first.excluded(fold, fit), features, set())
            shortlist = shortlists.setdefault(key, fresh)
            shortlist.features = max(shortlist.features, features, key=len)
            shortlist.refits.add(fit.refit)
            waiting.append((fit, shortlist, str(list(shortlists).index(key))))
    if not waiting:
        return
    job = RefitPass(first.sharding, list(shortlists.values()), len(first.total.variances))
    results = replace(view, sharding=first.sharding).run(job)
    answers = dict(_refit_here(job, results) if first.sharding.keeps_rows_home else results)
    for fit, shortlist, number in waiting:
        coefficients = np.zeros_like(fit.consensus.coefficients)
        coefficients[:, shortlist.features], shifts = answers[number][fit.refit]
        fit.rule = fisher_rule(coefficients, fit.consensus.marginals, fit.recipe.priors)
        fit.rule.intercepts += shifts


def _refit_here(job: RefitPass, parts: Records) -> Records:
    totals = [Moments(len(shortlist.features)) for shortlist in job.shortlists]
    for key, moments in parts:
        totals[int(key)].add(moments)
    for number, (shortlist, moments) in enumerate(zip(job.shortlists, totals, strict=True)):
        yield str(number), refit_all(moments, shortlist.refits, job.d)


def _candidates(fit: Fit, refit: Refit) -> tuple[Refit, np.ndarray]:
    kept, refit = fit.rule.features, replace(refit, calibrated=fit.recipe.calibrated)
    if fit.recipe.fdr is not None:  # Any further selection would void the false discovery rate.
        return replace(refit, size=len(kept), prune=False), kept
    ranked = rank_features(fit.consensus)
    if fit.recipe.threshold:
        ranked = ranked[np.isin(ranked, kept)]
    # Pruning by (3.1) needs many rows, and the same assumptions as the first round's programs.
    unfit = fit.consensus.penalties.ridge_factor or fit.consensus.marginals.size < FEW_ROWS
    if unfit and fit.recipe.adaptive and refit == Refit(calibrated=True):
        if len(fit.consensus.used) == 1:
            return refit, kept[:0]  # The first round has had the exact moments already.
        return replace(refit, adaptive=True), ranked[:_ADAPTIVE_CANDIDATES]
    refit = refit.sized(len(kept))
    return refit, ranked[: refit.size]
