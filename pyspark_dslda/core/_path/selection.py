"""The whole path: deal the folds, choose a ridge and a size, and fit that on all the rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda.core._classifier.held_out import FoldModel, nested_sums
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._errors import TOO_FEW_TO_HOLD_OUT, Refusal
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._path.folds import (
    Fold,
    MomentFold,
    Pool,
    RowFold,
    candidates_of,
    dealt_folds,
    given_folds,
)
from pyspark_dslda.core._path.search import Search
from pyspark_dslda.core._path.settings import RIDGES, PathSettings
from pyspark_dslda.core._path.shortlist import Shortlist
from pyspark_dslda.core._path.trials import Trial
from pyspark_dslda.core._threads import one_blas_thread

# On few rows the choice is mostly the luck of the folds, so they are dealt again: until this many
# rows have been tested, and at most so many times.
_TESTED_ROWS, _DEALS = 1000, 3
_TESTED_SCORES = 2**19  # rows times classes; with hundreds of classes, fewer rows are tested
_ROUNDING = 1e-11  # of a correlation
_BAND = 64  # rows of the covariance, which stay in the cache


@dataclass
class Selection:
    """What the path found. `columns` index whole rows, and everything else indexes `columns`."""

    columns: np.ndarray  # the shortlist
    settings: PathSettings
    leaders: int  # how many candidates there were by rank
    directions: LinearModel  # (K, selected), calibrated, with only the offsets as intercepts
    steps: list[np.ndarray]  # what each step at the chosen ridge added
    trials: list[Trial]
    chosen: int
    tested_on: str  # "rows", "sites", or with no folds "nothing"
    fold_lists: list[np.ndarray]  # what each fold selected
    pool: Pool  # the moments of the shortlist
    parts: Sequence[Pool]  # of which that is the total
    shortlist: Shortlist
    sample: RowSample | None  # of the shortlist
    fold_models: Callable[[], Iterator[FoldModel]]
    fold_sums: np.ndarray | None  # (folds, 4), at the ridge and size that the other folds choose

    @property
    def entered(self) -> np.ndarray:
        """The selected features in their order of entry; of basis functions, their leads."""
        return np.array([*dict.fromkeys(self.shortlist.leads_of(self.directions.features))], int)

    @property
    def is_relaxed(self) -> bool:
        """Whether the features were selected under another ridge than the model's."""
        return len(set(self.trials[self.chosen].ridge)) > 1


@one_blas_thread()
def select(pool: Pool, parts: Sequence[Pool], shortlist: Shortlist, seed: int | None) -> Selection:
    """`pool` is the total of `parts`: the user's folds, groups of sites, or all the rows.

    `seed` deals further folds. It is None if only the user's own folds may be used.
    """
    settings, whole = shortlist.settings, candidates_of([pool], shortlist, pool.marginals)
    if (settings.increasing or settings.decreasing) and len(pool.marginals.rows) != 2:
        text = "{@increasingFeatures} and {@decreasingFeatures} need two classes, not {classes}."
        raise Refusal(Message(text, classes=len(pool.marginals.rows)))
    deals = _deals(pool, parts, shortlist, seed)
    folds = [*chain(*deals)]

    # 1. Choose a ridge and a size.
    search = Search(MomentFold(whole, pool), folds, shortlist, _unseen_share(parts), _ridges(pool))
    trials, chosen = search.trials, search.run()

    # 2. Fit that on all the rows.
    best, (path,) = (
        search.held_out.as_it_is(trials[chosen]),
        search.exact.paths(trials[chosen].ridge),
    )
    path.grow(max(trial.size for trial in trials if trial.ridge == best.ridge))
    model = path.model(best.size, best.ridge.model)
    selected = whole.features[model.features]

    # 3. What the folds say of that choice.
    pairs = zip(folds, best.models, strict=False)
    first, fold_sums = deals[0] if deals else [], None
    if len(first) > 1 and (settings.tuned or len(parts) > 1):
        sums = np.stack([trial.sums[: len(first)] for trial in trials], axis=2)
        sizes = np.array([trial.size for trial in trials])
        fold_sums = nested_sums(sums, partial(search.penalty.best, sizes=sizes))
    return Selection(
        columns=shortlist.features,
        settings=settings,
        leaders=len(shortlist.leaders(pool.marginals)),
        directions=LinearModel(selected, best.slope * model.coefficients, best.offsets),
        steps=[whole.features[step] for step in path.steps],
        trials=trials,
        chosen=chosen,
        tested_on="nothing" if not folds else "rows" if pool.sample else "sites",
        fold_lists=[fold.train.features[own.features] for fold, own in pairs],
        pool=pool,
        parts=parts,
        shortlist=shortlist,
        sample=pool.sample,
        fold_models=partial(_fold_models, first, best, pool),
        fold_sums=fold_sums,
    )


def _deals(
    pool: Pool, parts: Sequence[Pool], shortlist: Shortlist, seed: int | None
) -> list[list[Fold]]:
    """Some ways to cut the rows into folds. That of the `parts` comes first."""
    marginals, tuned, deals = pool.marginals, shortlist.settings.tuned, list[list[Fold]]()
    most_rows = _TESTED_SCORES // len(marginals.classes)
    if len(parts) > 1:
        holders = sum(part.marginals.padded(len(marginals.rows)).rows > 0 for part in parts)
        if not pool.sample and np.any(holders == 1):  # Without its one site, a class is unknown.
            return []
        deals.append([*given_folds(parts, shortlist, marginals, most_rows)])
    if pool.sample and seed is not None and can_hold_out(marginals, at_any_size=tuned):
        wanted = math.ceil(_TESTED_ROWS / marginals.rows.sum())
        for deal in range(len(deals), min(wanted, _DEALS)):
            shuffle = _DEALS * (seed % 2**32) + deal
            deals.append([*dealt_folds(pool, shortlist, shuffle, most_rows)])
    if tuned and not (deals and len(deals[0]) > 1):
        periods = "Tuning needs two later periods, and {@timeCol} leaves one. Fit without {@tune}."
        raise Refusal(Message(periods) if shortlist.settings.in_time else TOO_FEW_TO_HOLD_OUT)
    return deals


def _fold_models(folds: Sequence[Fold], trial: Trial, pool: Pool) -> Iterator[FoldModel]:
    shifts = trial.offsets + np.log(pool.marginals.shares.clip(min=1e-12))
    for fold, own in zip(folds, trial.models, strict=False):
        if isinstance(fold, RowFold):
            coefficients, intercepts = trial.slope * own.coefficients, trial.slope * own.intercepts
            model = LinearModel(np.arange(len(own.features)), coefficients, intercepts + shifts)
            model.signs = own.signs
            at = fold.train.features[own.features]
            yield FoldModel(model, partial(fold.others, at), fold.rows.columns(at))


def _ridges(pool: Pool) -> tuple[float, ...]:
    """The lightest must leave the difference of near copies, such as a start and an end time."""
    scales, closest = pool.marginals.scales(), 0.0
    for start in range(0, len(scales), _BAND):
        at, before = slice(start, start + _BAND), slice(start + _BAND)
        sizes = np.abs(pool.sigma[at, before]) / scales[before] / scales[at, None]
        closest = sizes.max(initial=closest, where=sizes < 1 - _ROUNDING)
    return min(RIDGES[0], float(f"{(1 - closest) / 100:.0e}")), *RIDGES[1:]


def _unseen_share(parts: Sequence[Pool]) -> float:
    """Of the rows: those that are in the moments, but are never tested."""
    if all(not part.sample or part.sample.complete for part in parts):
        return 0.0
    tested = sum(part.sample.rows()[1].sum() for part in parts if part.sample)
    return float(max(1 - tested / sum(part.marginals.rows.sum() for part in parts), 0))
