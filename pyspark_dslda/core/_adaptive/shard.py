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
from pyspark_dslda.core._moments.products import Covariance
from pyspark_dslda.core._moments.sample import RowSample

_TESTED_ENTRIES, _LEAST_TESTED = 800_000, 800  # The folds cost d · rows², and more adds little.
_COMPARED_RANK = 1000  # Up to this, an eigendecomposition costs little beside the programs.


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
        self._ridge_loss: float | None = None

    def closed_form(self) -> ClosedForm:
        assert self.folds
        return ClosedForm(self.sigma, self.folds, from_rows=self.rank < len(self.sigma))

    def test(self, lam: float, theta: sparse.csr_matrix, debiased: np.ndarray) -> HeldOut | None:
        """How β̃ = `debiased`, made with this λ and Θ, does on rows that it was not fitted on.

        A fold's β̃ is the shard's, moved as the debiased lasso moves when the fold is left out.
        Moving only μ would hide the overfit of grouped rows, and give five times the log loss.
        """
        if not (folds := self.folds):
            return None
        sigma = self.sigma
        # A dense lasso converges slowly, and on few rows may have no solution.
        betas, residuals, _ = proxy.fold_lassos(sigma, folds, max(lam, 0.85 * self.sparse_lam()))
        betas += (theta @ residuals.reshape(-1, len(sigma)).T).T.reshape(betas.shape)
        # Guess the driver's threshold. Most coefficients are noise, so their median gives its size.
        sizes = folds.sizes(debiased)[self.marginals.varies]
        noise = math.sqrt(2 * np.mean(self.marginals.mean_variances))
        level = min(np.median(sizes) * 1.5, 2 * noise) * math.sqrt(1.2 * math.log(len(sigma)))
        by_fold = debiased + betas[1:] - betas[0]
        return folds.assess(sigma, debiased, by_fold, min(level, sizes.max() / 2))

    def ridge_loss(self) -> float | None:
        """The closed form's held-out log loss, which shows where correlation defeats CLIME."""
        if self._ridge_loss is None and self.folds and self.rank <= _COMPARED_RANK:
            closed = self.closed_form()
            held_out = closed.direction(closed.best_ridge(searches=True)).held_out
            self._ridge_loss = held_out.loss if held_out else None
        return self._ridge_loss

    def sparse_lam(self) -> float:
        """A λ that few of the gaps between class means reach by chance."""
        variance = 2 * np.mean(self.marginals.mean_variances)
        return 0.7 * math.sqrt(2 * math.log(len(self.sigma)) * variance)
