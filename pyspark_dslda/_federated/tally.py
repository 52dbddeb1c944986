"""Each column on its own, in each class: how many rows have a value, and how many an unusual one.

A cell is one class and one feature. Its index is the class times d, plus the feature.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda._federated.suppression import Suppression, row_keys
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Partition, Pass, Records

#: A mass holds the number of some rows, the sum of their weights, and that of their squares.
ROWS, WEIGHT, SQUARES = range(3)


def effective_rows(mass: np.ndarray) -> np.ndarray:
    """Kish's (1965) count of equal rows that a (3, ...) mass is worth: (Σw)² / Σw²."""
    worth = np.divide(
        mass[WEIGHT] ** 2, mass[SQUARES], out=np.ones(mass.shape[1:]), where=mass[SQUARES] > 0
    )
    return np.minimum(worth.round(6), mass[ROWS])


@dataclass
class _Values:
    """The mass of each non-zero value of each cell. A cell keeps only its `most` lowest values."""

    most: int
    cells: np.ndarray
    values: np.ndarray
    masses: np.ndarray  # (3, ·)

    def add(self, other: "_Values") -> "_Values":
        cells, values = np.append(self.cells, other.cells), np.append(self.values, other.values)
        if not len(order := np.lexsort((values, cells))):
            return self
        cells, values = cells[order], values[order]
        starts = np.flatnonzero(np.r_[True, (np.diff(cells) != 0) | (np.diff(values) != 0)])
        masses = np.add.reduceat(np.hstack([self.masses, other.masses])[:, order], starts, axis=1)
        cells, values = cells[starts], values[starts]
        kept = np.arange(len(cells)) - np.searchsorted(cells, cells) < self.most
        return _Values(self.most, cells[kept], values[kept], masses[:, kept])

    @property
    def full(self) -> np.ndarray:
        """The cells in which enough rows differ, whichever value is the usual one."""
        cells, distinct = np.unique(self.cells, return_counts=True)
        return cells[distinct >= self.most]


@dataclass
class Tally:
    classes: np.ndarray  # (3, K), a mass
    gaps: np.ndarray  # (3, K, d), a mass
    nonzero: np.ndarray  # likewise
    sums: np.ndarray  # (K, d), of the weighted values
    values: _Values

    @classmethod
    def of(cls, rows: Rows, most: int, full: np.ndarray) -> "Tally":
        """The values of the cells that are `full` already are not listed again."""
        x = sparse.coo_matrix(rows.x)
        masses, count = rows.weights ** np.c_[[0, 1, 2]], rows.labels.max() + 1
        cells, is_gap = rows.labels[x.row] * rows.d + x.col, np.isnan(x.data)
        is_value = (x.data != 0) & ~is_gap

        def by_cell(among: np.ndarray, terms: np.ndarray) -> np.ndarray:
            sums = [np.bincount(cells[among], each[among], count * rows.d) for each in terms]
            return np.reshape(sums, (-1, count, rows.d)).astype(float)

        own, listed = masses[:, x.row], is_value & ~np.isin(cells, full)
        return cls(
            np.array([np.bincount(rows.labels, each) for each in masses]),
            by_cell(is_gap, own),
            by_cell(is_value, own),
            by_cell(is_value, own[[WEIGHT]] * x.data)[0],
            _Values(most, cells[listed], x.data[listed], own[:, listed]),
        )

    def add(self, other: "Tally") -> "Tally":
        few, many = sorted((self, other), key=lambda each: len(each.sums))
        count = len(few.sums)
        many.classes[:, :count] += few.classes
        many.gaps[:, :count] += few.gaps
        many.nonzero[:, :count] += few.nonzero
        many.sums[:count] += few.sums
        return Tally(many.classes, many.gaps, many.nonzero, many.sums, few.values.add(many.values))

    @cached_property
    def known(self) -> np.ndarray:
        """(3, K, d), the mass of the rows that have a value."""
        return self.classes[:, :, None] - self.gaps

    @cached_property
    def fills(self) -> np.ndarray:
        """(d,), the mean of each column's values; 0 if it has none."""
        is_known = self.known[ROWS].any(axis=0)
        weights = np.where(is_known, self.known[WEIGHT].sum(axis=0), np.inf)
        means = self.sums.sum(axis=0) / weights
        # A sum's rounding must not make the gaps of a constant column differ from its values.
        usual = np.where(self.known[ROWS] > 0, self.usual[0], means)
        first = usual[self.known[ROWS].argmax(axis=0), np.arange(len(means))]
        return np.where(np.isclose(first, means, rtol=1e-13, atol=0), first, means)

    @cached_property
    def means(self) -> np.ndarray:
        """(K, d), with the gaps filled."""
        weights = self.classes[WEIGHT].clip(min=1e-300)[:, None]
        return (self.sums + self.gaps[WEIGHT] * self.fills) / weights

    @cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's commonest value, NaN if no two rows share one; and the mass of the others."""
        listed, shape = self.values, self.sums.shape
        values, mass = np.zeros(self.sums.size), (self.known - self.nonzero).reshape(3, -1)
        order = np.lexsort((listed.masses[ROWS], listed.cells))
        tops = order[np.diff(listed.cells[order], append=-1) != 0]
        tops = tops[~np.isin(listed.cells[tops], listed.full)]
        tops = tops[listed.masses[ROWS, tops] > mass[ROWS, listed.cells[tops]]]
        values[listed.cells[tops]] = listed.values[tops]
        mass[:, listed.cells[tops]] = listed.masses[:, tops]
        is_shared = (mass[ROWS] > 1).reshape(shape)
        others = self.known - mass.reshape(3, *shape) * is_shared
        return np.where(is_shared, values.reshape(shape), np.nan), others

    @cached_property
    def behind(self) -> np.ndarray:
        """(K, d): the effective rows that a class mean rests on. Infinite where it has no value."""
        known, others = effective_rows(self.known), effective_rows(self.usual[1])
        return np.minimum(np.where(known > 0, known, np.inf), np.where(others > 0, others, np.inf))


@dataclass
class TallyPass(Pass):
    suppression: Suppression
    min_rows: int
    description = "looking for rare values"

    def map(self, partition: Partition) -> Records:
        total, most = None, max(self.min_rows, 3) + 1
        for batch in self.suppression.each(partition):
            for start in range(0, len(batch.rows), step := _step(batch.rows)):
                full = total.values.full if total else np.zeros(0, int)
                own = Tally.of(batch.rows[start : start + step], most, full)
                if not total:  # Adding is what sorts and trims the values.
                    own.values = own.values.add(_Values(most, full, full, np.zeros((3, 0))))
                total = total.add(own) if total else own
        if total:
            yield "tally", total

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Tally]:
        yield reduce(Tally.add, values)


def _step(rows: Rows) -> int:
    """So many rows hold about 4 MB, as the tally needs ten times their memory."""
    return max(1, len(rows) * 2**22 // rows.nbytes)


@dataclass
class UnusualRowsPass(Pass):
    """Gives, for each of some cells, the keys of the rows that lack its `usual` value."""

    suppression: Suppression
    cells: list[tuple[int, int]]
    usual: np.ndarray  # (K, d)
    description = "looking for rows with rare values"

    def map(self, partition: Partition) -> Records:
        labels, features = np.transpose(self.cells)
        for batch in self.suppression.each(partition):
            keyed = replace(batch.rows, keys=row_keys(batch.rows))
            for rows in keyed.columns(features).dense_blocks():
                is_odd = ~np.isnan(rows.x) & (rows.x != self.usual[labels, features])
                at, cells = np.nonzero(is_odd & (rows.labels[:, None] == labels))
                yield "rows", list(zip(cells.tolist(), rows.hashes()[at].tolist(), strict=True))

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[list[list[int]]]:
        keys: list[list[int]] = [[] for _ in self.cells]
        for pairs in values:
            for cell, row in pairs:
                keys[cell].append(row)
        yield keys
