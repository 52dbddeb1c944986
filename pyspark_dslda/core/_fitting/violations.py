"""The pass over all d features that screening makes: K·d numbers, at the cost of the non-zeros."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES, Rows
from pyspark_dslda.core._scans.runner import Census, Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import Sharding


@dataclass
class Violations:
    """The features outside the fit at which |Σβ − μ| is largest against its noise, worst first."""

    features: np.ndarray
    p_values: np.ndarray
    gains: np.ndarray  # what each alone would add to βᵀμ, as a share of it
    tested: int  # how many features vary


@dataclass
class ScreeningSums:
    marginals: Marginals | None = None
    product: np.ndarray | None = None  # (K, d), the total weight times Σβ

    def add(self, other: "ScreeningSums") -> "ScreeningSums":
        if self.marginals and other.marginals:
            Census(len(self.marginals.variances)).check_width(len(other.marginals.variances))
            other = replace(other, marginals=self.marginals.merged(other.marginals)[0])
        products = [each.product for each in (self, other) if each.product is not None]
        return ScreeningSums(
            other.marginals or self.marginals,
            reduce(np.add, products) if products else None,
        )


@dataclass
class ScreeningPass(Pass):
    """Sums what it takes to hold all features against the constraint of (3.1)."""

    sharding: Sharding
    model: LinearModel | None = None  # on all d features
    centres: np.ndarray | None = None  # (K, K): row l has the mean of the scores in class l
    recounts: bool = False  # The marginals of the first scan hold, unless shards are left out.
    description = "screening all the features"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        parts = map(self._sums, _joined(batch.rows for batch in partition.batches))
        yield "sums", reduce(ScreeningSums.add, parts, ScreeningSums())

    def _sums(self, rows: Rows) -> ScreeningSums:
        sums = ScreeningSums(marginals_of(rows) if self.recounts or not self.model else None)
        if self.model and self.centres is not None:
            scores = rows.columns(self.model.features).x @ self.model.coefficients.T
            # These sum to zero within each class, so the rows need no centring.
            residuals = (scores - self.centres[rows.labels]) * rows.weights[:, None]
            sums.product = residuals.T @ rows.x
        return sums

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[ScreeningSums]:
        yield reduce(ScreeningSums.add, values)


def violations(
    sums: ScreeningSums, model: LinearModel | None, kept: np.ndarray, count: int
) -> Violations:
    """The `count` worst. With no model β = 0, and this tests the class means."""
    if not (total := sums.marginals):  # There are no rows, as the first round will say.
        return Violations(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), 1)
    shares, residuals, separation = total.shares, total.offsets, 0.0
    if model and len(model.features) and sums.product is not None:
        at, beta, product = model.features, model.coefficients, sums.product / total.weights.sum()
        gap, spread = (shares @ (beta * each[:, at]).sum(1) for each in (residuals, product))
        if gap > 0 and spread > 0:  # β is taken at its best scale.
            residuals, separation = residuals - gap / spread * product, gap**2 / spread
    freedom, varies = max(len(total.classes) - 1, 1), total.varies
    noise = (1 + separation / freedom) / total.size
    # Single precision makes ties of features that differ only by rounding.
    statistics = (shares @ residuals**2 / total.scales() ** 2 / noise).astype(np.float32)
    varies[kept] = False
    candidates = np.flatnonzero(varies)
    worst = candidates[np.argsort(-statistics[candidates], kind="stable")[:count]]
    found = statistics[worst].astype(float)
    gains = (found - freedom) * noise / max(separation, 1e-300)
    return Violations(worst, special.chdtrc(freedom, found), gains, len(candidates))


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
