"""Counts, class means and variances, and how two sets of them combine."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce

import numpy as np


@dataclass(frozen=True)
class Marginals:
    """All that the moments hold but the correlations: O(Kd) numbers. Classes may be empty."""

    rows: np.ndarray  # (K,)
    weights: np.ndarray  # (K,)
    inverse_sizes: np.ndarray  # (K,), Σw² / (Σw)²: 1 / nₖ, if all the rows weigh the same
    means: np.ndarray  # (K, d)
    variances: np.ndarray  # (d,), within classes

    @classmethod
    def empty(cls, d: int) -> Marginals:
        return cls(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, d)), np.zeros(d))

    @cached_property
    def classes(self) -> np.ndarray:
        return np.flatnonzero(self.rows)

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @property
    def impurity(self) -> float:
        """The chance that two rows differ in class."""
        return float(self.shares @ (1 - self.shares))

    @cached_property
    def size(self) -> float:
        """n: the rows, or under unequal weights the number of plain rows that they are worth."""
        return float(f"{1 / (self.shares**2 @ self.inverse_sizes):.11g}")  # A count stays whole.

    @property
    def mean_variances(self) -> np.ndarray:
        """The variance of each present class's mean, for a feature of unit variance: 1 / nₖ."""
        return self.inverse_sizes[self.classes]

    @cached_property
    def offsets(self) -> np.ndarray:
        """Each class mean less the overall mean; exactly zero for a constant feature."""
        relative = self.means - self.means[self.classes[0]]
        relative[self.rows == 0] = 0
        relative[:, np.abs(relative).max(axis=0) <= self._rounding] = 0
        offsets = np.where(self.rows[:, None] > 0, relative - self.shares @ relative, 0.0)
        offsets.flags.writeable = False
        return offsets

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _rounding(self) -> np.ndarray:
        """(d,): values that differ by no more, as 0.3 and 0.1 + 0.2 do, are one value."""
        return 4 * np.finfo(float).eps * np.abs(self.means[self.classes[0]])

    @property
    def varies(self) -> np.ndarray:
        return (self.variances > self._rounding**2) | self.offsets.any(axis=0)

    @property
    def continuous(self) -> np.ndarray:
        """(d,): which features vary, and are not 0/1. A few of a flag's gaps may hold the mean."""
        mean, variance = self.shares @ self.means, self.variances + self.shares @ self.offsets**2
        return (self.variances > 0) & ~np.isclose(variance, mean * (1 - mean), rtol=0.05, atol=0)

    def scales(self, standardize: bool = True) -> np.ndarray:
        """Each feature's spread within classes; failing that, between them; failing that, 1."""
        if not standardize:
            return np.ones_like(self.variances)
        between = self.shares @ self.offsets**2
        # Below this share of the spread between classes, the spread within them is rounding.
        variances = np.where(
            self.variances > 1e-24 * between + self._rounding**2, self.variances, between
        )
        return np.sqrt(np.where(variances > 0, variances, 1.0))

    def columns(self, features: np.ndarray) -> Marginals:
        return replace(self, means=self.means[:, features], variances=self.variances[features])

    def padded(self, classes: int) -> Marginals:
        extra = max(0, classes - len(self.rows))
        if not extra:
            return self
        return Marginals(
            np.pad(self.rows, (0, extra)),
            np.pad(self.weights, (0, extra)),
            np.pad(self.inverse_sizes, (0, extra)),
            np.pad(self.means, ((0, extra), (0, 0))),
            self.variances,
        )

    def merged(self, other: Marginals) -> tuple[Marginals, np.ndarray]:
        """The marginals of both, and rows G such that GᵀG is the scatter that merging adds.

        This is Chan's update. It works on differences of means, so a large offset costs nothing.
        """
        mine, theirs = self.padded(len(other.rows)), other.padded(len(self.rows))
        weights = mine.weights + theirs.weights
        share = np.divide(theirs.weights, weights, out=np.zeros_like(weights), where=weights > 0)
        gap = theirs.means - mine.means
        added = np.sqrt(mine.weights * share)[:, None] * gap
        scatter = mine.weights.sum() * mine.variances + theirs.weights.sum() * theirs.variances
        return Marginals(
            mine.rows + theirs.rows,
            weights,
            (1 - share) ** 2 * mine.inverse_sizes + share**2 * theirs.inverse_sizes,
            mine.means + share[:, None] * gap,
            (scatter + (added**2).sum(axis=0)) / weights.sum(),
        ), added

    @staticmethod
    def total(shard_marginals: Iterable[Marginals]) -> Marginals:
        return reduce(lambda total, marginals: total.merged(marginals)[0], shard_marginals)
