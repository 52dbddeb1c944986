"""The combinations of the classes' scores that a model shows."""

import numpy as np

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.marginals import Marginals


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
