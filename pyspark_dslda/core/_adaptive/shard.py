"""One shard's moments, and its tests of the linear programs on rows that it holds out."""

import math
from functools import cached_property

import numpy as np

from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._algorithm.local import HeldOut
from pyspark_dslda.core._algorithm.shard_programs import DIAGONAL_LAM, ShardOptions
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import Covariance, block, times, whole
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.solve import Solutions

_TESTED_ENTRIES, _LEAST_TESTED = 800_000, 800  # The folds cost d · rows², and more adds little.
# Only this share of a fold's scatter is taken out, as Σ[S, S] may be singular without the fold.
_LEAVING = 0.8
_MOST_ROUGH = 200  # features; they cover any support that would be worth a linear program


class Shard:
    """`sigma` is the pooled covariance of x / scales. With no `sample`, nothing is held out."""

    def __init__(
        self,
        sigma: Covariance,
        marginals: Marginals,
        options: ShardOptions,
        sample: RowSample | None = None,
    ) -> None:
        self.sigma, self.marginals, self.options = sigma, marginals, options
        self.folds, self.rank = None, len(sigma)
        if sample and can_hold_out(marginals):
            if marginals.rows.sum() > len(sigma):  # With fewer rows, they stand for Σ too.
                sample = sample.trimmed(max(_LEAST_TESTED, _TESTED_ENTRIES // len(sigma)))
            self.folds = ShardFolds(marginals, sample)
            if sample.complete:
                self.rank = min(self.rank, len(self.folds.residuals))

    @cached_property
    def rough_beta(self) -> np.ndarray:
        """The lasso's β̂, at a λ that few of the differences between class means reach by chance."""
        assert self.folds
        lam = math.sqrt(2 * math.log(len(self.sigma)) * np.mean(self.marginals.mean_variances))
        return lasso.guess(whole(self.sigma), self.folds.mu, lam, _MOST_ROUGH)

    def test(
        self, beta: np.ndarray, ridges: np.ndarray, theta: Solutions, debiased: np.ndarray
    ) -> HeldOut | None:
        """How β̃ does on rows that it was not fitted on. All but Θ are (C, d).

        A fold's rows leave μ and Σ. Moving only μ would hide the overfit of grouped rows, and give
        five times the log loss. β̂ keeps its support and its residuals there, as in the approximate
        leave-one-out of Rad and Maleki (2020). It was solved with `ridges` on Σ's diagonal.
        """
        if not (folds := self.folds):
            return None
        sigma, removed = self.sigma, folds.all_removed(folds.residuals)

        def fitted(by_fold: np.ndarray) -> np.ndarray:
            lost = [each @ rows.T @ rows for each, rows in zip(by_fold, removed, strict=True)]
            exact = times(sigma, by_fold.reshape(-1, len(sigma))).reshape(by_fold.shape)
            return (exact - lost) / folds.kept[:, None, None]

        if is_grouped := folds.sample.groups is not None:
            lam = np.abs(folds.mu - times(sigma, beta)).max()
            beta = lasso.guess(whole(sigma), folds.mu, lam, _MOST_ROUGH)
        elif theta.lam < DIAGONAL_LAM and len(beta) == 1:
            # β̃ then hardly depends on β̂, whose noise would triple the variance in the folds.
            beta = self.rough_beta
        # How β̂, and μ − Σβ̂, move in each fold.
        steps = np.zeros_like(folds.fold_mus)
        moves = folds.fold_mus - fitted(steps + beta) - (folds.mu - times(sigma, beta))
        for fold, (rows, kept) in enumerate(zip(removed, folds.kept, strict=True)):
            if is_grouped:  # One group's rows can bring a feature in, so each fold selects anew.
                rest = (whole(sigma) - rows.T @ rows) / kept
                steps[fold] = lasso.guess(rest, folds.fold_mus[fold], lam, _MOST_ROUGH) - beta
                continue
            for row, at in enumerate(map(np.flatnonzero, beta)):
                own = rows[:, at]
                system = block(sigma, at) - _LEAVING * (own.T @ own)
                system += np.diag(ridges[row, at] + lasso.ROUGH_RIDGE)
                step = np.linalg.solve(system, moves[fold, row, at])
                steps[fold, row, at] = (1 - _LEAVING * (1 - kept)) * step
        moves -= fitted(steps) + ridges * steps
        steps += (theta.x @ moves.reshape(-1, len(sigma)).T).T.reshape(steps.shape)

        # Guess the driver's threshold. Most coefficients are noise, so their median gives its size.
        sizes = folds.sizes(debiased)[self.marginals.varies]
        noise = math.sqrt(2 * np.mean(self.marginals.mean_variances))
        level = min(np.median(sizes) * 1.5, 2 * noise) * math.sqrt(1.2 * math.log(len(sigma)))
        return folds.assess(sigma, debiased, debiased + steps, min(level, sizes.max() / 2))
