"""Learning a feature transform."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._fitting.runner import Census, Partition, Records
from pyspark_dslda.core._fitting.sharding import SITE, Sharding, split
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform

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
        weights: dict[str, float] = {}
        for batch in partition.batches:
            keys, groups = ["quantiles"], np.zeros(len(batch.rows), dtype=int)
            if self.sharding.keeps_rows_home:
                names, groups, _ = self.sharding.assign(batch, partition)
                keys = [SITE + name for name in names]
            for group, rows in split(replace(batch.rows, labels=0 * groups), groups):
                samples.setdefault(keys[group], RowSample(_QUANTILE_ROWS, rows.d)).add(rows)
                weights[keys[group]] = weights.get(keys[group], 0.0) + rows.weights.sum()
        yield from ((key, (sample.rows()[0], weights[key])) for key, sample in samples.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        sample, census, total = None, Census(), 0.0
        for rows, weight in values:
            census.check_width(rows.d)
            sample, total = sample or RowSample(_QUANTILE_ROWS, rows.d), total + weight
            sample.add(rows)
        assert sample
        rows = sample.rows()[0]
        x = rows.x if isinstance(rows.x, np.ndarray) else rows.x.toarray()
        if self.sharding.keeps_rows_home:
            yield _slices(x, rows.weights / rows.weights.sum(), total)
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
