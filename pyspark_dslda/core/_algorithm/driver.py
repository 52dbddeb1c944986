"""Algorithm 1, the driver's half: from the shards' estimates to a classifier."""

from collections.abc import Callable
from dataclasses import dataclass

from pyspark_dslda.core._algorithm.aggregate import Consensus, hard_threshold
from pyspark_dslda.core._algorithm.inference import default_threshold, discoveries, p_values
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.rule import Rule, fisher_rule


@dataclass
class Fit:
    """What one round makes of a recipe."""

    recipe: Recipe
    consensus: Consensus
    threshold: float | None  # t; None where `fdr` selected the features
    rule: Rule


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
