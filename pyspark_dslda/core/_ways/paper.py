"""Algorithm 1 of Tian and Gu, "Communication-efficient Distributed Sparse Linear Discriminant
Analysis". Equation numbers are theirs. `solve_shard` is a worker's half, and `fit_paper` the whole.
"""

from collections.abc import Sequence

import numpy as np

from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.aggregate import hard_threshold
from pyspark_dslda.core._algorithm.drift import with_drift
from pyspark_dslda.core._algorithm.inference import default_threshold, significant_part
from pyspark_dslda.core._algorithm.local import Direction, Penalties, by_class, contrasts
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import ShardPrograms
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._moments.products import whole
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import first_round
from pyspark_dslda.core._ways.result import Fit


def fit_paper(view: View, settings: RoundSettings) -> Fit:
    # 1. Each of the m shards sends its debiased estimate β̃.
    shards = first_round(view, solve_shard, [settings])

    # 2. The driver averages them, and zeroes the entries up to t: (3.5).
    average, threshold = shards.average(settings), settings.threshold
    if settings.fdr:
        coefficients = significant_part(average, settings.fdr)
    else:
        if threshold is None:
            threshold = settings.threshold_factor * default_threshold(average, settings.standardize)
        coefficients = hard_threshold(average, threshold, settings.standardize)

    # 3. Fisher's rule, (1.1).
    model = fisher_model(coefficients, average.basis)

    # 4. Beyond the paper: scale the scores so that the probabilities hold on held-out rows, and,
    #    if shards count by their precision, allow for features whose level differs between them.
    if settings.calibrated:
        model = shards.tests(settings).calibrated(model)
    model = with_drift(model, shards.estimates, ~average.excluded, average.basis, average.marginals)
    return Fit.of_round(view, shards, settings, average, threshold, model)


def solve_shard(shard: Shard, grid: Sequence[RoundSettings]) -> dict[Penalties, Direction]:
    """β̃ for each pair of penalties in `grid`, from the shard's means and pooled covariance."""
    marginals, pairs = shard.marginals, dict.fromkeys(each.penalties for each in grid)
    scales = marginals.scales(shard.options.standardize)
    gaps = contrasts(marginals) / scales  # μ: (1, d), or with more classes (K, d)
    shard.sigma = whole(shard.sigma)
    programs = ShardPrograms(shard.sigma, marginals, shard.options)

    # (3.3), CLIME: θⱼ minimises ‖θ‖₁ subject to ‖Σθ − eⱼ‖∞ ≤ λ'.
    thetas = programs.clime({pair.clime for pair in pairs if pair.clime})
    # (3.1), the Dantzig selector: β̂ minimises ‖β‖₁ subject to ‖Σβ − μ‖∞ ≤ λ.
    betas = programs.dantzig(gaps, {pair.dantzig for pair in pairs})

    directions = {}
    for pair in pairs:
        beta = betas[pair.dantzig]
        theta = thetas[pair.clime] if pair.clime else programs.no_precision()  # for the baselines
        shrunken = beta.x.toarray()
        # (3.4): β̃ = β̂ − Θᵀ(Σβ̂ − μ).
        debiased = shrunken - (theta.x @ (programs.fitted(beta) - gaps).T).T
        directions[pair] = Direction(
            coefficients=by_class(debiased / scales, marginals),
            precisions=marginals.varies * theta.quadratic / scales**2,
            separation=by_class(shrunken / scales, marginals) @ marginals.offsets.T,
            lams=(beta.lam, theta.lam),
            raised=programs.raised(pair.dantzig, beta) or programs.raised(pair.clime, theta),
            # A constant feature's program has no solution, and needs none.
            relaxed=int(np.sum(~beta.solved) + np.sum(~theta.solved & marginals.varies)),
            held_out=shard.test(beta.lam, theta.x, debiased),
            solver=programs.solver,
            ridge_loss=None if any(each.adaptive for each in grid) else shard.ridge_loss(),
        )
    return directions
