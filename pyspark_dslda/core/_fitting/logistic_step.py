"""The logistic step of a fit: where it starts from, and how hard it is pulled back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.logistic_solver import minimize_log_loss
from pyspark_dslda.core._fitting.outcome import LogisticStep, Outcome
from pyspark_dslda.core._path.choice import LOSS, WEIGHT, without_luck
from pyspark_dslda.core._path.folds import Pool


def with_logistic_step(outcome: Outcome, fold_rules: Sequence[Rule] = ()) -> Outcome:
    """If the recipe asks for it. `fold_rules`, on whole rows, choose among its pulls."""
    recipe, rule = outcome.fit.recipe, outcome.rule
    if not recipe.pulls or not len(rule.features):
        return outcome
    starts = [replace(rule, features=outcome.columns[rule.features]), *fold_rules]
    if outcome.selection and outcome.selection.moments:
        features, pool = outcome.selection.moments
    else:  # One round leaves the correlations unknown, and so the step takes more scans.
        features = np.intersect1d(outcome.columns, np.hstack([each.features for each in starts]))
        marginals = outcome.marginals.columns(outcome.columns.searchsorted(features))
        pool = Pool(marginals, np.diag(marginals.scales() ** 2))

    # The likelihood is that of the rows as they came, so any priors come off for the step.
    shares, priors = pool.marginals.shares, np.zeros(len(rule.intercepts))
    if recipe.priors:
        present = pool.marginals.classes
        priors[present] = np.log(
            np.divide(recipe.priors, sum(recipe.priors))[present] / shares[present]
        )
    for at, start in enumerate(starts):
        known = np.isin(start.features, features)
        shift = 0 if at and outcome.selection else priors  # The path's folds have none.
        places = features.searchsorted(start.features[known])
        starts[at] = Rule(places, start.coefficients[:, known], start.intercepts - shift)
    view = replace(outcome.view, sharding=outcome.first.sharding, max_width=np.inf)
    pulls = recipe.pulls if fold_rules else recipe.pulls[:1]
    excluded = outcome.first.excluded(None, outcome.fit)
    refit = minimize_log_loss(
        view.narrowed(features), pool, starts, pulls, excluded, recipe.is_pull_set
    )

    def best_pull(sums: np.ndarray) -> int:
        """Each weaker pull must raise the held-out log likelihood by 1, as in Akaike's rule."""
        losses = sums[:, LOSS].sum(axis=0) / sums[:, WEIGHT].sum(axis=0)
        return int(np.argmin(losses + np.argsort(np.argsort(pulls)[::-1]) / pool.marginals.size))

    best, sums = 0, outcome.fold_sums
    if fold_rules:
        tested = refit.sums[refit.sums[:, WEIGHT, 0] > 0]
        best, sums = best_pull(tested), without_luck(tested, best_pull)
    moved = Rule(
        rule.features, refit.rules[best].coefficients, refit.rules[best].intercepts + priors
    )
    step = LogisticStep(pulls[best], refit.scans, refit.converged, start=rule)
    return replace(outcome, rule=moved, logistic=step, fold_sums=sums)
