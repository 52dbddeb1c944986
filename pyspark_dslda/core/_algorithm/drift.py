"""Features whose level differs between shards, as from a batch effect or other units.

A shard sees only its own rows, so the average ignores such differences, but new rows have them.
The shards' means show them exactly, and cost nothing more to send.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._classifier.linear_model import LinearModel, fisher_model
from pyspark_dslda.core._moments.marginals import Marginals

_LEVEL = 1e-3  # the chance that any feature of alike shards is taken to drift
_VARIANCE_RATIO = 2.0


def without_drift(
    shards: Iterable[Marginals], total: Marginals, offsets: np.ndarray, variances: np.ndarray
) -> Marginals:
    """`total`, but a feature that drifts gets these offsets and variances, seen within shards."""
    (inside, shifted), count, cells = np.zeros((2, len(variances))), 0, 0
    for shard in shards:
        share, present = shard.weights.sum() / total.weights.sum(), shard.classes
        # Only a shift that all classes share is drift; any other difference is averaged.
        shifted += (
            share * (shard.shares[present] @ (shard.means[present] - total.means[present])) ** 2
        )
        inside += share * shard.variances
        count, cells = count + 1, cells + len(present)
    if count < 2 or total.size < cells + 1:
        return total
    # The analysis of variance: the shifts may explain this share of the scatter by chance.
    level = _LEVEL / len(variances)
    limit = 1 - special.betaincinv((total.size - cells) / 2, (count - 1) / 2, level)
    drifts = shifted > limit * (inside + shifted) + 1e-9 * total.variances
    # The shards with most weight may also have another spread than most of the rows.
    drifts |= np.maximum(inside, variances) > _VARIANCE_RATIO * np.minimum(inside, variances)
    if not drifts.any():
        return total
    means = np.where(drifts, total.means - total.offsets + offsets, total.means)
    return replace(total, means=means, variances=np.where(drifts, variances, total.variances))


def drifting(within: Marginals, total: Marginals) -> np.ndarray:
    return within.variances != total.variances


def with_drift(
    model: LinearModel,
    shards: Sequence[LocalEstimate],
    trusted: np.ndarray,
    within: Marginals,
    total: Marginals,
) -> LinearModel:
    """Move the coefficients of drifting features to those of the pooled rows, by a Newton step.

    Pooled rows have the covariance Σ + GᵀG, where G holds the shards' class means less the pooled
    ones. G is known. For Σ the step takes its diagonal, raised if the sketches show it too low.
    """
    moving = drifting(within, total)[model.features]
    if not moving.any():
        return model
    at = model.features[moving]
    scales, means, inside, sketches = total.scales()[at], [], np.zeros(len(at)), []
    for shard in (shard for shard, wanted in zip(shards, trusted, strict=True) if wanted):
        own, present = shard.marginals, shard.marginals.classes
        shares = own.weights[present] / total.weights.sum()
        means.append(np.sqrt(shares)[:, None] * (own.means[present] - total.means[present])[:, at])
        inside += shares.sum() * own.variances[at]
        sketches.append(np.sqrt(shares.sum()) * shard.covariance_factor()[:, at] / scales)
    between, beta = np.vstack(means) / scales, model.coefficients[:, moving] * scales
    diagonal = np.maximum(inside / scales**2, 1e-12)
    residuals = (total.offsets - within.offsets)[:, at] / scales - beta @ between.T @ between
    residuals -= beta * (inside - within.variances[at]) / scales**2
    step = np.linalg.solve(np.diag(diagonal) + (gram := between.T @ between), residuals.T).T
    assumed = total.shares @ step**2 @ diagonal
    if (seen := sum(total.shares @ ((step @ s.T) ** 2).sum(axis=1) for s in sketches)) > assumed:
        step = np.linalg.solve(np.diag(diagonal * seen / assumed) + gram, residuals.T).T

    before, after = np.zeros((2, *total.means.shape))
    before[:, model.features] = after[:, model.features] = model.coefficients
    after[:, at] += step / scales
    moved = fisher_model(after, total)
    shifts = moved.intercepts - fisher_model(before, within).intercepts
    return replace(moved, intercepts=model.intercepts + shifts)
