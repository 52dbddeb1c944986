"""Fisher's rule (1.1), for any number of classes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._moments.marginals import Marginals

# Stands for log 0, as the score of a class without rows. It is finite, so JSON and SQL carry it.
IMPOSSIBLE = -1e30


@dataclass
class LinearModel:
    """Class k scores  coefficients[k] · x[features] + intercepts[k]."""

    features: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray
    #: With two classes: those that each feature's weight in the log odds must keep, or 0.
    signs: np.ndarray | None = None

    def scores(self, x: Any) -> np.ndarray:
        """(K, n), from an (n, d) array or CSR matrix."""
        own = x if np.array_equal(self.features, np.arange(x.shape[1])) else x[:, self.features]
        return np.add(self.coefficients @ own.T, self.intercepts[:, None], order="C")

    def padded(self, classes: int) -> "LinearModel":
        """With more classes, which are never predicted."""
        extra = (0, classes - len(self.intercepts))
        intercepts = np.pad(self.intercepts, extra, constant_values=IMPOSSIBLE)
        coefficients = np.pad(self.coefficients, (extra, (0, 0)))
        return replace(self, coefficients=coefficients, intercepts=intercepts)

    def only(self, kept: np.ndarray) -> "LinearModel":
        """With some of its features, and no signs."""
        return LinearModel(self.features[kept], self.coefficients[:, kept], self.intercepts)


def fisher_model(coefficients: np.ndarray, marginals: Marginals) -> LinearModel:
    """Fisher's rule, from (K, d) estimates of Σ⁻¹(μₖ − μ̄). The class shares are its priors."""
    shares = marginals.shares
    midpoints = marginals.means - marginals.offsets / 2
    intercepts, present = np.full(len(marginals.rows), IMPOSSIBLE), marginals.classes
    intercepts[present] = np.log(shares[present]) - (coefficients * midpoints).sum(axis=1)[present]
    features = np.flatnonzero(coefficients.any(axis=0))
    return LinearModel(features, coefficients[:, features], intercepts)
