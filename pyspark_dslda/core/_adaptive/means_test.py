"""Each shard's class means as held-out rows for the average of the other shards."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import Consensus, feature_weights
from pyspark_dslda.core._algorithm.local import LocalEstimate, effect_sizes
from pyspark_dslda.core._classifier.linear_model import LinearModel

_MANY_DIFFERENCES = 12  # differences between class means; they measure a variance to 40%
_FEW_ROWS, _FEW_CLASS_ROWS = 60, 14  # in a shard. With more, its own folds test better.


class MeansTest:
    def __init__(self, estimates: Sequence[LocalEstimate], consensus: Consensus) -> None:
        self._estimates, self._consensus = estimates, consensus
        self.shards = int(np.sum(consensus.used & ~consensus.excluded))
        total = consensus.marginals
        #: Whether this test is better than those of the shards' own folds.
        self.is_sharp = (
            self.shards * (len(total.classes) - 1) >= _MANY_DIFFERENCES
            and total.size < max(_FEW_ROWS, _FEW_CLASS_ROWS * len(total.classes)) * self.shards
        )

    def test(self, model: LinearModel) -> tuple[float, float]:
        """The mean βₖᵀ(μₖ − μ̄), and βᵀΣβ, on new rows, for the average cut to this model."""
        consensus, at, beta = self._consensus, model.features, model.coefficients
        total, scales = consensus.basis, consensus.basis.scales()
        mass = sum(weights for _, weights in self._weighted())
        margin = impurity = spread = freedom = between = 0.0
        for estimate, weights in self._weighted():
            own = estimate.marginals.padded(len(total.rows))
            sent = estimate.directions[consensus.penalties].coefficients
            # The others' average is cut to the model's length anew, or the cut would flatter it.
            others = consensus.coefficients * mass
            others[: len(sent)] -= weights[: len(sent)] * sent
            # A feature that hardly varies in the others has a wild coefficient there, which the
            # whole average does not. So it counts as if they had half their share of its weight.
            share = own.weights.sum() / total.weights.sum()
            rest = np.maximum(mass - weights, mass * (1 - share) / 2)
            others /= np.where(rest > 1e-9 * mass, rest, np.inf)
            kept = np.argsort(-effect_sizes(others, total) * scales, kind="stable")[: len(at)]
            margin += share * own.shares @ (others[:, kept] * own.offsets[:, kept]).sum(axis=1)
            impurity += share * own.impurity

            # A class mean of n rows has 1/n of a row's variance. A shift of them all is drift.
            misses = (own.means - total.means)[np.ix_(own.classes, at)] @ beta.T
            drift = np.average(misses, axis=0, weights=1 / own.mean_variances)
            spread += ((misses - drift) ** 2 @ total.shares) @ (1 / own.mean_variances)
            freedom += len(misses) - 1
            between += share * drift**2 @ total.shares
        return margin / impurity * total.impurity, spread / freedom + between * (
            not consensus.weighted
        )

    def _weighted(self) -> Iterator[tuple[LocalEstimate, np.ndarray]]:
        """The shards that were averaged, and about the (K, d) weights that each had."""
        consensus, total = self._consensus, self._consensus.marginals
        for each in compress(self._estimates, consensus.used & ~consensus.excluded):
            own = each.marginals.padded(len(total.rows))
            by_class = own.weights * (1 - own.shares)
            if len(total.classes) == 2 and not consensus.weighted:
                by_class = (own.rows > 0) * own.weights.sum()
            yield each, np.outer(by_class, feature_weights(each, total, consensus.weighted))
