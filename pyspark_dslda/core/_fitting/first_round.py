"""The first round: run its pass, and deal the rows again if the shards will not do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._algorithm.recipe import Recipe, way_of
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._fitting.estimate_pass import EstimatePass, Fold
from pyspark_dslda.core._fitting.runner import Census
from pyspark_dslda.core._fitting.sharding import (
    SITE,
    Sharding,
    are_alike,
    has_few_patterns,
    has_many_copies,
    shard_count,
)
from pyspark_dslda.core._fitting.spool import Spool
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.selection import Selection


@dataclass
class FirstRound:
    """What the shards sent."""

    sharding: Sharding
    census: Census
    estimates: dict[Fold, Spool]  # of `LocalEstimate`s, by shard
    total: Marginals
    selections: dict[Recipe, Selection]  # those that one shard of all the rows has made
    scans: int = 1

    @property
    def is_one_shard(self) -> bool:
        return len(self.estimates[None]) == 1 and not self.sharding.by_site

    def excluded(self, fold: Fold, fit: Fit) -> frozenset[str]:
        return frozenset(compress(self.estimates[fold].names, fit.consensus.excluded))


def first_round(view: View, recipes: Sequence[Recipe], solver: str) -> FirstRound:
    """One pass; another only if that one shows that the shards were badly dealt."""
    first = _gather(view, recipes, solver)
    if view.without is not None:  # A fold keeps the shards of the fit on all rows.
        return first
    while (better := _better_sharding(first)) != first.sharding:
        first = replace(
            _gather(replace(view, sharding=better), recipes, solver), scans=first.scans + 1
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


def _gather(view: View, recipes: Sequence[Recipe], solver: str) -> FirstRound:
    sharding, paths = view.sharding, []
    # After screening the path ranks all the features, and in tuning it needs sums by fold.
    if not (sharding.by_site or sharding.is_random) and view.features is None:
        paths = [each for each in recipes if way_of(each, one_shard=True) == "path"]
    is_pilot = view.features is not None and not sharding.keeps_rows_home
    is_pilot &= any(recipe.refine != "no" for recipe in recipes)
    options = ShardOptions(recipes[0].standardize, solver, is_pilot=is_pilot)
    job = EstimatePass(sharding, recipes, options, paths)
    estimates: dict[Fold, Spool] = {}
    selections = {}
    for key, result in view.run(job):
        if isinstance(result, dict):
            selections = result
        else:
            estimates.setdefault(result[0], Spool()).put(key.removeprefix(SITE), result[1])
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
    return FirstRound(sharding, census, estimates, total, selections)
