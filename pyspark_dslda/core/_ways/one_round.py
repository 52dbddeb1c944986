"""One round: Algorithm 1 with more for the data to choose from, λ' = 0 among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._adaptive import proxy
from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.local import (
    CLOSED_FORMS,
    DEFAULT_PENALTIES,
    PROGRAMS,
    Direction,
    Penalties,
)
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import (
    CLIME_RATE,
    DIAGONAL_LAM,
    SPARSE_COLUMN,
    Penalty,
)
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.paper import fit_paper, solve_shard
from pyspark_dslda.core._ways.result import Fit

_CHEAP_RANK, _MAX_RANK = 3000, 8000  # An eigendecomposition takes seconds, and then minutes.
_AVERAGED_LAM = 0.25  # Without this cap, 100 shards of the paper's simulation lose twice as much.
_PROBED_COLUMNS = 8  # of Θ; they take milliseconds, and tell a sparse Θ from a dense one
_CHEAP_SUPPORT = 80  # With more entries in β̂, the programs take seconds and seldom win.
# The programs run unless their stand-in loses by this many standard errors, which is no chance.
_BENEFIT_OF_DOUBT = 3.0


def fit_one_round(view: View, settings: RoundSettings) -> Fit:
    return fit_paper(view, settings, offer_alternatives)


def offer_alternatives(shard: Shard, grid: Sequence[RoundSettings]) -> dict[Penalties, Direction]:
    """A direction under `PROGRAMS` and each of `CLOSED_FORMS`, and for any penalties that are set.

    Where an alternative is not worth computing, another stands in for it.
    """
    fixed = [each for each in grid if not each.adaptive]
    if len(fixed) == len(grid):
        return solve_shard(shard, grid)
    own = RoundSettings(_own_penalties(shard), adaptive=True)
    closed, is_worth_solving = _closed_forms(shard, own.penalties, grid[0].is_pilot)
    programs = solve_shard(shard, [own])[own.penalties] if is_worth_solving else None
    fallback = closed.get(CLOSED_FORMS[0]) or programs
    assert fallback
    offers = dict.fromkeys(CLOSED_FORMS, fallback) | closed | {PROGRAMS: programs or fallback}
    return offers | (solve_shard(shard, fixed) if fixed else {})


def _own_penalties(shard: Shard) -> Penalties:
    """Averaging does not remove the bias that a large λ' leaves, so it is capped among shards."""
    lam = CLIME_RATE.at(len(shard.sigma), shard.marginals.size)
    if shard.options.alone or not _AVERAGED_LAM < lam < DIAGONAL_LAM:
        return DEFAULT_PENALTIES
    return replace(DEFAULT_PENALTIES, clime=Penalty(_AVERAGED_LAM, absolute=True, may_rise=True))


def _closed_forms(
    shard: Shard, penalties: Penalties, is_pilot: bool
) -> tuple[dict[Penalties, Direction], bool]:
    """The closed forms, and whether the linear programs at these `penalties` could do better."""
    if not (folds := shard.folds):
        return {}, True
    assert penalties.clime
    sigma, alone = shard.sigma, shard.options.alone
    lam, varying = (
        penalties.clime.at(len(sigma), shard.marginals.size),
        np.flatnonzero(shard.marginals.varies),
    )
    probe = varying[np.linspace(0, len(varying) - 1, min(len(varying), _PROBED_COLUMNS), dtype=int)]
    # The paper assumes that Θ is sparse. From λ' = 1/2 on it is diagonal, whatever Σ is.
    column = 1.0 if lam >= DIAGONAL_LAM else proxy.clime_support(sigma, probe, lam)
    sparse_precision = column <= SPARSE_COLUMN
    if shard.rank > (_CHEAP_RANK if sparse_precision else _MAX_RANK):
        return {}, True

    closed_form = shard.closed_form()
    ridge = closed_form.best_ridge(searches=not is_pilot)
    first = closed_form.direction(ridge)
    if closed_form.is_tall or is_pilot:
        return {CLOSED_FORMS[0]: first}, False
    lighter = () if alone else CLOSED_FORMS[1:]
    directions = {each: closed_form.direction(each.ridge_factor * ridge) for each in lighter}
    directions[CLOSED_FORMS[0]] = first
    if not sparse_precision:
        return directions, False
    assert first.held_out
    betas, _, is_sparse = proxy.fold_lassos(sigma, folds, shard.sparse_lam())
    lasso, closed = folds.losses(betas[1:]), closed_form.losses(ridge, first.held_out.threshold)
    # Averaging may yet make the programs the better, but not if Θ is diagonal. There, and where
    # they would be slow, they have to win on this shard alone.
    slow = np.count_nonzero(betas[0]) > _CHEAP_SUPPORT or (alone and column > SPARSE_COLUMN / 2)
    allowed = -1 if slow or lam >= DIAGONAL_LAM else _BENEFIT_OF_DOUBT
    is_close = (lasso - closed).sum() <= allowed * folds.standard_error(lasso, closed)
    return directions, is_sparse and is_close
