"""The pass over all d features that screening makes: K·d numbers, at the cost of the non-zeros."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.passes import outside
from pyspark_dslda.core._fitting.runner import Census, Partition, Records
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.centring import centre, sparse_marginals
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES, Rows


@dataclass
class Violations:
    """The features outside the fit at which |Σβ − μ| is largest against its noise, worst first."""

    features: np.ndarray
    p_values: np.ndarray
    gains: np.ndarray  # what each alone would add to βᵀμ, as a share of it
    tested: int  # how many features vary
    d: int


@dataclass
class GapPass:
    """Holds all features against the constraint of (3.1). With β = 0 that tests the class means."""

    sharding: Sharding
    count: int  # how many features to name
    kept: np.ndarray
    rule: Rule | None = None  # on all d features
    centres: np.ndarray | None = None  # (K, K): row l has the mean of the scores in class l
    excluded: frozenset[str] = frozenset()
    description = "screening all the features"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        total, product = None, 0.0
        for rows in _joined(self._trusted(partition)):
            if isinstance(rows.x, np.ndarray):
                part = centre(rows, np.empty(rows.x.shape))
            else:
                part = sparse_marginals(rows)[0]
            total = part if total is None else total.merged(part)[0]
            if self.rule and self.centres is not None:
                scores = rows.columns(self.rule.features).x @ self.rule.coefficients.T
                # These sum to zero within each class, so the rows need no centring.
                residuals = (scores - self.centres[rows.labels]) * rows.weights[:, None]
                product += (rows.x.T @ residuals).T
        if total:
            yield "violations", (total, product)

    def _trusted(self, partition: Partition) -> Iterator[Rows]:
        for batch in partition.batches:
            if not self.excluded:
                yield batch.rows
                continue
            names, shard_of, _ = self.sharding.assign(batch, partition)
            if (wanted := outside(self.excluded, names)[shard_of]).any():
                yield batch.rows[wanted]

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Violations]:
        total, product = next(values)
        census = Census(len(total.variances))
        for part, more in values:
            census.check_width(len(part.variances))
            total, product = total.merged(part)[0], product + more
        yield self._violations(total, product / total.weights.sum())

    def _violations(self, total: Marginals, product: Any) -> Violations:
        shares, residuals, separation = total.shares, total.offsets, 0.0
        if self.rule and len(self.rule.features):
            at, beta = self.rule.features, self.rule.coefficients
            gap, spread = (shares @ (beta * each[:, at]).sum(1) for each in (residuals, product))
            if gap > 0 and spread > 0:  # β is taken at its best scale.
                residuals, separation = residuals - gap / spread * product, gap**2 / spread
        freedom, varies = max(len(total.classes) - 1, 1), total.varies
        noise = (1 + separation / freedom) / total.size
        # Single precision makes ties of features that differ only by rounding.
        statistics = (shares @ residuals**2 / total.scales() ** 2 / noise).astype(np.float32)
        varies[self.kept] = False
        candidates = np.flatnonzero(varies)
        worst = candidates[np.argsort(-statistics[candidates], kind="stable")[: self.count]]
        found = statistics[worst].astype(float)
        gains = (found - freedom) * noise / max(separation, 1e-300)
        return Violations(
            worst, special.chdtrc(freedom, found), gains, len(candidates), len(varies)
        )


def _joined(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Pieces with enough entries to be worth the K·d numbers that each one costs."""
    waiting: list[Rows] = []
    for rows in batches:
        waiting.append(rows)
        enough = 8 * max(BLOCK_ENTRIES // 2, min(4 * rows.d, 4 * BLOCK_ENTRIES))
        if sum(each.nbytes for each in waiting) >= enough:
            yield Rows.join(waiting)
            waiting = []
    if waiting:
        yield Rows.join(waiting)
