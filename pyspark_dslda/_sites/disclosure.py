"""What a site keeps to itself, so that its statistics show no row.

These are the threshold rule and the secondary suppression of statistical disclosure control
(Hundepool et al., 2012). `Blanked` hides the features from every pass, whatever its kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Partition, Pass, Records, Runner, checksum
from pyspark_dslda.core._scans.view import View

MIN_ROWS = 3  # DataSHIELD's default for a cell of a table (Gaye et al., 2014)
ROWS_PER_CANDIDATE = 3  # and for a parameter of a model
_ALONE = 0.99  # A row of this leverage can be read off a covariance to a tenth of a deviation.


@dataclass(frozen=True)
class Limits:
    """Only the site sets them."""

    min_rows: int = MIN_ROWS
    allows_wide_covariance: bool = False

    def most_candidates(self, rows: int) -> int | None:
        return None if self.allows_wide_covariance else rows // ROWS_PER_CANDIDATE


@dataclass
class _Tally:
    """How often each non-zero value occurs in each cell: class times d, plus feature.

    A cell keeps `most` values. With that many, enough rows differ, whichever value is the usual.
    """

    most: int
    cells: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    previous: np.ndarray  # (d,): the nearest earlier feature that is non-zero in one of its rows

    @classmethod
    def of(cls, rows: Rows, most: int, full: np.ndarray) -> "_Tally":
        """The cells that are `full` already are not counted again."""
        x = sparse.csr_matrix(rows.x, copy=True)
        x.eliminate_zeros()
        x.sort_indices()
        owners, previous = np.repeat(np.arange(len(rows)), np.diff(x.indptr)), np.full(rows.d, -1)
        follows = owners[1:] == owners[:-1]
        np.maximum.at(previous, x.indices[1:][follows], x.indices[:-1][follows])
        cells = rows.labels[owners] * rows.d + x.indices
        wanted = ~np.isin(cells, full)
        return cls(most, cells[wanted], x.data[wanted], np.ones(wanted.sum(), int), previous)

    def add(self, other: "_Tally") -> "_Tally":
        cells, values, counts = (
            np.append(getattr(self, name), getattr(other, name))
            for name in ("cells", "values", "counts")
        )
        previous, order = np.maximum(self.previous, other.previous), np.lexsort((values, cells))
        if not len(order):
            return replace(self, previous=previous)
        cells, values = cells[order], values[order]
        starts = np.flatnonzero(np.r_[True, (np.diff(cells) != 0) | (np.diff(values) != 0)])
        cells, values, counts = (
            cells[starts],
            values[starts],
            np.add.reduceat(counts[order], starts),
        )
        kept = np.arange(len(cells)) - np.searchsorted(cells, cells) < self.most
        return _Tally(self.most, cells[kept], values[kept], counts[kept], previous)

    @property
    def full(self) -> np.ndarray:
        cells, distinct = np.unique(self.cells, return_counts=True)
        return cells[distinct >= self.most]


@dataclass
class _TallyPass:
    most: int
    description = "looking for rare values"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        none = np.zeros(0, int)
        total = _Tally(self.most, none, none, none, np.array(-1))
        for batch in partition.batches:
            total = total.add(_Tally.of(batch.rows, self.most, total.full))
        yield "tally", total

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[_Tally]:
        yield reduce(_Tally.add, values)


def rare_features(view: View, min_rows: int) -> tuple[np.ndarray, int]:
    """The view's features to withhold, and the fewest rows that are behind any of the others.

    A feature is rare if, in some class, all rows but fewer than `min_rows` share one value.
    """
    ((_, tally),) = view.run(_TallyPass(max(min_rows, MIN_ROWS) + 1))
    class_rows = view.scans[-1].class_rows
    if not class_rows:
        return np.zeros(0, int), 0
    rows = np.array([class_rows[label] for label in range(max(class_rows) + 1)])[:, None]
    nonzero, usual = np.zeros((2, len(rows), len(tally.previous)), int)
    np.add.at(nonzero.reshape(-1), tally.cells, tally.counts)
    np.maximum.at(usual.reshape(-1), tally.cells, tally.counts)
    usual = np.maximum(usual, rows - nonzero)
    usual.reshape(-1)[tally.full] = 0
    # Where no two rows share a value, or all do, the whole class is behind each number.
    behind = np.where((usual > 1) & (usual < rows), rows - usual, rows)[rows[:, 0] > 0]
    is_rare = behind.min(axis=0) < min_rows

    is_dummy = np.ones(len(is_rare), bool)
    is_dummy[tally.cells[tally.values != 1] % len(is_rare)] = False
    _hide_remainders(is_rare, is_dummy, tally.previous, nonzero, rows, min_rows)
    return np.flatnonzero(is_rare), int(behind[:, ~is_rare].min(initial=rows[rows > 0].min()))


def _hide_remainders(
    is_rare: np.ndarray,
    is_dummy: np.ndarray,
    previous: np.ndarray,
    ones: np.ndarray,
    rows: np.ndarray,
    min_rows: int,
) -> None:
    """A category's dummies add up to 1, so those that are sent show the rows that have none.

    While those rows are few, the next rarest dummy is withheld too. A category is a run of 0/1
    features of which no row has two. `ones` is (K, d), `rows` is (K, 1), and the others are (d,).
    """
    after = np.arange(1, len(is_rare) + 1)
    starts = np.maximum.accumulate(np.where(is_dummy, previous + 1, after))
    is_last = np.append(np.diff(starts) > 0, True) & (after - starts > 1)
    starts, ends = starts[is_last], after[is_last]
    while True:
        sent = ones * ~is_rare
        running = np.pad(sent.cumsum(axis=1), ((0, 0), (1, 0)))
        left = rows - (running[:, ends] - running[:, starts])
        shown = np.argwhere((left > 0) & (left < np.minimum(min_rows, rows)))
        if not len(shown):
            return
        for label, run in shown[np.unique(shown[:, 1], return_index=True)[1]]:
            counts = sent[label, starts[run] : ends[run]]
            is_rare[starts[run] + np.where(counts > 0, counts, np.inf).argmin()] = True


@dataclass
class LeveragePass:
    """Gives features whose covariance singles out a row, as two that differ in one row do.

    A row has leverage 1 if some sum of the `columns` is constant in all the other rows.
    """

    columns: np.ndarray
    marginals: Marginals  # of those columns
    scatter: np.ndarray
    description = "looking for rows that a covariance would show"
    slow_keys = 0

    def __post_init__(self) -> None:
        self._scales = self.marginals.scales()
        standard = self.scatter / self._scales / self._scales[:, None]
        self._inverse = np.linalg.pinv(standard, 1e-12, hermitian=True)

    def map(self, partition: Partition) -> Records:
        for batch in partition.batches:
            for rows in batch.rows.columns(self.columns).dense_blocks():
                residuals = (rows.x - self.marginals.means[rows.labels]) / self._scales
                sums = residuals @ self._inverse
                own = (sums * residuals).sum(axis=1) + 1 / self.marginals.weights[rows.labels]
                is_alone = (rows.weights * own > _ALONE) & sums.any(axis=1)
                # Single precision makes ties, so that the choice does not depend on rounding.
                strongest = np.abs(sums[is_alone]).astype(np.float32).argmax(axis=1)
                yield "features", set(strongest.tolist())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[set[int]]:
        yield set().union(*values)


class Blanked:
    """A runner whose rows have 0 for some features."""

    def __init__(self, runner: Runner, features: np.ndarray) -> None:
        self._runner, self._features = runner, features
        self.width, self.classes = runner.width, runner.classes

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        return self._runner.run(_BlankedPass(job, self._features))


class _BlankedPass:
    def __init__(self, job: Pass, features: np.ndarray) -> None:
        self._job, self._features = job, features
        self.description, self.slow_keys = job.description, job.slow_keys

    def map(self, partition: Partition) -> Records:
        return self._job.map(replace(partition, batches=self._batches(partition)))

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        total = np.zeros(2)
        for batch in partition.batches:
            x = batch.rows.x.copy()
            if isinstance(x, np.ndarray):
                x[:, self._features] = 0
            else:
                x.data[np.isin(x.indices, self._features)] = 0
                x.eliminate_zeros()
            rows = Rows(x, batch.rows.labels, batch.rows.weights)
            total += checksum(rows)
            yield replace(batch, rows=rows)
        partition.census.checksum = total  # It becomes the summary's fingerprint.

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        return self._job.reduce(key, values, threads)
