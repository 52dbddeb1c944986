"""The second round: exact moments of a few candidate features, and LDA on the best of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pyspark_dslda.core._algorithm.aggregate import Consensus, effect_sizes
from pyspark_dslda.core._algorithm.local import by_class, contrasts
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._solvers.programs import dantzig_selector

_MIN_RIDGE = 1e-9  # keeps duplicate columns and full dummy sets solvable
# λ as a share of the largest noise among d features, and t in standard deviations of the noise.
_PRUNE_LAM, _PRUNE_THRESHOLD = 0.9, 0.75


@dataclass(frozen=True)
class Refit:
    """How the second round fits its candidates."""

    size: int | None = None  # how many candidates
    ridge: float | None = None  # as a share of each variance; None for features / rows
    prune: bool = True
    adaptive: bool = False  # Fit them as the first round would fit a single shard.
    calibrated: bool = False

    def sized(self, kept: int) -> Refit:
        """With a size: by default twice what the first round kept, from 50 to 500."""
        return replace(self, size=self.size or int(np.clip(2 * kept, 50, 500)))


def rank_features(consensus: Consensus) -> np.ndarray:
    """The features that vary, most promising first.

    Two rankings take turns. The debiased estimate finds features that matter only jointly; the
    gap between the class means is exact, however small the shards.
    """
    marginals = consensus.marginals
    scales = marginals.scales()
    joint = effect_sizes(consensus.coefficients, marginals) * scales
    alone = effect_sizes(marginals.offsets, marginals) / scales
    turns = [np.argsort(np.argsort(-size, kind="stable")) for size in (joint, alone)]
    order = np.argsort(np.minimum(turns[0], turns[1] + 0.5), kind="stable")
    return order[marginals.varies[order]]


class Candidates:
    """The exact moments of the ranked candidates, always standardized."""

    def __init__(self, sigma: np.ndarray, marginals: Marginals, d: int) -> None:
        self._marginals, self._d = marginals, d
        self._scales = marginals.scales()
        self._gaps = contrasts(marginals) / self._scales
        self._sigma = sigma.copy()
        # A feature that separates the classes perfectly has no variance of its own.
        np.fill_diagonal(self._sigma, np.where(self._sigma.diagonal() > 0.5, 1.0, 0.1))

    def coefficients(self, refit: Refit) -> np.ndarray:
        """A row a class and a column a candidate."""
        kept = np.arange(len(self._scales))[: refit.size]
        if refit.prune:
            kept = self._survivors(kept, refit.ridge)
        solutions = np.zeros_like(self._gaps)
        if len(kept):
            solutions[:, kept] = self._lda(self._shrunken(kept, refit.ridge), kept)
        return by_class(solutions / self._scales, self._marginals)

    def new_row_moments(self, beta: np.ndarray, refit: Refit) -> tuple[np.ndarray, float]:
        """βₖᵀ(μₖ − μ̄) and βᵀΣβ of a refit, moved by the usual optimism of fitting and selecting."""
        marginals, kept = self._marginals, np.flatnonzero(beta.any(axis=0))
        n, standardized = marginals.size, (beta * self._scales)[:, kept]
        fitted = standardized @ self._sigma[np.ix_(kept, kept)]
        spread = marginals.shares @ (fitted * standardized).sum(axis=1)
        freedom = min(len(kept), n) / (1 + (len(kept) / n if refit.ridge is None else refit.ridge))
        gaps = (beta * marginals.offsets).sum(axis=1)
        chance = freedom * (1 + 2 * np.log(self._d / len(kept))) * (len(marginals.classes) - 1) / n
        real = max(1 - chance / max(marginals.shares @ gaps, 1e-300), 0.2)
        return real * gaps, float(spread / max(1 - freedom / n, 0.3) ** 2)

    def _shrunken(self, kept: np.ndarray, ridge: float | None) -> np.ndarray:
        """Σ with its correlations divided by 1 + ridge."""
        ridge = max(len(kept) / self._marginals.size if ridge is None else ridge, _MIN_RIDGE)
        sigma = self._sigma[np.ix_(kept, kept)]
        return (sigma + ridge * np.diag(sigma.diagonal())) / (1 + ridge)

    def _lda(self, sigma: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(sigma), self._gaps[:, kept].T).T

    def _survivors(self, kept: np.ndarray, ridge: float | None) -> np.ndarray:
        """The support of (3.1), with λ set by the noise in Σβ − μ, less its negligible entries."""
        sigma, gaps = self._shrunken(kept, ridge), self._gaps[:, kept]
        chance = _gap_variances(self._marginals)
        separations = (self._lda(sigma, kept) * gaps).sum(axis=1)
        factor = _PRUNE_LAM * np.sqrt(2 * np.log(max(2, self._d * len(gaps))))
        noises = np.sqrt(chance + separations / self._marginals.size)
        # On few rows Δ² is overfitted, and must not push λ past a gap that chance cannot explain.
        noises = np.minimum(noises, np.maximum(np.sqrt(chance), abs(gaps).max(axis=1) / factor / 2))
        survives = np.zeros(len(kept), dtype=bool)
        for gap, noise in zip(gaps, noises, strict=True):
            beta = dantzig_selector(sigma, gap, factor * noise)
            survives |= np.abs(beta) > _PRUNE_THRESHOLD * noise
        return kept[survives]


def _gap_variances(marginals: Marginals) -> np.ndarray:
    """The sampling variance of each row of `contrasts`, for a feature of unit variance."""
    if len(marginals.classes) == 2:
        return marginals.mean_variances.sum(keepdims=True)
    shares = marginals.shares[marginals.classes]
    return (np.eye(len(shares)) - shares) ** 2 @ marginals.mean_variances
