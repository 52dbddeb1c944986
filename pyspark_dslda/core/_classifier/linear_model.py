"""Fisher's rule (1.1), for any number of classes."""

from dataclasses import dataclass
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

    def scores(self, x: Any) -> np.ndarray:
        """(K, n), from an (n, d) array or CSR matrix."""
        own = x if np.array_equal(self.features, np.arange(x.shape[1])) else x[:, self.features]
        return self.coefficients @ own.T + self.intercepts[:, None]

    def padded(self, classes: int) -> "LinearModel":
        """With more classes, which are never predicted."""
        extra = (0, classes - len(self.intercepts))
        intercepts = np.pad(self.intercepts, extra, constant_values=IMPOSSIBLE)
        return LinearModel(self.features, np.pad(self.coefficients, (extra, (0, 0))), intercepts)


def fisher_model(coefficients: np.ndarray, marginals: Marginals) -> LinearModel:
    """Fisher's rule, from (K, d) estimates of Σ⁻¹(μₖ − μ̄). The class shares are its priors."""
    shares = marginals.shares
    midpoints = marginals.means - marginals.offsets / 2
    intercepts, present = np.full(len(marginals.rows), IMPOSSIBLE), marginals.classes
    intercepts[present] = np.log(shares[present]) - (coefficients * midpoints).sum(axis=1)[present]
    features = np.flatnonzero(coefficients.any(axis=0))
    return LinearModel(features, coefficients[:, features], intercepts)


def reported_contrasts(classes: int) -> np.ndarray:
    """What a model shows of its rows: with two classes their difference, with more each of them."""
    return np.array([[-1.0, 1.0]]) if classes == 2 else np.eye(classes)


def discriminant_axes(model: LinearModel, marginals: Marginals) -> LinearModel:
    """Fisher's K − 1 coordinates, best first: centred, and of about unit variance within classes.

    With B ≈ Σ⁻¹(μ − μ̄), the scores' within-class covariance BΣBᵀ is B(μ − μ̄)ᵀ, so Σ is not needed.
    """
    roots, count = np.sqrt(marginals.shares)[:, None], len(marginals.rows) - 1
    gram = (roots * model.coefficients) @ (roots * marginals.offsets[:, model.features]).T
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    values = np.where(values > 1e-10 * max(values[0], 0), values, np.inf)
    axes = (vectors / np.sqrt(values)).T @ (roots * model.coefficients)
    if count == 1:  # Two classes: the same way round as the score.
        signs = axes @ (model.coefficients[1] - model.coefficients[0])
    else:  # The strongest loading is positive, however the classes are numbered.
        loadings = axes * marginals.scales()[model.features]
        signs = loadings.max(axis=1, initial=0) + loadings.min(axis=1, initial=0)
    axes *= np.where(signs < 0, -1, 1)[:, None]
    return LinearModel(
        model.features, axes, -axes @ (marginals.shares @ marginals.means)[model.features]
    )
