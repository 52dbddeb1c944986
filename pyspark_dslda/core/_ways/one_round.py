"""One round: Algorithm 1 with more for the data to choose from, λ' = 0 among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._adaptive.closed_form import ClosedForm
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
    has_sparse_precision,
)
from pyspark_dslda.core._moments.products import whole
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.paper import fit_paper, solve_shard
from pyspark_dslda.core._ways.result import Fit

_CHEAP_RANK, _MAX_RANK = 3000, 8000  # An eigendecomposition takes seconds, and then minutes.
_AVERAGED_LAM = 0.25  # Without this cap, 100 shards of the paper's simulation lose twice as much.
_SHORT_LIST = 80  # With more entries in β̂, the programs take seconds and seldom win.


def fit_one_round(view: View, settings: RoundSettings) -> Fit:
    return fit_paper(view, settings, offer_alternatives)


def offer_alternatives(shard: Shard, grid: Sequence[RoundSettings]) -> dict[Penalties, Direction]:
    """A direction under `PROGRAMS`, each of `CLOSED_FORMS`, and any penalties that are set."""
    offers = _alternatives(shard, grid[0].is_pilot) if any(e.adaptive for e in grid) else {}
    fixed = [each for each in grid if not each.adaptive]
    return offers | (solve_shard(shard, fixed) if fixed else {})


def _alternatives(shard: Shard, is_pilot: bool) -> dict[Penalties, Direction]:
    """Where one is not worth computing, another is sent in its place."""
    own, lam = DEFAULT_PENALTIES, CLIME_RATE.at(len(shard.sigma), shard.marginals.size)
    if _AVERAGED_LAM < lam < DIAGONAL_LAM:  # Averaging does not remove the bias of a large λ'.
        own = replace(own, clime=Penalty(lam := _AVERAGED_LAM, absolute=True, may_rise=True))

    def programs() -> Direction:
        return solve_shard(shard, [RoundSettings(own)])[own]

    def suits_programs() -> bool:
        """The paper assumes that Θ is sparse. With few features for the classes, that asks more."""
        shard.sigma, own = whole(shard.sigma), shard.marginals
        most = min(SPARSE_COLUMN, own.varies.sum() / (2 * len(own.classes)))
        return has_sparse_precision(shard.sigma, own.varies, lam, most)

    if not shard.folds or shard.rank > _MAX_RANK or (shard.rank > _CHEAP_RANK and suits_programs()):
        return dict.fromkeys([*CLOSED_FORMS, PROGRAMS], programs())
    closed = ClosedForm(shard.sigma, shard.folds, from_rows=shard.rank < len(shard.sigma))
    first = closed.direction(ridge := closed.best_ridge(searches=not is_pilot))
    offers = dict.fromkeys([*CLOSED_FORMS, PROGRAMS], first)
    if closed.is_tall or is_pilot:
        return offers
    offers[CLOSED_FORMS[1]] = closed.direction(CLOSED_FORMS[1].ridge_factor * ridge)
    if (
        lam < DIAGONAL_LAM
        and suits_programs()
        and np.count_nonzero(shard.rough_beta) <= _SHORT_LIST
    ):
        offers[PROGRAMS] = programs()
    return offers
