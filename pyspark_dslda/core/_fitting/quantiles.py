"""Learning a feature transform."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._scans.view import View

_QUANTILE_ROWS = 5000  # 150 between two knots
_SLICES, SLICE_ROWS = 48, 5  # more slices than knots, and enough rows in each to hide one


@dataclass
class Slices:
    """Each feature's sorted values at one site, cut into runs so that no single value shows."""

    means: np.ndarray  # (slices, d)
    weights: np.ndarray  # (slices, d)


def learn_transform(view: View, kind: str) -> Transform:
    """Only normal scores need a pass. With no rows they are left out, and the fit says why."""
    if kind != "normal":
        return Transform(kind)
    found = dict(view.run(QuantilePass(view.sharding)))
    if not found or not view.sharding.keeps_rows_home:
        return found.get("quantiles", Transform())
    sites = [found[key] for key in sorted(found)]
    return Transform.normal_scores(
        np.vstack([site.means for site in sites]), np.vstack([site.weights for site in sites])
    )


@dataclass
class QuantilePass:
    """Gives the transform; or, where rows stay at their sites, the `Slices` of each site."""

    sharding: Sharding
    description = "quantiles of the features"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        samples: dict[str, RowSample] = {}
        for batch in partition.batches:
            keys, groups = ["quantiles"], np.zeros(len(batch.rows), dtype=int)
            if self.sharding.keeps_rows_home:
                names, groups, _ = self.sharding.assign(batch, partition)
                keys = [SITE + name for name in names]
            for group, rows in split(replace(batch.rows, labels=0 * groups), groups):
                samples.setdefault(keys[group], RowSample(_QUANTILE_ROWS, rows.d)).add(rows)
        for key, sample in samples.items():
            sample.compact()
            yield key, sample

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        rows = RowSample.total(values).weighted()
        x = rows.x if isinstance(rows.x, np.ndarray) else rows.x.toarray()
        if self.sharding.keeps_rows_home:
            yield _slices(x, rows.weights / rows.weights.sum(), rows.weights.sum())
        else:
            yield Transform.normal_scores(x, np.broadcast_to(rows.weights[:, None], x.shape))


def _slices(x: np.ndarray, shares: np.ndarray, total: float) -> Slices:
    order = np.argsort(x, axis=0, kind="stable")
    values, shares = np.take_along_axis(x, order, axis=0), shares[order]
    edges = np.linspace(0, len(x), min(_SLICES, max(1, len(x) // SLICE_ROWS)) + 1, dtype=int)
    sums = np.add.reduceat(shares, edges[:-1])
    means = np.add.reduceat(shares * values, edges[:-1]) / sums
    # Clipping keeps the mean of equal values exact, so that ties stay ties.
    return Slices(means.clip(values[edges[:-1]], values[edges[1:] - 1]), total * sums)
