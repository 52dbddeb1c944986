"""Learning a feature transform."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from pyspark_dslda._settings.small_counts import MIN_ROWS, is_small
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sample_pass import SamplePass
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._scans.view import View

_KNOT_ROWS = 5000  # 150 between two knots of normal scores
_SLICES, _SLICE_ROWS = 48, 5  # more slices than knots, and enough rows in each to hide one


@dataclass
class Slices:
    """Each feature's values at one site, at evenly spaced ranks. A tiny site has only means."""

    means: np.ndarray  # (slices, d)
    weights: np.ndarray  # (slices, d)
    rows: int = MIN_ROWS  # A site that sends a file has applied its own limit.


def learn_transform(view: View, kind: str) -> Transform:
    """Only normal scores need a pass."""
    if kind != "normal":
        return Transform(kind)
    if not view.sharding.keeps_rows_home:
        rows = knot_sample(view)
        return Transform.normal_scores(rows.dense(), np.tile(rows.weights[:, None], rows.d))
    sites = [slices for _, slices in sorted(view.run(QuantilePass(view.sharding)))]
    view.check_classes()
    tiny, sites = [s for s in sites if is_small(s.rows)], [s for s in sites if not is_small(s.rows)]
    if (copies := np.array([s.rows for s in tiny])).sum() >= MIN_ROWS or not sites:  # as one site
        weights = np.array([s.weights[:, 0].sum() for s in tiny])
        sites.append(_slices(np.array([s.means[0] for s in tiny]), weights, copies, MIN_ROWS))
    return Transform.normal_scores(
        np.vstack([site.means for site in sites]), np.vstack([site.weights for site in sites])
    )


def knot_pass(sharding: Sharding) -> Pass:
    """The one that normal scores and curves begin with."""
    return QuantilePass(sharding) if sharding.keeps_rows_home else SamplePass(sharding, _KNOT_ROWS)


def knot_sample(view: View, straight: Collection[object] = ()) -> Rows:
    """Dense; and as knots are saved, only the `straight` keep a value that a few rows have."""
    samples = [sample for _, sample in sorted(view.run(SamplePass(view.sharding, _KNOT_ROWS)))]
    view.check_classes()
    rows = Rows.join([sample.weighted() for sample in samples])
    copies = np.concatenate([sample.rows()[1] for sample in samples])
    columns = np.array(rows.dense().T, order="C")
    features, straight = range(rows.d) if view.features is None else view.features, {*straight}
    for column in compress(columns, (j not in straight for j in features)):
        ranked = column[order := np.argsort(column, kind="stable")]
        is_plain = (ranked == 0) | (ranked == 1)  # These show nobody, and a rare flag needs them.
        column[order] = blurred(ranked, copies[order] + MIN_ROWS * is_plain, MIN_ROWS)
    return replace(rows, x=columns.T)


@dataclass
class QuantilePass(Pass):
    """Gives the `Slices` of each site."""

    sharding: Sharding
    least: int = MIN_ROWS  # rows behind any value that a site sends
    description = "quantiles of the features"

    def map(self, partition: Partition) -> Records:
        samples: dict[str, RowSample] = {}
        for batch in partition.batches:
            names, sites, _ = self.sharding.assign(batch, partition)
            for site, rows in split(replace(batch.rows, labels=0 * sites), sites):
                samples.setdefault(names[site], RowSample(_KNOT_ROWS, rows.d)).add(rows)
        yield from ((SITE + name, sample.compacted()) for name, sample in samples.items())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Slices]:
        rows = (sample := RowSample.total(values)).weighted()
        yield _slices(rows.dense(), rows.weights, sample.rows()[1], self.least)


def _slices(x: np.ndarray, weights: np.ndarray, copies: np.ndarray, least: int) -> Slices:
    """Quantiles, and not means of runs: the mean of some ties and one other value shows that."""
    count = min(_SLICES, max(2, int(copies.sum()) // _SLICE_ROWS))
    levels = np.r_[0, (np.arange(1, count - 1) + 0.5) / count, 1] * weights.sum() * (1 - 1e-9)
    values = np.empty((count, x.shape[1]))
    for j, column in enumerate(x.T):
        order = np.argsort(column, kind="stable")
        ranked = blurred(column[order], copies[order], least)
        values[:, j] = ranked[weights[order].cumsum().searchsorted(levels)]
    return Slices(values, np.full(values.shape, weights.sum() / count), int(copies.sum()))


def blurred(ranked: np.ndarray, copies: np.ndarray, least: int) -> np.ndarray:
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
