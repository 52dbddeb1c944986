"""The whole path: deal the folds, choose a ridge and a size, and fit that on all the rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pyspark_dslda.core._algorithm.recipe import PathSettings
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._path.choice import Price, choose, without_luck
from pyspark_dslda.core._path.folds import (
    Fold,
    MomentFold,
    Pool,
    candidates_of,
    dealt_folds,
    given_folds,
)
from pyspark_dslda.core._path.forward import Candidates
from pyspark_dslda.core._path.search import Search
from pyspark_dslda.core._path.shortlist import Shortlist
from pyspark_dslda.core._path.steadiness import Steadiness, steadiness
from pyspark_dslda.core._path.trials import Trial

# On few rows the choice is mostly the luck of the folds, so they are dealt again: until this many
# rows have been tested, and at most so many times.
_TESTED_ROWS, _DEALS, _TUNED_DEALS = 1000, 3, 5
_COPY = 1 - 1e-9  # a correlation


@dataclass
class Selection:
    """What the path found. `columns` index whole rows, and everything else indexes `columns`."""

    columns: np.ndarray  # the candidates
    marginals: Marginals
    leaders: int  # how many candidates there were by rank
    directions: Rule  # (K, selected), calibrated, with only the offsets as intercepts
    steps: list[np.ndarray]  # what each step at the chosen ridge added
    trials: list[Trial]
    chosen: int
    price: Price  # by which it was chosen
    given_folds: int  # The trials' first so many folds are the parts that were given.
    tested_on: str  # "rows", "sites", or with no folds "nothing"
    copies: list[tuple[int, int]]  # a forced feature, and one that it duplicates
    steadiness: Steadiness | None  # of `directions.features`; its stand-ins index whole rows
    misfit: float  # of the held-out scores
    # For the logistic step, on whole rows: each given fold's rule, and the features of all of them.
    fold_rules: list[Rule]
    moments: tuple[np.ndarray, Pool] | None

    def fair_sums(self) -> np.ndarray:
        """(given folds, 4): each fold's scores at the ridge and size that the others choose."""
        sums = np.stack([trial.sums[: self.given_folds] for trial in self.trials], axis=2)
        sizes = np.array([trial.size for trial in self.trials])
        return without_luck(sums, lambda some: choose(some, sizes, self.price))


def select(parts: Sequence[Pool], shortlist: Shortlist, seed: int | None, tuned: bool) -> Selection:
    """`parts` are the moments of each fold when `tuned`, of groups of sites, or of all the rows.

    `seed` deals further folds. It is None if only the user's own folds may be used.
    """
    pool = parts[0] if len(parts) == 1 else Pool.total(parts)
    settings, whole = shortlist.settings, candidates_of([pool], shortlist, pool.marginals)
    folds = _folds(pool, parts, shortlist, seed, tuned)

    # 1. Choose a ridge and a size.
    search = Search(MomentFold(whole, pool), folds, shortlist, _unseen_share(parts))
    trials, chosen = search.trials, search.run()

    # 2. Fit that on all the rows.
    best, (path,) = trials[chosen], search.exact.paths(trials[chosen].ridge)
    path.grow(max(trial.size for trial in trials if trial.ridge == best.ridge))
    rule = path.rule(best.size, best.ridge.rule)

    # 3. What the folds say of that choice.
    selected, tested = whole.features[rule.features], list(zip(folds, best.rules, strict=False))
    picks = [fold.train.features[own.features] for fold, own in tested]
    if steady := steadiness(selected, picks, pool) if folds else None:
        steady.stand_ins = np.append(shortlist.features, -1)[steady.stand_ins]
    shifts = best.offsets + np.log(pool.marginals.shares.clip(min=1e-12))
    given = len(parts) if tuned and settings.sends_moments else 0
    fold_rules = [
        Rule(
            shortlist.features[at],
            best.slope * each.coefficients,
            best.slope * each.intercepts + shifts,
        )
        for at, each in zip(picks[:given], best.rules, strict=False)
    ]
    used = np.unique(np.concatenate([selected, *picks[:given]]))
    return Selection(
        columns=shortlist.features[whole.features],
        marginals=whole.marginals,
        leaders=len(shortlist.leaders(pool.marginals)),
        directions=Rule(rule.features, best.slope * rule.coefficients, best.offsets),
        steps=path.steps,
        trials=[replace(each, losses=np.zeros(0), rules=[]) for each in trials],  # to keep it small
        steadiness=steady,
        misfit=search.held_out.misfit(best) if folds and parts[0].sample else 0.0,
        fold_rules=fold_rules,
        moments=(shortlist.features[used], pool.columns(used)) if settings.sends_moments else None,
        chosen=chosen,
        price=search.price,
        given_folds=len(parts),
        tested_on="nothing" if not folds else "rows" if parts[0].sample else "sites",
        copies=list(_copies(whole, settings)),
    )


def _folds(
    pool: Pool, parts: Sequence[Pool], shortlist: Shortlist, seed: int | None, tuned: bool
) -> list[Fold]:
    """Those of the `parts` come first."""
    marginals, folds = pool.marginals, list[Fold]()
    if len(parts) > 1:
        holders = sum(part.marginals.padded(len(marginals.rows)).rows > 0 for part in parts)
        if not tuned and np.any(holders == 1):  # Without its one site, a class cannot be learned.
            return []
        folds += given_folds(parts, shortlist, marginals)
    if parts[0].sample and seed is not None and can_hold_out(marginals):
        deals = min(
            math.ceil(_TESTED_ROWS / marginals.rows.sum()), _TUNED_DEALS if tuned else _DEALS
        )
        for deal in range(bool(folds), deals):
            if not pool.sample:
                pool.sample = RowSample.total([part.sample for part in parts if part.sample])
            folds += dealt_folds(pool, shortlist, _TUNED_DEALS * (seed % 2**32) + deal)
    return folds


def _unseen_share(parts: Sequence[Pool]) -> float:
    """Of the rows: those that are in the moments, but are never tested."""
    if all(not part.sample or part.sample.complete for part in parts):
        return 0.0
    tested = sum(part.sample.rows()[1].sum() for part in parts if part.sample)
    return float(max(1 - tested / sum(part.marginals.rows.sum() for part in parts), 0))


def _copies(whole: Candidates, settings: PathSettings) -> Iterator[tuple[int, int]]:
    """The two dummies of one category are each other's copies, and that is no news."""
    for j in chain(*(np.flatnonzero(whole.features == each) for each in settings.forced)):
        alike = np.flatnonzero(np.abs(whole.correlations(np.array([j]))[0]) > _COPY)
        yield from ((int(j), int(other)) for other in np.setdiff1d(alike, whole.entering[j])[:1])
