"""Algorithm 1 of Tian and Gu, "Communication-efficient Distributed Sparse Linear Discriminant
Analysis". Equation numbers are theirs. `solve_shard` is a worker's half, and `fit_paper` the whole.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, tee

from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.aggregate import hard_threshold
from pyspark_dslda.core._algorithm.drift import with_drift
from pyspark_dslda.core._algorithm.inference import significant_part
from pyspark_dslda.core._algorithm.local import Direction, Penalties, by_class, contrasts
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import DIAGONAL_LAM, Penalty, ShardPrograms
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._moments.products import whole
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._solvers.solve import Solutions
from pyspark_dslda.core._ways.choice import (
    best_penalties,
    is_worth_trying,
    own_threshold,
    until_worse,
)
from pyspark_dslda.core._ways.first_round import Worker, first_round
from pyspark_dslda.core._ways.result import Fit


def solve_shard(shard: Shard, grid: Sequence[RoundSettings]) -> dict[Penalties, Direction]:
    """β̃ for each pair of penalties in `grid`, from the shard's means and pooled covariance."""
    shard.sigma, marginals = whole(shard.sigma), shard.marginals
    scales = marginals.scales(shard.options.standardize)
    mu = contrasts(marginals) / scales  # (1, d), or with more classes (K, d)
    programs = ShardPrograms(shard.sigma, mu, marginals, shard.options)

    @cache
    def debias(beta: Solutions, theta: Solutions) -> Direction:
        shrunken = beta.x.toarray()
        # (3.4): β̃ = β̂ − Θᵀ(Σβ̂ − μ).
        debiased = shrunken - (theta.x @ (programs.fitted(beta) - mu).T).T
        return Direction(
            coefficients=by_class(debiased / scales, marginals),
            precisions=marginals.varies * theta.quadratic / scales**2,
            separation=by_class(shrunken / scales, marginals) @ marginals.offsets.T,
            lams=(beta.lam, theta.lam),
            relaxed=int(sum(~beta.solved) + sum(~theta.solved)),
            held_out=shard.test(shrunken, programs.ridges(beta), theta, debiased),
            solver=programs.solver,
        )

    directions, solved = {}, dict[Penalty, Iterator[Solutions]]()
    for pair, chooses in dict.fromkeys((each.penalties, each.chooses) for each in grid):
        # (3.3), CLIME: θⱼ minimises ‖θ‖₁ subject to ‖Σθ − eⱼ‖∞ ≤ λ'. The baselines have Θ = 0.
        theta = programs.clime(pair.clime, sparse_only=chooses)
        # (3.1), the Dantzig selector: β̂ minimises ‖β‖₁ subject to ‖Σβ − μ‖∞ ≤ λ.
        lam = pair.dantzig
        solved[lam], betas = tee(solved.get(lam) or programs.dantzig(lam))
        directions[pair] = debias(beta := next(betas), theta)
        if not chooses:
            continue
        # Beyond the paper: other values of the unset penalties, for the driver to choose among.
        others, tried = pair.alternatives(), [directions[pair]]
        if is_worth_trying(directions[pair]):
            theta = theta if theta.lam >= DIAGONAL_LAM else programs.clime(others[0].clime, True)
            tried = until_worse(debias(each, theta) for each in chain([beta], betas))
        directions |= dict.fromkeys(others, tried[-1]) | dict(zip(others, tried, strict=False))
    return directions


def fit_paper(view: View, settings: RoundSettings, worker: Worker = solve_shard) -> Fit:
    # 1. Each of the m shards sends its debiased estimate β̃: for a few penalties, if some are unset.
    shards = first_round(view, worker, [settings])
    best = best_penalties(shards, settings)

    # 2. The driver averages them, and zeroes the entries up to t: (3.5).
    average, threshold = shards.average(best), settings.threshold
    if settings.fdr:
        coefficients = significant_part(average, settings.fdr)
    else:
        threshold = own_threshold(shards, best) if threshold is None else threshold
        coefficients = hard_threshold(average, threshold, settings.standardize)

    # 3. Fisher's rule, (1.1).
    model = fisher_model(coefficients, average.basis)

    # 4. Beyond the paper: scale the scores so that the probabilities hold on held-out rows, and,
    #    if shards count by their precision, allow for features whose level differs between them.
    if settings.calibrated:
        model = shards.tests(average).calibrated(model)
    model = with_drift(model, shards.estimates, ~average.excluded, average.basis, average.marginals)
    return Fit.of_round(view, shards, settings, average, threshold, model)
