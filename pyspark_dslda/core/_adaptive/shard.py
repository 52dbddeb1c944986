"""What a shard sends: Algorithm 1 as asked, and where the data are to choose, its alternatives."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._adaptive import proxy
from pyspark_dslda.core._adaptive.closed_form import ClosedForm
from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._algorithm.local import (
    DEFAULT_PENALTIES,
    Direction,
    HeldOut,
    LocalEstimate,
    Penalties,
    local_estimate,
)
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.shard_programs import Penalty, ShardOptions
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import Covariance, whole
from pyspark_dslda.core._moments.sample import RowSample

_ZERO = Penalty(0.0, absolute=True)
# The keys of a shard's alternatives. Each shard picks its own penalties for the programs.
PROGRAMS = replace(DEFAULT_PENALTIES, by_shard=True)
# The ridge that suits one shard, and a lighter one: averaging removes noise, but not bias.
CLOSED_FORMS = (
    Penalties(_ZERO, _ZERO, ridge_factor=1.0),
    Penalties(_ZERO, _ZERO, ridge_factor=0.125),
)

_CHEAP_RANK, _MAX_RANK = 3000, 8000  # An eigendecomposition takes seconds, and then minutes.
_TESTED_ENTRIES, _LEAST_TESTED = 800_000, 800  # The folds cost d · rows², and more adds little.
_DIAGONAL_LAM = 0.5  # From this λ' on, CLIME's Θ is diagonal whatever Σ is.
_AVERAGED_LAM = 0.25  # Without this cap, 100 shards of the paper's simulation lose twice as much.
_PROBED_COLUMNS = 8  # of Θ; they take milliseconds, and tell a sparse Θ from a dense one
# With more entries in a column of Θ, or in β̂, the programs take seconds and seldom win.
_SPARSE_COLUMN, _CHEAP_SUPPORT = 15, 80
# The programs run unless their stand-in loses by this many standard errors, which is no chance.
_BENEFIT_OF_DOUBT = 3.0


def shard_estimate(
    sigma: Covariance,
    marginals: Marginals,
    sample: RowSample | None,
    recipes: Sequence[Recipe],
    options: ShardOptions,
) -> LocalEstimate:
    """All that these recipes need of a shard. `sigma` is that of x / scales, as `options` say."""
    estimate = LocalEstimate(marginals)
    if len(marginals.classes) > 1:
        tested = any(recipe.calibrated for recipe in recipes)
        estimate = _estimate(sigma, marginals, sample if tested else None, recipes, options)
    if sample:
        estimate.kurtosis = sample.kurtosis(marginals.means, marginals.scales())
    return estimate


def _estimate(
    sigma: Covariance,
    marginals: Marginals,
    sample: RowSample | None,
    recipes: Sequence[Recipe],
    options: ShardOptions,
) -> LocalEstimate:
    """A direction for each recipe's penalties, with a held-out test if it is to be calibrated.

    An adaptive recipe gets one under `PROGRAMS` and under each of `CLOSED_FORMS`. Where one of
    those is not worth computing, another stands in for it.
    """
    grid = list(dict.fromkeys(each.penalties for each in recipes if not each.adaptive))
    tested = {each.penalties for each in recipes if each.calibrated and not each.adaptive}
    default = next((each.penalties for each in recipes if each.adaptive), None)
    if sample and marginals.rows.sum() > len(sigma):  # With fewer rows, they stand for Σ too.
        sample = sample.trimmed(max(_LEAST_TESTED, _TESTED_ENTRIES // len(sigma)))
    folds = ShardFolds(marginals, sample) if sample and can_hold_out(marginals) else None

    directions: dict[Penalties, Direction] = {}
    programs, own = list(grid), default and _own_penalties(default, marginals, options.alone)
    if own:
        worth_solving = True
        if folds and sample:
            directions, worth_solving = _closed_forms(sigma, folds, sample.complete, options, own)
        programs += [own] if worth_solving else []

    def test(penalties: Penalties, *result: Any) -> HeldOut | None:
        wanted = penalties in tested or penalties == own
        return _assess(sigma, folds, *result) if folds and wanted else None

    solved = {}
    if programs:
        sigma = whole(sigma)
        solved = local_estimate(sigma, marginals, programs, options, test)
    if default and own:
        fallback = directions.get(CLOSED_FORMS[0]) or solved[own]
        directions[PROGRAMS] = solved[own] if worth_solving else fallback
        directions = dict.fromkeys(CLOSED_FORMS, fallback) | directions
    directions |= {penalties: solved[penalties] for penalties in grid}
    return LocalEstimate(marginals, directions, folds.sketch() if folds else None)


def _own_penalties(default: Penalties, marginals: Marginals, alone: bool) -> Penalties:
    """Averaging does not remove the bias that a large λ' leaves, so it is capped among shards."""
    assert default.clime
    lam = default.clime.at(len(marginals.variances), marginals.size)
    if alone or not _AVERAGED_LAM < lam < _DIAGONAL_LAM:
        return default
    return replace(default, clime=Penalty(_AVERAGED_LAM, absolute=True, may_rise=True))


def _closed_forms(
    sigma: Covariance, folds: ShardFolds, complete: bool, options: ShardOptions, default: Penalties
) -> tuple[dict[Penalties, Direction], bool]:
    """The closed forms, and whether the linear programs could do better."""
    assert default.clime
    marginals, d, alone = folds.marginals, len(sigma), options.alone
    lam = default.clime.at(d, marginals.size)
    varying = np.flatnonzero(marginals.varies)
    probe = varying[np.linspace(0, len(varying) - 1, min(len(varying), _PROBED_COLUMNS), dtype=int)]
    from_rows = complete and len(folds.residuals) < d
    rank = len(folds.residuals) if from_rows else d
    # The paper assumes that Θ is sparse. From λ' = 1/2 on it is diagonal, whatever Σ is.
    column = 1.0 if lam >= _DIAGONAL_LAM else proxy.clime_support(sigma, probe, lam)
    sparse_precision = column <= _SPARSE_COLUMN
    if rank > (_CHEAP_RANK if sparse_precision else _MAX_RANK):
        return {}, True

    path = ClosedForm(sigma, folds, from_rows)
    ridge = path.best_ridge(searches=not options.is_pilot)
    first = path.direction(ridge)
    if path.is_tall or options.is_pilot:
        return {CLOSED_FORMS[0]: first}, False
    directions = {
        each: path.direction(each.ridge_factor * ridge) for each in CLOSED_FORMS[1:] if not alone
    }
    directions[CLOSED_FORMS[0]] = first
    if not sparse_precision:
        return directions, False
    assert first.held_out
    betas, _, is_sparse = proxy.fold_lassos(sigma, folds, _sparse_lam(folds))
    lasso, closed = folds.losses(betas[1:]), path.losses(ridge, first.held_out.threshold)
    # Averaging may yet make the programs the better, but not if Θ is diagonal. There, and where
    # they would be slow, they have to win on this shard alone.
    slow = np.count_nonzero(betas[0]) > _CHEAP_SUPPORT or (alone and column > _SPARSE_COLUMN / 2)
    allowed = -1 if slow or lam >= _DIAGONAL_LAM else _BENEFIT_OF_DOUBT
    return directions, is_sparse and (lasso - closed).sum() <= allowed * folds.standard_error(
        lasso, closed
    )


def _sparse_lam(folds: ShardFolds) -> float:
    """A λ that few of the gaps between class means reach by chance."""
    variance = 2 * np.mean(folds.marginals.mean_variances)
    return 0.7 * math.sqrt(2 * math.log(len(folds.marginals.variances)) * variance)


def _assess(
    sigma: Covariance,
    folds: ShardFolds,
    lam: float,
    theta: sparse.csr_matrix,
    debiased: np.ndarray,
) -> HeldOut:
    """A fold's β̃ is the shard's, moved as the debiased lasso moves when the fold is left out.

    Moving only μ would hide the overfit of grouped rows, and give them five times the log loss.
    """
    # A dense lasso converges slowly, and on few rows may have no solution.
    betas, residuals, _ = proxy.fold_lassos(sigma, folds, max(lam, 0.85 * _sparse_lam(folds)))
    betas += (theta @ residuals.reshape(-1, len(sigma)).T).T.reshape(betas.shape)
    # Guess the driver's threshold. Most coefficients are noise, so their median gives its size.
    sizes = folds.sizes(debiased)[folds.marginals.varies]
    noise = math.sqrt(2 * np.mean(folds.marginals.mean_variances))
    level = min(np.median(sizes) * 1.5, 2 * noise) * math.sqrt(1.2 * math.log(len(sigma)))
    return folds.assess(
        sigma, debiased, debiased + betas[1:] - betas[0], min(level, sizes.max() / 2)
    )
