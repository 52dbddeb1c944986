"""One shard's moments, and its tests of the linear programs on rows that it holds out."""

import math

import numpy as np
from scipy import sparse

from pyspark_dslda.core._adaptive import proxy
from pyspark_dslda.core._adaptive.closed_form import ClosedForm
from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._algorithm.local import HeldOut
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._moments.folds import can_hold_out
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import Covariance, block, times
from pyspark_dslda.core._moments.sample import RowSample

_TESTED_ENTRIES, _LEAST_TESTED = 800_000, 800  # The folds cost d · rows², and more adds little.
_ROUGH_RIDGE = 1e-6  # keeps copies of a feature from making a system singular
# Only this share of a fold's scatter is taken out, as Σ[S, S] may be singular without the fold.
_LEAVING = 0.8

#: How β̂, and μ − Σβ̂, move when each fold is left out: (folds, C, d) each.
Refits = tuple[np.ndarray, np.ndarray]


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

    def closed_form(self) -> ClosedForm:
        assert self.folds
        return ClosedForm(self.sigma, self.folds, from_rows=self.rank < len(self.sigma))

    def test(
        self, lam: float, theta: sparse.csr_matrix, debiased: np.ndarray, refits: Refits | None
    ) -> HeldOut | None:
        """How β̃ = `debiased`, made with this λ and Θ, does on rows that it was not fitted on.

        A fold's β̃ is the shard's, moved as the `refits` move, or else as a rough lasso does.
        Moving only μ would hide the overfit of grouped rows, and give five times the log loss.
        """
        if not (folds := self.folds):
            return None
        sigma = self.sigma
        if refits is None:
            # A dense lasso converges slowly, and on few rows may have no solution.
            rough = proxy.fold_lassos(sigma, folds, max(lam, 0.85 * self.sparse_lam()))
            refits = rough[0][1:] - rough[0][0], rough[1][1:] - rough[1][0]
        steps, residuals = refits
        moves = steps + (theta @ residuals.reshape(-1, len(sigma)).T).T.reshape(steps.shape)
        # Guess the driver's threshold. Most coefficients are noise, so their median gives its size.
        sizes = folds.sizes(debiased)[self.marginals.varies]
        noise = math.sqrt(2 * np.mean(self.marginals.mean_variances))
        level = min(np.median(sizes) * 1.5, 2 * noise) * math.sqrt(1.2 * math.log(len(sigma)))
        return folds.assess(sigma, debiased, debiased + moves, min(level, sizes.max() / 2))

    def refits(self, beta: np.ndarray, ridge: np.ndarray) -> Refits:
        """For the (C, d) β̂, solved with this `ridge` on Σ's diagonal.

        β̂ keeps its support and the residuals on it, as in the approximate leave-one-out of Rad
        and Maleki (2020). Unlike a rough lasso, that holds at any λ.
        """
        assert self.folds
        folds = self.folds
        removed, kept = folds.all_removed(folds.residuals), folds.kept[:, None, None]

        def fitted(by_fold: np.ndarray) -> np.ndarray:
            lost = [each @ rows.T @ rows for each, rows in zip(by_fold, removed, strict=True)]
            whole = times(self.sigma, by_fold.reshape(-1, beta.shape[1])).reshape(by_fold.shape)
            return (whole - lost) / kept

        steps = np.zeros_like(folds.gaps)
        moves = folds.gaps - fitted(steps + beta) - (folds.whole_gaps - times(self.sigma, beta))
        for row, at in enumerate(map(np.flatnonzero, beta)):
            # By Woodbury's identity, so that Σ[S, S] is inverted once for all the folds.
            inverse = np.linalg.inv(block(self.sigma, at) + np.diag(ridge[row, at] + _ROUGH_RIDGE))
            for fold, own in enumerate(rows[:, at] for rows in removed):
                half, step = own @ inverse, inverse @ moves[fold, row, at]
                core = np.eye(len(own)) / _LEAVING - half @ own.T
                step += np.linalg.solve(core, own @ step) @ half
                steps[fold, row, at] = (1 - _LEAVING * (1 - folds.kept[fold])) * step
        return steps, moves - fitted(steps) - ridge * steps

    def sparse_lam(self) -> float:
        """A λ that few of the gaps between class means reach by chance."""
        variance = 2 * np.mean(self.marginals.mean_variances)
        return 0.7 * math.sqrt(2 * math.log(len(self.sigma)) * variance)
