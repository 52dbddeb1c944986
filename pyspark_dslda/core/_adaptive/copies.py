"""Near copies of a feature share its weight, so a threshold could drop every one of them."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import effect_sizes
from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._algorithm.rule import Rule, fisher_rule

_NEAR_COPY = 0.95  # a correlation that even one shard's sketch all but never shows by chance
_COMPARED = 1000  # Copies that matter together have a wide gap between classes, each of them.


def with_copies(fit: Fit, estimates: Sequence[LocalEstimate]) -> Rule:
    """The rule, with those dropped features whose near copies together pass the threshold."""
    consensus, total, threshold = fit.consensus, fit.consensus.basis, fit.threshold or 0.0
    scales, is_kept = total.scales(), np.isin(np.arange(len(total.variances)), fit.rule.features)
    gaps = effect_sizes(total.offsets, total) / scales * ~is_kept
    at = np.argsort(-gaps, kind="stable")[: min(_COMPARED, np.sum(gaps > threshold))]

    covariance = np.zeros((len(at), len(at)))
    for estimate in compress(estimates, consensus.used & ~consensus.excluded):
        if estimate.sketch is not None:
            sketch = estimate.sketch[:, at] / scales[at]
            covariance += sketch.T @ sketch
    spreads = np.sqrt(covariance.diagonal())
    signs = np.sign(covariance) * (np.abs(covariance) > _NEAR_COPY * np.outer(spreads, spreads))
    together = consensus.coefficients[:, at] * scales[at] @ signs
    is_kept[at] = effect_sizes(together, total) > threshold
    return fisher_rule(consensus.coefficients * is_kept, total, fit.recipe.priors)
