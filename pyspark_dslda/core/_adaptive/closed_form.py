"""Algorithm 1 at λ' = 0 on Σ plus a ridge, where CLIME's solution is the inverse.

(3.4) then gives β̃ = Σ⁻¹μ whatever β̂ is, so no program has to be solved. One eigendecomposition
serves every ridge and every fold.
"""

from collections.abc import Iterable

import numpy as np

from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._algorithm.inference import least_threshold
from pyspark_dslda.core._algorithm.local import Direction, by_class
from pyspark_dslda.core._moments.products import Covariance, times, whole

# Ridges are these multiples of d / n, and thresholds these multiples of the median standard error.
# So all of them vanish as the rows grow, and a choice that is made by luck costs ever less.
_RIDGES = 4.0 ** np.arange(-5, 3)
_CUTS = np.r_[0, 2.0 ** np.arange(-2, 4.1, 0.5)]
_USUAL_RIDGE = 5  # the index of d / n itself
_FEW_ROWS = 100  # With fewer, the best ridge on held-out rows is luck, and d / n does better.
_TALL = 200  # With this many rows a feature, the sample is too small to be worth searching on.
_SHRUNKEN = 10  # With this many the ridge leaves the scale alone, and the error bars rely on it.
_DIAGONAL = 16.0  # With a larger ridge the correlations no longer matter.
_COARSE_CUTS = (0.0, 1.4, 2.8)  # A ridge is scored at the best of these, as it will be cut too.
_PARSIMONY = 1.0  # A shorter list of features may cost this many standard errors of the loss.


class ClosedForm:
    """The ridged matrix is (Σ + ρI) / (1 + ρ), which shrinks the correlations."""

    def __init__(self, sigma: Covariance, folds: ShardFolds, from_rows: bool) -> None:
        self._sigma, self._folds = sigma, folds
        self.is_tall = folds.marginals.size >= _TALL * len(sigma)
        # The ridge would count a feature once for each copy of it, so only the first is kept.
        self._kept = kept = folds.marginals.varies & ~_is_copy(sigma, folds.mu)
        if from_rows:  # With fewer rows than features, their n x n Gram matrix is the smaller.
            root = folds.residuals * np.sqrt(folds.weights)[:, None] * kept
            values, vectors = np.linalg.eigh(root @ root.T)
        else:
            values, vectors = np.linalg.eigh(whole(sigma) * np.outer(kept, kept))
        real = values > 1e-11 * max(values[-1], 1.0)
        self._values, vectors = values[real], vectors[:, real]
        if from_rows:
            rotated = vectors * np.sqrt(self._values / folds.weights[:, None])
            vectors = root.T @ (vectors / np.sqrt(self._values))
        else:
            rotated = folds.residuals @ vectors
        self._vectors, self._squares, self._removed = (
            vectors,
            vectors**2,
            folds.all_removed(rotated),
        )
        # Row 0 has the whole shard's μ. Its part outside Σ's range sees only the ridge.
        mus = np.concatenate([folds.mu[None], folds.fold_mus]) * kept
        self._inside = _stacked(mus, vectors)
        self._outside = mus - _stacked(self._inside, vectors.T)
        self._outside *= np.abs(self._outside) > 1e-9 * np.abs(mus).max()
        self._solved: dict[float, np.ndarray] = {}

    def best_ridge(self, searches: bool) -> float:
        """If it `searches`, the one with the least log loss on held-out rows."""
        marginals = self._folds.marginals
        ridges = _RIDGES * self._kept.sum() / marginals.size
        ridges = np.unique(ridges.clip(max=_DIAGONAL))
        if self.is_tall or marginals.size < _FEW_ROWS or not searches:
            return float(ridges[0 if self.is_tall else min(_USUAL_RIDGE, len(ridges) - 1)])
        losses = [min(map(np.sum, self._losses(each, _COARSE_CUTS).values())) for each in ridges]
        return float(ridges[np.argmin(losses)])

    def direction(self, ridge: float) -> Direction:
        """The shard's β̃ at this ridge, with its threshold and its held-out test."""
        folds, marginals = self._folds, self._folds.marginals
        threshold = self._harmless_cut(ridge) if self.is_tall else self._tested_cut(ridge)
        solved, scales, scale = self._solve(ridge), marginals.scales(), 1.0
        if marginals.size < _SHRUNKEN * len(scales):
            # The ridge sets the scale, and shards pick different ridges. This puts them on one.
            scale = folds.slope(folds.cut(solved[1:], threshold))
        solved, threshold = scale * solved, scale * threshold
        coefficients = by_class(solved[0] / scales, marginals)
        return Direction(
            coefficients=coefficients,
            precisions=marginals.varies * self._precisions(ridge) * (scale / scales) ** 2,
            separation=coefficients @ marginals.offsets.T,
            lams=(0.0, 0.0),
            relaxed=0,
            ridge=ridge,
            held_out=folds.assess(self._sigma, solved[0], solved[1:], threshold),
        )

    def losses(self, ridge: float, threshold: float) -> np.ndarray:
        return self._folds.losses(self._folds.cut(self._solve(ridge)[1:], threshold))

    def _tested_cut(self, ridge: float) -> float:
        """The highest threshold that does about as well as the best on held-out rows."""
        losses, folds = self._losses(ridge, _CUTS), self._folds
        best = min(losses.values(), key=np.sum)
        return max(
            cut
            for cut, each in losses.items()
            if (each - best).sum() <= _PARSIMONY * folds.standard_error(each, best)
        )

    def _harmless_cut(self, ridge: float) -> float:
        """The highest threshold that moves the scores no more than dropping noise would."""
        folds, beta = self._folds, self._solve(ridge)[0]
        separation = folds.class_mean(beta, folds.mu)
        noise = (len(folds.marginals.classes) - 1 + separation) / folds.marginals.size
        for cut in self._thresholds(ridge, _CUTS)[::-1]:
            dropped = beta - folds.cut(beta, cut)
            allowed = 2 * noise * (dropped.any(axis=0).sum() + 1)
            if folds.class_mean(dropped, times(self._sigma, dropped)) <= allowed:
                break
        return cut

    def _precisions(self, ridge: float) -> np.ndarray:
        """θⱼᵀΣθⱼ."""
        return self._squares @ (self._values * ((1 + ridge) / (self._values + ridge)) ** 2)

    def _losses(self, ridge: float, cuts: Iterable[float]) -> dict[float, np.ndarray]:
        return {cut: self.losses(ridge, cut) for cut in self._thresholds(ridge, cuts)}

    def _thresholds(self, ridge: float, cuts: Iterable[float]) -> list[float]:
        """Rising; of those that keep the same features, only the highest."""
        folds, marginals, solved = self._folds, self._folds.marginals, self._solve(ridge)
        precision = np.median(self._precisions(ridge)[self._kept])
        error = np.sqrt(precision * 2 * np.mean(marginals.mean_variances))
        sizes = folds.sizes(solved[0])
        least = least_threshold(sizes, marginals)
        levels = [float(np.hypot(least, cut * error)) for cut in cuts]
        counts = {int(np.sum(sizes > level)): level for level in levels}
        return [cut for count, cut in counts.items() if count] or [0.0]

    def _solve(self, ridge: float) -> np.ndarray:
        """The whole shard's direction, then each fold's by Woodbury's identity."""
        if ridge not in self._solved:
            inverse = 1 / (self._values + ridge)
            inside = self._inside * inverse
            for solution, removed in zip(inside[1:], self._removed, strict=True):
                half = removed * np.sqrt(inverse)
                if len(half) < half.shape[1]:
                    core = np.eye(len(half)) - half @ half.T
                    solution += np.linalg.solve(core, removed @ solution.T).T @ removed * inverse
                else:
                    core, roots = np.eye(half.shape[1]) - half.T @ half, np.sqrt(inverse)
                    solution[:] = np.linalg.solve(core, (solution / roots).T).T * roots
            solved = (1 + ridge) * (_stacked(inside, self._vectors.T) + self._outside / ridge)
            solved *= self._kept
            # A fold's Σ is a sum over fewer rows, which changes the scale of its direction.
            if overlap := np.median(np.tensordot(solved[1:], solved[0], 2)):
                solved[1:] *= np.clip(np.vdot(solved[0], solved[0]) / overlap, 0.5, 2)
            self._solved[ridge] = solved
        return self._solved[ridge]


def _stacked(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """stack @ matrix as one product, which is far quicker than one for each layer."""
    return (stack.reshape(len(stack) * stack.shape[1], -1) @ matrix).reshape(*stack.shape[:2], -1)


def _is_copy(sigma: Covariance, mus: np.ndarray) -> np.ndarray:
    """(d,): which standardized features equal an earlier one, up to their sign.

    Copies have the same (C, d) `mus` and the same row of Σ, as two random sums of each show.
    """
    rng = np.random.default_rng(0)
    sums = times(sigma, rng.normal(size=(2, len(sigma)))) + rng.normal(size=(2, len(mus))) @ mus
    signatures = (sums * np.sign(sums[0])).T.astype(np.float32)
    _, firsts = np.unique(signatures, axis=0, return_index=True)
    return ~np.isin(np.arange(len(sigma)), firsts)
