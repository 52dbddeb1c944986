"""Learning a feature transform."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._scans.view import View

_QUANTILE_ROWS = 5000  # 150 between two knots
_SLICES, _SLICE_ROWS = 48, 5  # more slices than knots, and enough rows in each to hide one


@dataclass
class Slices:
    """Each feature's values at one site, at evenly spaced ranks. None is that of a few rows."""

    means: np.ndarray  # (slices, d)
    weights: np.ndarray  # (slices, d)
    marginals: Marginals | None = None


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
    least: int = 3  # rows behind any value that a site sends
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
        rows = (sample := RowSample.total(values)).weighted()
        x = rows.x if isinstance(rows.x, np.ndarray) else rows.x.toarray()
        if self.sharding.keeps_rows_home:
            yield _slices(x, rows.weights, sample.rows()[1], self.least)
        else:
            yield Transform.normal_scores(x, np.broadcast_to(rows.weights[:, None], x.shape))


def _slices(x: np.ndarray, weights: np.ndarray, copies: np.ndarray, least: int) -> Slices:
    """Quantiles, and not means of runs: the mean of some ties and one other value shows that."""
    count = min(_SLICES, max(2, int(copies.sum()) // _SLICE_ROWS))
    levels = np.r_[0, (np.arange(1, count - 1) + 0.5) / count, 1] * weights.sum() * (1 - 1e-9)
    values = np.empty((count, x.shape[1]))
    for j, column in enumerate(x.T):
        order = np.argsort(column, kind="stable")
        blurred = _blurred(column[order], copies[order], least)
        values[:, j] = blurred[weights[order].cumsum().searchsorted(levels)]
    return Slices(values, np.full(values.shape, weights.sum() / count))


def _blurred(ranked: np.ndarray, copies: np.ndarray, least: int) -> np.ndarray:
    """Microaggregation (Defays and Nanopoulos, 1993) of the values that under `least` rows share.

    Each becomes the mean of a run of such values. If they are too few for one, each becomes the
    next value that enough rows share.
    """
    places = np.unique(ranked, return_inverse=True)[1]
    is_rare, result = np.bincount(places, copies)[places] < least, ranked.copy()
    rare, common = ranked[is_rare], ranked[~is_rare]
    if len(rare) >= least or not len(common):
        runs = np.arange(len(rare)) * max(len(rare) // max(least, _SLICE_ROWS), 1) // len(rare)
        result[is_rare] = (np.bincount(runs, rare) / np.bincount(runs))[runs]
    else:
        result[is_rare] = common[common.searchsorted(rare).clip(max=len(common) - 1)]
    return np.sort(result)
