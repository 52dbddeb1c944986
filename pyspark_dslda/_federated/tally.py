"""Each feature in each class: how many rows have a value, and how many an unusual one."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyspark_dslda._federated.suppression import Suppression
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records
from pyspark_dslda.core._scans.sharding import split
from pyspark_dslda.core._scans.view import View

#: A mass holds the number of some rows, the sum of their weights, and that of their squares.
ROWS, WEIGHT, SQUARES = range(3)
_BLOCK_BYTES = 2**22  # The tally needs ten times the memory of its rows.


def effective_rows(mass: np.ndarray) -> np.ndarray:
    """Kish's (1965) count of equal rows that a (3, ...) mass is worth: (Σw)² / Σw²."""
    worth = np.divide(
        mass[WEIGHT] ** 2, mass[SQUARES], out=np.ones(mass.shape[1:]), where=mass[SQUARES] > 0
    )
    return np.minimum(worth.round(6), mass[ROWS])


class Tally:
    """Of the rows that `suppression` keeps."""

    def __init__(self, view: View, suppression: Suppression, min_rows: int) -> None:
        most = max(min_rows, 3) + 1  # With so many values, enough rows differ from any one of them.
        terms, add = partial(_class_sums, most), partial(_add, most)
        found = suppression.sums(view, "looking for rare values", terms, add)
        widths = (own.by_feature.shape[1] for own in found.values())
        shape = max(map(int, found), default=-1) + 1, max(widths, default=0)
        self.classes = np.zeros((3, shape[0]))  # a mass
        self.gaps, shared = np.zeros((2, 3, *shape))  # masses, the second of the usual values
        sums, usual = np.zeros((2, *shape))
        for label, own in ((int(key), own) for key, own in found.items()):
            self.classes[:, label], self.gaps[:, label] = own.mass, own.by_feature[:3]
            sums[label] = own.by_feature[6]
            zeros = own.mass[:, None] - own.by_feature[:3] - own.by_feature[3:6]
            usual[label], shared[:, label] = _commonest(own.values, zeros, most)

        #: The mass of the rows that have a value; each commonest value, or NaN if no two rows share
        #: one; and the mass of the rows that have another.
        self.known = self.classes[:, :, None] - self.gaps
        self.usual = np.where(shared[ROWS] > 1, usual, np.nan)
        self.unusual = self.known - shared * (shared[ROWS] > 1)
        known, unusual = effective_rows(self.known), effective_rows(self.unusual)
        #: (K, d): the effective rows that a class mean rests on. Infinite where it has no value.
        self.behind = np.where([known > 0, unusual > 0], [known, unusual], np.inf).min(axis=0)

        weights = np.where(self.known[ROWS].any(axis=0), self.known[WEIGHT].sum(axis=0), np.inf)
        means = sums.sum(axis=0) / weights
        #: (d,): the usual value of the class with most values; and the mean of all, or else 0.
        self.mode = self.usual[self.known[ROWS].argmax(axis=0), range(shape[1])] if found else means
        # A sum's rounding must not make the gaps of a constant column differ from its values.
        self.fills = np.where(np.isclose(self.mode, means, rtol=1e-13, atol=0), self.mode, means)
        #: (K, d), with the gaps filled.
        self.means = sums + self.gaps[WEIGHT] * self.fills
        self.means /= self.classes[WEIGHT].clip(min=1e-300)[:, None]


class _ClassSums(NamedTuple):
    mass: np.ndarray  # (3,)
    by_feature: np.ndarray  # (7, d): the masses of its gaps and non-zeros, and its weighted sum
    values: np.ndarray  # (5, ·): a feature, one of its lowest non-zero values, and that one's mass


def _class_sums(most: int, batches: Iterable[Rows]) -> Records:
    totals: dict[int, _ClassSums] = {}
    for batch in batches:
        step = max(1, len(batch) * _BLOCK_BYTES // batch.nbytes)
        for block in (batch[start : start + step] for start in range(0, len(batch), step)):
            for label, rows in split(block, block.labels):
                empty = _ClassSums(np.zeros(3), np.zeros((7, rows.d)), np.zeros((5, 0)))
                total, masses = totals.get(label, empty), rows.weights ** np.c_[[0, 1, 2]]
                x, is_gap = _each(np.nan_to_num, rows.x), _each(np.isnan, rows.x)
                sums = np.vstack([masses @ is_gap, masses @ (x != 0), rows.weights @ x])
                few = np.flatnonzero(_distinct(total.values, rows.d) < most)
                at = sparse.coo_matrix(x[:, few])
                values = np.vstack([few[at.col], at.data, masses[:, at.row]])[:, at.data != 0]
                totals[label] = _add(most, total, _ClassSums(masses.sum(axis=1), sums, values))
    yield from ((str(label), total) for label, total in totals.items())


def _each(function: Any, x: Any) -> Any:
    """Of an array, or of a CSR matrix's entries."""
    if isinstance(x, np.ndarray):
        return function(x)
    return sparse.csr_matrix((function(x.data), x.indices, x.indptr), x.shape)


def _add(most: int, one: _ClassSums, other: _ClassSums) -> _ClassSums:
    """A feature keeps only its `most` lowest values."""
    values = np.hstack([one.values, other.values])
    values = values[:, np.lexsort(values[1::-1])]
    starts = np.flatnonzero(np.diff(values[:2], prepend=np.nan).any(axis=0))
    values = np.vstack([values[:2, starts], np.add.reduceat(values[2:], starts, axis=1)])
    ranks = np.arange(len(starts)) - values[0].searchsorted(values[0])
    sums = one.mass + other.mass, one.by_feature + other.by_feature
    return _ClassSums(*sums, values[:, ranks < most])


def _distinct(values: np.ndarray, d: int) -> np.ndarray:
    return np.bincount(values[0].astype(int), minlength=d)


def _commonest(values: np.ndarray, zeros: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's value, and its mass. That of one with `most` values or more is taken as 0."""
    usual, masses = np.zeros(d := zeros.shape[1]), zeros.copy()
    values = values[:, np.lexsort((values[2 + ROWS], values[0]))]
    tops = values[:, np.diff(values[0], append=-1) != 0]
    at = tops[0].astype(int)
    wins = (_distinct(values, d)[at] < most) & (tops[2 + ROWS] > zeros[ROWS, at])
    usual[at[wins]], masses[:, at[wins]] = tops[1, wins], tops[2:, wins]
    return usual, masses
