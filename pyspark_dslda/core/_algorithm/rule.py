"""Fisher's rule (1.1), with priors and any number of classes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyspark_dslda.core._moments.marginals import Marginals

# Stands for log 0, as the score of a class without rows. It is finite, so JSON and SQL carry it.
IMPOSSIBLE = -1e30


@dataclass
class Rule:
    """Class k scores  coefficients[k] · x[features] + intercepts[k]."""

    features: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray

    def padded(self, classes: int) -> "Rule":
        """With more classes, which are never predicted."""
        extra = (0, classes - len(self.intercepts))
        intercepts = np.pad(self.intercepts, extra, constant_values=IMPOSSIBLE)
        return Rule(self.features, np.pad(self.coefficients, (extra, (0, 0))), intercepts)


def fisher_rule(
    coefficients: np.ndarray, marginals: Marginals, priors: Sequence[float] | None = None
) -> Rule:
    """The rule for (K, d) coefficients centred on the class shares, estimates of Σ⁻¹(μₖ − μ̄)."""
    shares = marginals.shares if priors is None else np.divide(priors, np.sum(priors))
    midpoints = marginals.means - marginals.offsets / 2
    intercepts, present = np.full(len(marginals.rows), IMPOSSIBLE), marginals.classes
    intercepts[present] = np.log(shares[present]) - (coefficients * midpoints).sum(axis=1)[present]
    features = np.flatnonzero(coefficients.any(axis=0))
    return Rule(features, coefficients[:, features], intercepts)


def reported_contrasts(classes: int) -> np.ndarray:
    """What a model shows of its rows: with two classes their difference, with more each of them."""
    return np.array([[-1.0, 1.0]]) if classes == 2 else np.eye(classes)


def discriminant_axes(rule: Rule, marginals: Marginals) -> Rule:
    """Fisher's K − 1 coordinates, best first: centred, and of about unit variance within classes.

    With B ≈ Σ⁻¹(μ − μ̄), the scores' within-class covariance BΣBᵀ is B(μ − μ̄)ᵀ, so Σ is not needed.
    """
    roots, count = np.sqrt(marginals.shares)[:, None], len(marginals.rows) - 1
    gram = (roots * rule.coefficients) @ (roots * marginals.offsets[:, rule.features]).T
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    values = np.where(values > 1e-10 * max(values[0], 0), values, np.inf)
    axes = (vectors / np.sqrt(values)).T @ (roots * rule.coefficients)
    if count == 1:  # Two classes: the same way round as the score.
        signs = axes @ (rule.coefficients[1] - rule.coefficients[0])
    else:  # The strongest loading is positive, however the classes are numbered.
        loadings = axes * marginals.scales()[rule.features]
        signs = loadings.max(axis=1, initial=0) + loadings.min(axis=1, initial=0)
    axes *= np.where(signs < 0, -1, 1)[:, None]
    return Rule(rule.features, axes, -axes @ (marginals.shares @ marginals.means)[rule.features])
