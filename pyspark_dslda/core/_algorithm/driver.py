"""Algorithm 1, the driver's half: from the shards' estimates to a classifier."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import Consensus, hard_threshold
from pyspark_dslda.core._algorithm.inference import default_threshold, discoveries, p_values
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.refine import Refit
from pyspark_dslda.core._algorithm.rule import IMPOSSIBLE, Rule, fisher_rule
from pyspark_dslda.core._moments.transform import Transform


@dataclass(frozen=True)
class Recipe:
    """One classifier to build. With no `threshold` or `fdr`, the data choose t."""

    penalties: Penalties
    standardize: bool = True
    robust: bool = False
    priors: tuple[float, ...] | None = None
    threshold: float | None = None
    threshold_factor: float = 1.0  # times the t that the data choose
    fdr: float | None = None
    refit: Refit | None = None  # None for one round only
    adaptive: bool = False  # The data may choose a closed form in place of `penalties`.
    calibrated: bool = False
    transform: str = "none"
    weighted: bool = False  # Shards count by their precision, and their drift is allowed for.


@dataclass
class Fit:
    """What a recipe gave."""

    recipe: Recipe
    consensus: Consensus
    threshold: float | None
    rule: Rule
    refit: Refit | None = None  # the recipe's, with its size settled
    transform: Transform = field(default_factory=Transform)
    untuned: Consensus | None = None  # after tuning, the estimate that the error bars describe
    tuning: dict[str, Any] | None = None

    def padded(self, classes: int) -> "Fit":
        """With more classes, which have no rows."""
        rule, extra = self.rule, (0, classes - len(self.rule.intercepts))
        coefficients = np.pad(rule.coefficients, (extra, (0, 0)))
        intercepts = np.pad(rule.intercepts, extra, constant_values=IMPOSSIBLE)
        return replace(
            self,
            consensus=self.consensus.padded(classes),
            untuned=self.untuned and self.untuned.padded(classes),
            rule=Rule(rule.features, coefficients, intercepts),
        )


def global_estimate(average: Callable[[Penalties, bool, bool], Consensus], recipe: Recipe) -> Fit:
    """Algorithm 1 on the driver. `average` is `aggregate` on the shards' estimates."""
    consensus = average(recipe.penalties, recipe.robust, recipe.weighted)  # in (3.5)
    threshold = recipe.threshold
    if recipe.fdr is not None:
        coefficients = consensus.coefficients * discoveries(p_values(consensus), recipe.fdr)
    else:
        if threshold is None:
            threshold = recipe.threshold_factor * default_threshold(consensus, recipe.standardize)
        coefficients = hard_threshold(consensus, threshold, recipe.standardize)  # (3.5)
    rule = fisher_rule(coefficients, consensus.basis, recipe.priors)  # (1.1)
    return Fit(recipe, consensus, threshold, rule)
