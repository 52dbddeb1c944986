"""Which ridges and sizes the path tries, and which of them wins."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile

import numpy as np
from scipy.special import chdtri

from pyspark_dslda.core._classifier.held_out import LOSS, SizePenalty
from pyspark_dslda.core._path.folds import Fold, MomentFold
from pyspark_dslda.core._path.forward import Candidates
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._path.shortlist import Shortlist
from pyspark_dslda.core._path.trials import Ridge, Tester, Trial

_EVERY_SIZE, _SIZE_STEP = 20, 2 ** (1 / 3)  # Past 20, sizes are tested three to a doubling.
_LONGEST = 1000  # list, unless the user has asked for more
_COSTLY = 100  # From this size on, a step costs more than its test.
_TALL = 30  # rows for each candidate
_LEVEL = 0.05  # the chance that any of d idle features takes a significant step
_SAMPLING_ERRORS = 2.0  # the usual bar for a difference that is more than chance
# Two ridges whose losses are within this share have all but the same model. A lighter one may still
# find features that help only together.
_PLATEAU = 0.01


class Search:
    """`whole` fits and tests on all the rows. The `folds` never test an `unseen` share of them."""

    def __init__(
        self,
        whole: MomentFold,
        folds: Sequence[Fold],
        shortlist: Shortlist,
        unseen: float,
        ridges: Sequence[float],
    ) -> None:
        self._whole, self._shortlist, self._unseen = (
            whole.train,
            shortlist,
            unseen if folds else 1.0,
        )
        marginals = whole.train.marginals
        self._uncapped = SizePenalty(marginals.size, shortlist.d)
        self.penalty = self._uncapped.under(shortlist.settings.top)
        self.exact = Tester([whole], marginals)
        self.held_out = (
            Tester(folds, marginals, shortlist.settings.in_time) if folds else self.exact
        )
        self._ridges = ridges
        self.trials: list[Trial] = []
        self._in_sample: dict[int, float] = {}

    def run(self) -> int:
        """Fills `trials`, and gives the index of the best."""
        settings, trials = self._shortlist.settings, self.trials
        # The walk starts from the likelier end: many rows for each candidate need little ridge.
        columns = len(self._whole.features) - len(self._whole.followers)
        is_tall = self._whole.marginals.size >= _TALL * columns
        for ridge in sorted(set(settings.ridges or self._ridges), reverse=not is_tall):
            start = len(trials)
            self._walk(Ridge(ridge, ridge), _sizes(self._whole, settings))
            if settings.ridges or not start:
                continue
            gain, doubt = _gain(trials[:start], trials[start:], self.held_out.weights)
            if gain < (0 if is_tall else -doubt):
                break
        # A light ridge drops faint features that their neighbours stand in for. The heaviest keeps
        # them, so its list is tried under the best model: Meinshausen's (2007) relaxed lasso.
        best = trials[self._best()]
        if not settings.ridges and best.size < _EVERY_SIZE and best.ridge.model < 1:
            short = takewhile(lambda size: size <= _EVERY_SIZE, _sizes(self._whole, settings))
            self._walk(Ridge(max(self._ridges), best.ridge.model), short)
        return self._best()

    def _walk(self, ridge: Ridge, sizes: Iterable[int]) -> None:
        """Test the sizes, until a list of half the length or less is as good as the best."""
        start = len(self.trials)
        for size in sizes:
            self.trials.append(self.held_out.test(ridge, size))
            if size >= _COSTLY and self._is_overtaken(self.trials[-1]):
                return
            walked, half = range(start, len(self.trials)), size // 2 + 1
            if size < _EVERY_SIZE or self._cheapest(walked, self._losses(walked)) > half:
                continue
            # A sample may be too small to show a gain that all the rows do.
            recent = walked[max(0, sum(self.trials[at].size <= half for at in walked) - 1) :]
            if not self._unseen or self._cheapest(recent, self._expected(recent)) <= half:
                return

    def _is_overtaken(self, trial: Trial) -> bool:
        """By a heavier ridge at this size. The longer the list, the more a ridge helps."""
        rivals = [t for t in self.trials if t.size == trial.size and t.ridge > trial.ridge]
        if not rivals or self._shortlist.settings.ridges:
            return False
        gain, doubt = _gain(rivals, [trial], self.held_out.weights)
        return gain < -doubt

    def _best(self) -> int:
        """A sample of the rows places each trial's loss within its sampling error.

        Inside that range, the loss that is expected from the moments of all the rows decides.
        """
        everyone, weights = range(len(self.trials)), self.held_out.weights
        sizes, losses = np.array([trial.size for trial in self.trials]), self._losses(everyone)
        if self.held_out is self.exact:
            losses = self._expected(everyone)
        elif self._unseen:
            best = int(losses.argmin())
            differences = np.array([each.losses - self.trials[best].losses for each in self.trials])
            losses, penalties = losses - losses[best], self.penalty.of(sizes)
            variances = self._unseen * (differences - losses[:, None]) ** 2 @ weights**2
            low, high = (losses + sign * _SAMPLING_ERRORS * variances**0.5 for sign in (-1, 1))
            close = np.flatnonzero(low + penalties <= (high + penalties).min())  # No other can win.
            gains = self._expected(close) - self._expected([best])
            losses[close] = gains.clip(low[close], high[close])
        return self.penalty.best(losses, sizes)

    def _cheapest(self, some: range, losses: np.ndarray) -> int:
        """The size of the best of some trials, by these losses."""
        sizes = np.array([self.trials[at].size for at in some])
        return int(sizes[self._uncapped.best(losses, sizes)])

    def _losses(self, some: Iterable[int]) -> np.ndarray:
        return np.array([self.trials[at].means[LOSS] for at in some])

    def _expected(self, some: Sequence[int] | np.ndarray) -> np.ndarray:
        """Some trials' Gaussian loss on all the rows, plus its optimism."""
        for at in (at for at in some if at not in self._in_sample):
            trial = self.trials[at]
            if self.held_out is not self.exact:
                trial = self.exact.test(trial.ridge, trial.size)
            self._in_sample[at] = trial.means[LOSS] + self._optimism(trial)
        return np.array([self._in_sample[at] for at in some])

    def _optimism(self, trial: Trial) -> float:
        """By how much the log loss of a list is too low on the rows that chose it.

        It is Akaike's penalty, plus the log of the number of lists that luck could have given
        (Birgé and Massart, 2001). A feature whose step is significant among all d is no luck.
        """
        marginals, d = self._whole.marginals, max(self._shortlist.d, len(self._whole.features))
        (path,), freedom = self.exact.paths(trial.ridge), len(marginals.classes) - 1
        lucky = np.sum(path.statistics()[: trial.count] < chdtri(freedom, _LEVEL / d))
        lists = math.lgamma(d + 1) - math.lgamma(lucky + 1) - math.lgamma(d - lucky + 1)
        return (trial.count * freedom + lists) / marginals.size


def _sizes(whole: Candidates, settings: PathSettings) -> Iterator[int]:
    further = whole.full_size - len(np.unique(whole.owners))  # steps that add no column
    largest = min(whole.full_size, (settings.top or whole.full_size) + further)
    if settings.prune and not (settings.top or settings.candidates):
        largest = min(largest, _LONGEST + len(whole.forced))
    size = max(1, len(whole.forced)) if settings.prune else largest
    while size < largest:
        yield size
        size = size + 1 if size < _EVERY_SIZE else round(size * _SIZE_STEP)
    yield largest


def _gain(earlier: list[Trial], later: list[Trial], weights: np.ndarray) -> tuple[float, float]:
    """How much lower the best of the `later` losses is, and how much of that could be nothing."""
    before, now = (min(each, key=lambda t: t.means[LOSS]) for each in (earlier, later))
    gains = before.losses - now.losses
    error = float(np.linalg.norm(weights * (gains - gains.mean())))
    return float(weights @ gains), max(error, _PLATEAU * before.means[LOSS])
