"""The average and the hard threshold of (3.5).

`estimates` is only ever read front to back, so it may live on disk.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyspark_dslda._messages import Message
from pyspark_dslda.core._algorithm.drift import without_drift
from pyspark_dslda.core._algorithm.local import LocalEstimate, Penalties, effect_sizes
from pyspark_dslda.core._algorithm.robust import class_table, median_of, site_distances
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals

# Variances from fewer rows are so unstable that one such shard can swamp all the others.
MIN_ROWS = 10


class UnusableShards(Refusal):
    """The shards do not hold enough to compare every class with every other."""


@dataclass(eq=False)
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
    within: Marginals  # `marginals`, less any drift between the shards
    weighted: bool  # by precision, and not by size

    @property
    def basis(self) -> Marginals:
        """The marginals that the coefficients are measured against."""
        return self.within if self.weighted else self.marginals

    def padded(self, classes: int) -> "Consensus":
        extra = classes - len(self.coefficients)
        return replace(
            self,
            marginals=self.marginals.padded(classes),
            within=self.within.padded(classes),
            coefficients=np.pad(self.coefficients, ((0, extra), (0, 0))),
            class_covariance=np.pad(self.class_covariance, (0, extra)),
        )


def aggregate(
    estimates: Sequence[LocalEstimate],
    penalties: Penalties,
    robust: bool,
    weighted: bool = False,
    suspects: Sequence[int] = (),  # shards that the median is to leave out, however near they lie
) -> Consensus:
    """The average inside (3.5), by size or `weighted` by precision; or, if `robust`, the median."""
    marginals = Marginals.total(estimate.marginals for estimate in estimates)
    used, excluded = usable(estimates), np.zeros(len(estimates), dtype=bool)
    mean = _average(estimates, used, excluded, penalties, marginals, weighted)
    if robust:

        def table(each: LocalEstimate) -> np.ndarray:
            sent = each.directions[penalties].coefficients
            return class_table(np.where(each.known, sent, np.nan), each, len(marginals.rows))

        among = used & ~np.isin(range(len(used)), suspects)
        held = {k for each in compress(estimates, among) for k in each.marginals.classes}
        among = among if len(held) == len(marginals.classes) else used
        median = median_of(estimates, table, among, free_shift=True)
        excluded = site_distances(estimates, median)[1]
        excluded[[*suspects]] = True
        with suppress(UnusableShards):  # Outliers stay if the other shards lack a class or a link.
            rest = (estimate.marginals for estimate in compress(estimates, ~excluded))
            if not excluded.all() and np.array_equal(
                (trusted := Marginals.total(rest)).classes, marginals.classes
            ):
                mean = _average(estimates, used, excluded, penalties, trusted, weighted)
        mean.coefficients, mean.class_covariance = median, mean.class_covariance * np.pi / 2
    mean.coefficients[marginals.classes] -= mean.marginals.shares @ mean.coefficients
    return mean


def hard_threshold(consensus: Consensus, threshold: float, standardize: bool) -> np.ndarray:
    """HT of (3.5). A feature is kept or dropped for all classes together."""
    sizes = effect_sizes(consensus.coefficients, consensus.basis)
    return consensus.coefficients * (sizes * consensus.basis.scales(standardize) > threshold)


def usable(estimates: Sequence[LocalEstimate]) -> np.ndarray:
    """Shards with two classes and enough rows; the small ones too, if there are no others."""
    rows = np.array([e.marginals.rows.sum() if e.directions else 0 for e in estimates])
    return rows >= (MIN_ROWS if rows.max() >= MIN_ROWS else 1)


def _average(
    estimates: Sequence[LocalEstimate],
    used: np.ndarray,
    excluded: np.ndarray,
    penalties: Penalties,
    total: Marginals,
    weighted: bool,
) -> Consensus:
    """Least squares over the differences between classes that each shard has seen.

    A shard enters through the Laplacian of its classes, which ignores its arbitrary centre. With
    two classes this is the plain mean, with weights n or, if `weighted`, n₀n₁/n.
    """
    classes, d = total.means.shape
    laplacian, noise = np.zeros((2, classes, classes))
    (sums, offsets), (precisions, mass, variances) = np.zeros((2, classes, d)), np.zeros((3, d))
    lams, sizes = [], []
    for estimate in compress(estimates, used & ~excluded):
        marginals, direction = estimate.marginals, estimate.directions[penalties]
        present, pairs = marginals.classes, np.ix_(marginals.classes, marginals.classes)
        weights = marginals.weights[present] / total.weights.sum()
        if len(total.classes) == 2 and not weighted:
            weights = np.full(2, weights.sum())
        local = np.diag(weights) - np.outer(weights, weights) / weights.sum()
        laplacian[pairs] += local
        by_feature = feature_weights(estimate, total, weighted)
        sums[present] += local @ direction.coefficients[present] * by_feature
        mass += local.trace() * by_feature
        offsets[present] += local @ marginals.offsets[present]
        variances += local.trace() * marginals.variances

        separation = _nearest_psd(direction.separation[pairs])
        spread = local @ (np.diag(marginals.mean_variances) + separation / marginals.size) @ local
        noise[pairs] += spread
        precisions += np.trace(spread) * direction.precisions * by_feature**2
        lams.append((*direction.lams, direction.ridge or 0.0))
        sizes.append(marginals.size)

    solver = _inverse(laplacian, total)
    mass = np.where(mass > 0, mass / laplacian.trace(), 1.0)
    trusted = (estimate.marginals for estimate in compress(estimates, ~excluded))
    return Consensus(
        penalties=penalties,
        marginals=total,
        coefficients=solver @ sums / mass,
        precisions=precisions / np.trace(noise) / mass**2,
        class_covariance=solver @ noise @ solver.T,
        lams=np.average(lams, axis=0, weights=sizes),
        used=used,
        excluded=excluded,
        within=without_drift(trusted, total, solver @ offsets, variances / laplacian.trace()),
        weighted=weighted,
    )


def _inverse(laplacian: np.ndarray, total: Marginals) -> np.ndarray:
    """Turns the Laplacian times some rows back into those rows, centred on the class shares."""
    pairs = np.ix_(total.classes, total.classes)
    if connected_components(laplacian[pairs] != 0)[0] > 1:
        raise UnusableShards(
            Message(
                "The shards do not link all the classes: a shard can only compare classes "
                "that it holds, and needs {rows} rows. Use fewer shards (lower "
                "{@numPartitions}, or leave {@siteCol} unset), or {@method='centralized'}.",
                rows=MIN_ROWS,
            )
        )
    # Adding the null direction makes the Laplacian invertible, and changes no difference.
    inverse = np.zeros_like(laplacian)
    inverse[pairs] = np.linalg.inv(laplacian[pairs] + laplacian.trace() / len(laplacian) ** 2)
    inverse[total.classes] -= total.shares @ inverse
    return inverse


def feature_weights(estimate: LocalEstimate, total: Marginals, weighted: bool) -> np.ndarray:
    """If `weighted`, a coefficient counts by its feature's variance here, as in pooled rows.

    Otherwise a feature that barely varies in one shard would bring in a huge coefficient.
    """
    shard = estimate.marginals
    weights = shard.varies * (shard.scales() / total.scales()) ** 2
    return estimate.known * (weights if weighted else np.ones_like(weights))


def _nearest_psd(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clip(min=0)) @ vectors.T
