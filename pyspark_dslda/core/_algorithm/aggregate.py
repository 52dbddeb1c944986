"""The average and the hard threshold of (3.5).

`estimates` is only ever read front to back, so it may live on disk.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyspark_dslda.core._algorithm.local import Direction, LocalEstimate, Penalties
from pyspark_dslda.core._algorithm.robust import median_by_class, site_distances
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals

# Variances from fewer rows are so unstable that one such shard can swamp all the others.
MIN_ROWS = 10


class UnusableShards(Refusal):
    """The shards do not hold enough to compare every class with every other."""


@dataclass
class Consensus:
    """The shards' combined estimate. Feature j's coefficients have covariance vⱼ·A."""

    penalties: Penalties
    marginals: Marginals  # of the rows that are trusted
    coefficients: np.ndarray  # (K, d), centred on the class shares
    precisions: np.ndarray  # (d,), v
    class_covariance: np.ndarray  # (K, K), A
    lams: np.ndarray  # λ, λ' and any ridge, averaged over the shards
    used: np.ndarray  # (m,), the shards whose estimates count
    excluded: np.ndarray  # (m,), the shards whose rows are not trusted


def aggregate(estimates: Sequence[LocalEstimate], penalties: Penalties, robust: bool) -> Consensus:
    """The average inside (3.5), weighted by shard size; or, if `robust`, the median."""
    marginals = Marginals.total(estimate.marginals for estimate in estimates)
    used, excluded = usable(estimates), np.zeros(len(estimates), dtype=bool)
    coefficients, precisions, covariance = _average(estimates, used, penalties, marginals)
    if robust:
        coefficients = _median(estimates, used, penalties, marginals)
        excluded = site_distances(estimates, coefficients)[1]
        try:
            _, precisions, covariance = _average(estimates, used & ~excluded, penalties, marginals)
            marginals = Marginals.total(e.marginals for e in compress(estimates, ~excluded))
        except UnusableShards:  # The outliers hold a class that no other shard does.
            excluded[:] = False
        covariance = covariance * np.pi / 2
    coefficients[marginals.classes] -= marginals.shares @ coefficients
    lams, sizes = zip(
        *(((*d.lams, d.ridge or 0.0), p.size) for p, d in _directions(estimates, used, penalties)),
        strict=True,
    )
    typical = np.average(lams, axis=0, weights=sizes)
    return Consensus(
        penalties, marginals, coefficients, precisions, covariance, typical, used, excluded
    )


def hard_threshold(consensus: Consensus, threshold: float, standardize: bool) -> np.ndarray:
    """HT of (3.5). A feature is kept or dropped for all classes together."""
    sizes = effect_sizes(consensus.coefficients, consensus.marginals)
    return consensus.coefficients * (sizes * consensus.marginals.scales(standardize) > threshold)


def effect_sizes(coefficients: np.ndarray, marginals: Marginals) -> np.ndarray:
    """|βⱼ|; with more classes, its root mean square over pairs of rows from different classes."""
    shares = marginals.shares
    return np.sqrt(2 * shares @ coefficients**2 / (1 - shares @ shares))


def usable(estimates: Sequence[LocalEstimate]) -> np.ndarray:
    """Shards with two classes and enough rows; the small ones too, if there are no others."""
    rows = np.array([e.marginals.rows.sum() if e.directions else 0 for e in estimates])
    return rows >= (MIN_ROWS if rows.max() >= MIN_ROWS else 1)


def _directions(
    estimates: Sequence[LocalEstimate], used: np.ndarray, penalties: Penalties
) -> Iterator[tuple[Marginals, Direction]]:
    return ((e.marginals, e.directions[penalties]) for e in compress(estimates, used))


def _average(
    estimates: Sequence[LocalEstimate], used: np.ndarray, penalties: Penalties, total: Marginals
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares over the differences between classes that each shard has seen.

    A shard enters through the Laplacian of its classes, which ignores its arbitrary centre. With
    two classes this is the plain size-weighted mean.
    """
    classes, d = total.means.shape
    laplacian, noise = np.zeros((2, classes, classes))
    sums, (precisions, mass) = np.zeros((classes, d)), np.zeros((2, d))
    for marginals, direction in _directions(estimates, used, penalties):
        present, pairs = marginals.classes, np.ix_(marginals.classes, marginals.classes)
        weights = marginals.weights[present] / total.weights.sum()
        if len(total.classes) == 2:
            weights = np.full(2, weights.sum())
        local = np.diag(weights) - np.outer(weights, weights) / weights.sum()
        laplacian[pairs] += local
        say = feature_weights(marginals, total, penalties)
        sums[present] += local @ direction.coefficients[present] * say
        mass += local.trace() * say

        separation = _nearest_psd(direction.separation[pairs])
        spread = local @ (np.diag(marginals.mean_variances) + separation / marginals.size) @ local
        noise[pairs] += spread
        precisions += np.trace(spread) * direction.precisions * say**2

    pairs = np.ix_(total.classes, total.classes)
    if connected_components(laplacian[pairs] != 0)[0] > 1:
        raise UnusableShards(
            "The shards do not link all the classes: a shard can only compare classes that it "
            "holds. Use fewer shards (lower numPartitions, or leave siteCol unset), or "
            "method='centralized'."
        )
    # Adding the null direction makes the Laplacian invertible, and changes no difference.
    solver = np.zeros_like(laplacian)
    solver[pairs] = np.linalg.inv(laplacian[pairs] + laplacian.trace() / classes**2)
    solver[total.classes] -= total.shares @ solver
    mass = np.where(mass > 0, mass / laplacian.trace(), 1.0)
    return solver @ sums / mass, precisions / np.trace(noise) / mass**2, solver @ noise @ solver.T


def feature_weights(shard: Marginals, total: Marginals, penalties: Penalties) -> np.ndarray:
    """A closed form counts by the shard's variance of each feature, as it would in pooled rows.

    Otherwise a feature that barely varies in one shard would bring in a huge coefficient.
    """
    if not penalties.ridge_factor:
        return np.ones(len(total.variances))
    return shard.varies * (shard.scales() / total.scales()) ** 2


def _median(
    estimates: Sequence[LocalEstimate], used: np.ndarray, penalties: Penalties, total: Marginals
) -> np.ndarray:
    return median_by_class(
        lambda: ((p.classes, d.coefficients) for p, d in _directions(estimates, used, penalties)),
        (int(used.sum()), *total.means.shape),
        free_shift=True,
    )


def _nearest_psd(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clip(min=0)) @ vectors.T
