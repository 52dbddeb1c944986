"""The whole path: test each ridge and size on the folds, choose one, and fit it on all the rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pyspark_dslda.core._algorithm.calibration import calibrate, misfit
from pyspark_dslda.core._algorithm.recipe import PathSettings
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._path.choice import (
    LOSS,
    WEIGHT,
    choose,
    row_scores,
    shortest_good,
    without_luck,
)
from pyspark_dslda.core._path.folds import (
    Fold,
    MomentFold,
    Pool,
    candidates_of,
    dealt_folds,
    given_folds,
)
from pyspark_dslda.core._path.forward import AllCandidates, Candidates, ForwardSelection
from pyspark_dslda.core._path.shortlist import Shortlist
from pyspark_dslda.core._path.steadiness import Steadiness, steadiness

_EVERY_SIZE, _SIZE_STEP = 20, 2 ** (1 / 3)  # Past 20, sizes are tested three to a doubling.
# On few rows the choice is mostly the luck of the folds, so they are dealt again: until this many
# rows have been tested, and at most so many times.
_TESTED_ROWS, _DEALS, _TUNED_DEALS = 1000, 3, 5
_SAMPLING_ERRORS = 2.0  # the usual bar for a difference that is more than chance
# Two ridges whose losses are within this share have all but the same rule. A lighter one may still
# find features that help only together.
_PLATEAU = 0.01
_LEAST_START = 0.01  # A slope near 0 is a slow start for the next size's.
_COPY = 1 - 1e-9  # a correlation


@dataclass
class Trial:
    """One ridge and size, and how it does on some folds."""

    ridge: float
    size: int
    count: int  # of features, in the mean over the folds
    slope: float
    offsets: np.ndarray  # (K,)
    sums: np.ndarray  # (folds, 5), of `row_scores`
    losses: np.ndarray  # of each row that was tested
    rules: list[Rule]  # of each fold, uncalibrated, on its own candidates

    @property
    def means(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.sums[:, WEIGHT].sum()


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
    given_folds: int  # The trials' first so many folds are the parts that were given.
    tested_on: str  # "rows", "sites", or with no folds "nothing"
    copies: list[tuple[int, int]]  # a forced feature, and one that it duplicates
    steadiness: Steadiness | None  # of `directions.features`; its stand-ins index whole rows
    misfit: float  # of the held-out scores
    # For the logistic step, on whole rows: each given fold's rule, and the features of all of them.
    fold_rules: list[Rule]
    moments: tuple[np.ndarray, Pool] | None

    def fair_sums(self, is_capped: bool) -> np.ndarray:
        """(given folds, 5): each fold's scores at the ridge and size that the others choose."""
        sums = np.stack([trial.sums[: self.given_folds] for trial in self.trials], axis=2)
        sizes = np.array([trial.size for trial in self.trials])
        return without_luck(sums, lambda some: choose(some, sizes, self.marginals.size, is_capped))


def select(parts: Sequence[Pool], shortlist: Shortlist, seed: int | None, tuned: bool) -> Selection:
    """`parts` are the moments of each fold when `tuned`, of groups of sites, or of all the rows.

    `seed` deals further folds. It is None if only the user's own folds may be used.
    """
    pool = parts[0] if len(parts) == 1 else Pool.total(parts)
    rows, settings = pool.marginals.size, shortlist.settings
    whole = candidates_of([pool], shortlist, pool.marginals)
    folds = _folds(pool, parts, shortlist, seed, tuned)
    exact = _Tester([MomentFold(whole, pool)], settings, rows)
    held_out = _Tester(folds, settings, rows) if folds else exact
    unseen = _unseen_share(parts) if folds else 1.0

    # 1. Test the sizes at each ridge, for as long as that gains anything.
    trials, expected = list[Trial](), list[float]()
    for ridge in sorted(settings.ridges, reverse=True):
        start = len(trials)
        for size in _sizes(whole, settings):
            trials.append(held_out.test(ridge, size))
            curves = [[trial.means[LOSS] for trial in trials[start:]]]
            if unseen:
                fitted = exact.test(ridge, size) if folds else trials[-1]
                expected.append(
                    fitted.means[LOSS] + _optimism(fitted.count, shortlist.d, pool.marginals)
                )
                curves.append(expected[start:])
            if all(_has_stalled(trials[start:], curve, rows) for curve in curves):
                break
        if settings.stops_early and start and _is_past_best(trials, start, held_out.weights):
            break

    # 2. Choose one, and fit it on all the rows.
    sums = np.stack([trial.sums for trial in trials], axis=2)
    losses = np.array(expected) if not folds else None
    if folds and unseen:
        losses = _sharpened(trials, np.array(expected), held_out.weights, unseen)
    sizes = np.array([trial.size for trial in trials])
    chosen = choose(sums, sizes, rows, settings.top is not None, losses)
    best, (path,) = trials[chosen], exact.paths(trials[chosen].ridge)
    path.rule(max(trial.size for trial in trials if trial.ridge == best.ridge))
    rule = path.rule(best.size)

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
        misfit=held_out.misfit(best) if folds and parts[0].sample else 0.0,
        fold_rules=fold_rules,
        moments=(shortlist.features[used], pool.columns(used)) if settings.sends_moments else None,
        chosen=chosen,
        given_folds=len(parts),
        tested_on="nothing" if not folds else "rows" if parts[0].sample else "sites",
        copies=list(_copies(whole, settings)),
    )


class _Tester:
    """The paths of some folds at one ridge at a time, and the calibrated scores of their rules."""

    def __init__(self, folds: Sequence[Fold], settings: PathSettings, rows: float) -> None:
        self._folds = folds
        self._keeps_all = settings.keeps_all
        # Gaussian scores need no offsets, and those of held-out sites would only show their drift.
        self._has_rows = not isinstance(folds[0], MomentFold)
        self._labels = np.concatenate([fold.labels for fold in folds])
        weights = np.concatenate([fold.weights for fold in folds])
        self.weights = weights / weights.sum()
        self._rows = min(rows, len(self._labels))
        self._starts = np.cumsum([0, *(len(fold.labels) for fold in folds[:-1])])
        self._ridge, self._slope = math.nan, 1.0

    def paths(self, ridge: float) -> list[ForwardSelection | AllCandidates]:
        if ridge != self._ridge:
            kind = AllCandidates if self._keeps_all else ForwardSelection
            self._paths = [kind(fold.train, ridge) for fold in self._folds]
            self._ridge, self._slope = ridge, 1.0
        return self._paths

    def test(self, ridge: float, size: int) -> Trial:
        rules = [path.rule(size) for path in self.paths(ridge)]
        scores = self._scores(rules)
        # Scores of a perfect fit are huge, and Newton's method has to start where it sees a slope.
        start = min(max(self._slope, _LEAST_START), 10 / (np.median(np.abs(scores)) + 1e-300))
        found = calibrate(scores, self._labels, self.weights, self._rows, start, self._has_rows)
        self._slope = found.slope
        weighted = row_scores(found.chances, self._labels, found.losses) * self.weights
        sums = np.add.reduceat(weighted, self._starts, axis=1).T
        count = round(np.mean([len(rule.features) for rule in rules]))
        return Trial(ridge, size, count, found.slope, found.offsets, sums, found.losses, rules)

    def misfit(self, trial: Trial) -> float:
        return misfit(self._scores(trial.rules), self._labels)

    def _scores(self, rules: Sequence[Rule]) -> np.ndarray:
        return np.hstack([fold.scores(rule) for fold, rule in zip(self._folds, rules, strict=True)])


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


def _sizes(whole: Candidates, settings: PathSettings) -> Iterator[int]:
    largest = min(whole.full_size, settings.top or whole.full_size)
    size = max(1, len(whole.forced)) if settings.prune else largest
    while size < largest:
        yield size
        size = size + 1 if size < _EVERY_SIZE else round(size * _SIZE_STEP)
    yield largest


def _has_stalled(trials: list[Trial], losses: list[float], rows: float) -> bool:
    """Whether a list of half the length, or less, is as good as the best so far."""
    sizes, means = np.array([t.size for t in trials]), np.transpose([t.means for t in trials])
    enough = sizes[shortest_good(np.array(losses), means, sizes, rows)]
    return bool(sizes[-1] >= _EVERY_SIZE and enough <= sizes[-1] // 2 + 1)


def _is_past_best(trials: list[Trial], start: int, weights: np.ndarray) -> bool:
    """Whether the ridge of `trials[start:]` is worse than an earlier one, surely and by enough."""
    before, now = (
        min(each, key=lambda t: t.means[LOSS]) for each in (trials[:start], trials[start:])
    )
    differences = now.losses - before.losses
    error = np.linalg.norm(weights * (differences - differences.mean()))
    return bool(weights @ differences > max(error, _PLATEAU * before.means[LOSS]))


def _optimism(count: int, d: int, marginals: Marginals) -> float:
    """By how much the log loss of `count` features, chosen among d, is too low on their own rows.

    It is Akaike's penalty, plus the log of the number of such subsets (Birgé and Massart, 2001).
    """
    subsets = math.lgamma(d + 1) - math.lgamma(count + 1) - math.lgamma(d - count + 1)
    return (count * (len(marginals.classes) - 1) + subsets) / marginals.size


def _sharpened(
    trials: list[Trial], expected: np.ndarray, weights: np.ndarray, unseen: float
) -> np.ndarray:
    """The trials' losses, less the best one's, where only a sample of the rows was tested.

    The sample places each within its sampling error. Inside that range, the loss that is
    `expected` from the moments of all the rows decides.
    """
    best = int(np.argmin([trial.means[LOSS] for trial in trials]))
    differences = np.array([trial.losses - trials[best].losses for trial in trials])
    seen = differences @ weights
    errors = np.sqrt(unseen * (differences - seen[:, None]) ** 2 @ weights**2)
    reach = _SAMPLING_ERRORS * errors
    return np.clip(expected - expected[best], seen - reach, seen + reach)


def _copies(whole: Candidates, settings: PathSettings) -> Iterator[tuple[int, int]]:
    """The two dummies of one category are each other's copies, and that is no news."""
    for j in chain(*(np.flatnonzero(whole.features == each) for each in settings.forced)):
        alike = np.flatnonzero(np.abs(whole.correlations(np.array([j]))[0]) > _COPY)
        yield from ((int(j), int(other)) for other in np.setdiff1d(alike, whole.entering[j])[:1])
