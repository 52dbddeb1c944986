"""The driver's side: pick among the shards' alternatives, and calibrate the rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

from pyspark_dslda.core._adaptive.copies import with_copies
from pyspark_dslda.core._adaptive.pooled_tests import PooledTests
from pyspark_dslda.core._adaptive.shard import CLOSED_FORMS, PROGRAMS
from pyspark_dslda.core._algorithm.aggregate import (
    Consensus,
    aggregate,
    effect_sizes,
)
from pyspark_dslda.core._algorithm.drift import with_drift
from pyspark_dslda.core._algorithm.driver import Fit, global_estimate
from pyspark_dslda.core._algorithm.inference import least_threshold
from pyspark_dslda.core._algorithm.local import LocalEstimate, Penalties
from pyspark_dslda.core._algorithm.recipe import Recipe

# The programs are an alternative if this share of the rows solved them. With fewer, their average
# is mostly that of the closed forms which stood in for them.
_MIN_SOLVED = 0.75
# A closed form must win by this over √N. Near a tie the programs' coefficients are the more exact.
_PAPER_MARGIN = 5.0


class Chooser:
    """Makes a fit of one round for any recipe. Recipes share their averages."""

    def __init__(self, estimates: Sequence[LocalEstimate]) -> None:
        self._estimates = estimates
        self._average: Callable[[Penalties, bool, bool], Consensus]
        self._average = cache(partial(aggregate, estimates))
        self._tests = cache(self._pool)
        self._best = cache(self._choose)

    def fit(self, recipe: Recipe) -> Fit:
        """Average, threshold, calibrate, and allow for drift between the shards."""
        actual, how = recipe, (recipe.robust, recipe.weighted)
        if recipe.adaptive:
            actual = replace(recipe, penalties=self._best(*how))
        fit = self._uncalibrated(actual)
        if recipe.adaptive and recipe.threshold is None:
            fit.rule = with_copies(fit, self._estimates)
        if recipe.calibrated and (tests := self._tests(actual.penalties, *how)).shards:
            fit.rule = tests.calibrated(fit.rule, recipe.priors)
        mean = fit.consensus
        fit.rule = with_drift(fit.rule, self._estimates, ~mean.excluded, mean.basis, mean.marginals)
        return replace(fit, recipe=recipe)

    def _uncalibrated(self, recipe: Recipe) -> Fit:
        if recipe.threshold is None and recipe.penalties.ridge_factor:
            key = recipe.penalties, recipe.robust, recipe.weighted
            usual, consensus = self._tests(*key).threshold, self._average(*key)
            total = consensus.basis
            least = least_threshold(
                effect_sizes(consensus.coefficients, total) * total.scales(), total
            )
            recipe = replace(recipe, threshold=max(recipe.threshold_factor * usual, least))
        return global_estimate(self._average, recipe)

    def _pool(self, penalties: Penalties, robust: bool, weighted: bool) -> PooledTests:
        return PooledTests(self._estimates, self._average(penalties, robust, weighted))

    def _choose(self, robust: bool, weighted: bool) -> Penalties:
        """The alternative whose average has the least predicted log loss."""
        solved, losses = self._tests(PROGRAMS, robust, weighted).solved, {}
        rows = self._average(PROGRAMS, robust, weighted).marginals.size
        for penalties in (PROGRAMS, *CLOSED_FORMS[: len(self._estimates)]):
            tests = self._tests(penalties, robust, weighted)
            if not tests.shards or (penalties.ridge_factor and tests.solved > 0.5):
                return PROGRAMS  # The shards were too small or too large for the closed form.
            if penalties.ridge_factor or solved >= _MIN_SOLVED:
                rule = self._uncalibrated(Recipe(penalties, robust=robust, weighted=weighted)).rule
                margin = (
                    0 if penalties.ridge_factor else _PAPER_MARGIN / math.sqrt(max(rows, 10_000))
                )
                losses[penalties] = tests.log_loss(rule) - margin
        return min(losses, key=losses.__getitem__)
