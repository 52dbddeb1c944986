"""Algorithm 1 of Tian and Gu, "Communication-efficient Distributed Sparse Linear Discriminant
Analysis". Equation numbers are theirs. `solve_shard` is a worker's half, and `fit_paper` the whole.
"""

from collections.abc import Sequence
from itertools import tee

from pyspark_dslda.core._adaptive.shard import Refits, Shard
from pyspark_dslda.core._algorithm.aggregate import hard_threshold
from pyspark_dslda.core._algorithm.drift import with_drift
from pyspark_dslda.core._algorithm.inference import significant_part
from pyspark_dslda.core._algorithm.local import Direction, Penalties, by_class, contrasts
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import ShardPrograms
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._moments.products import whole
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._solvers.solve import Solutions
from pyspark_dslda.core._ways.choice import best_penalties, own_threshold
from pyspark_dslda.core._ways.first_round import Worker, first_round
from pyspark_dslda.core._ways.result import Fit

# A shard goes on to a lower λ until its held-out loss is this many times its best. The average
# bears more noise than one shard does, so it is sent that last one too.
_PAST_THE_BEST = 1.03


def solve_shard(shard: Shard, grid: Sequence[RoundSettings]) -> dict[Penalties, Direction]:
    """β̃ for each pair of penalties in `grid`, from the shard's means and pooled covariance."""
    shard.sigma, marginals = whole(shard.sigma), shard.marginals
    programs = ShardPrograms(shard.sigma, marginals, shard.options)
    scales = marginals.scales(shard.options.standardize)
    gaps = contrasts(marginals) / scales  # μ: (1, d), or with more classes (K, d)
    pairs = dict.fromkeys(each.penalties for each in grid)
    others = {each.penalties: each.penalties.alternatives() for each in grid if each.chooses}

    # (3.3), CLIME: θⱼ minimises ‖θ‖₁ subject to ‖Σθ − eⱼ‖∞ ≤ λ'.
    climes = {pair.clime for pair in [*pairs, *(own[0] for own in others.values())] if pair.clime}
    thetas = programs.clime(climes, sparse_only=bool(others))
    # (3.1), the Dantzig selector: β̂ minimises ‖β‖₁ subject to ‖Σβ − μ‖∞ ≤ λ.
    betas = programs.dantzig(gaps, {pair.dantzig for pair in pairs})

    def debias(pair: Penalties, beta: Solutions, refits: Refits | None = None) -> Direction:
        theta = thetas[pair.clime] if pair.clime else programs.no_precision()  # for the baselines
        shrunken = beta.x.toarray()
        # (3.4): β̃ = β̂ − Θᵀ(Σβ̂ − μ).
        debiased = shrunken - (theta.x @ (programs.fitted(beta) - gaps).T).T
        return Direction(
            coefficients=by_class(debiased / scales, marginals),
            precisions=marginals.varies * theta.quadratic / scales**2,
            separation=by_class(shrunken / scales, marginals) @ marginals.offsets.T,
            lams=(beta.lam, theta.lam),
            relaxed=int(sum(~beta.solved) + sum(~theta.solved)),
            held_out=shard.test(beta.lam, theta.x, debiased, refits),
            solver=programs.solver,
        )

    directions = {}
    for pair in pairs:
        betas[pair.dantzig], falling = tee(betas[pair.dantzig])  # Pairs may share it.
        if pair not in others or not shard.folds:
            directions[pair] = last = debias(pair, next(falling))
        else:
            losses: list[float] = []
            for other, beta in zip(others[pair], falling, strict=False):
                refits = shard.refits(beta.x.toarray(), programs.ridges(beta))
                directions[other] = last = debias(other, beta, refits)
                if not losses and pair.clime and thetas[pair.clime].lam < last.lams[1]:
                    # With two classes the rough lasso tests the rates best, as it does set ones.
                    directions[pair] = debias(pair, beta, refits if len(gaps) > 1 else None)
                directions.setdefault(pair, last)
                assert last.held_out
                losses.append(last.held_out.loss)
                if losses[-1] > _PAST_THE_BEST * min(losses):
                    break
        for other in others.get(pair, ()):  # The last stands in for those that were not solved.
            directions.setdefault(other, last)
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
        model = shards.tests(best).calibrated(model)
    model = with_drift(model, shards.estimates, ~average.excluded, average.basis, average.marginals)
    return Fit.of_round(view, shards, settings, average, threshold, model)
