"""The column that says which rows belong to one subject, and the rows that are held out."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain, type_name
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import is_missing, named_like_id, trimmed
from pyspark_dslda._messages import Message, option
from pyspark_dslda._tables.rows import Batches
from pyspark_dslda._tables.table import HELD_OUT, Cells, Table
from pyspark_dslda.core._moments.hashing import mix

_CHECKED_IDS = 3
_MIN_GROUPS = 3  # that a fit takes
_COUNTED_IDS = 2**16  # Of more, those with the lowest hashes stand for all.
_HASHED_COLUMNS = 20


@dataclass(frozen=True)
class Groups:
    """Each row's group as text, and None where it has none."""

    cells: Cells
    gaps: list[str]

    @classmethod
    def of(cls, table: Table, index: int, rules: Rules) -> "Groups":
        if not is_plain(kind := table.types[index]):
            raise ValueError(
                f"column {table.names[index]!r} holds {type_name(kind)}, not one word or number a "
                "row"
            )
        return cls(table.cells([index]), rules.reading_of(table.names[index])[0])

    def __call__(self, batch: pa.RecordBatch) -> np.ndarray:
        texts, codes = self.cells.texts(batch)
        names = trimmed(texts).to_numpy(zero_copy_only=False)
        names[is_missing(trimmed(texts), self.gaps)] = None
        return names[codes[:, 0]]


def with_held_out(table: Table, share: float, seed: int, groups: Groups | None) -> Table:
    """Whole groups, or rows, by a hash of their cells, so that every runner picks the same."""
    plain = [at for at, kind in enumerate(table.types) if is_plain(kind)]
    step = _HeldOut(share, seed, groups, table.cells(plain[:_HASHED_COLUMNS]))
    added = [pa.field(HELD_OUT, pa.bool_())]
    return replace(table, rows=table.rows.mapped(table.rows.schema.names, step, added))


@dataclass
class _HeldOut:
    share: float
    seed: int
    groups: Groups | None
    cells: Cells
    copies: Counter[int] = field(default_factory=Counter)  # in this partition so far

    def __call__(self, batch: pa.RecordBatch) -> list[pa.Array]:
        if self.groups:
            names = self.groups(batch)
            may_go = pd.notna(names)  # Rows with no group stay in the fit, which refuses them.
            hashes = pd.util.hash_array(np.where(may_go, names, ""))
        else:
            hashes, may_go = self._of_rows(batch), np.ones(batch.num_rows, bool)
        draws = mix(mix(hashes) + np.uint64(self.seed % 2**64)) / 2.0**64
        return [pa.array(may_go & (draws < self.share))]

    def _of_rows(self, batch: pa.RecordBatch) -> np.ndarray:
        texts, codes = self.cells.texts(batch)
        hashes = np.zeros(batch.num_rows, np.uint64)
        for column in pd.util.hash_array(texts.to_numpy(zero_copy_only=False))[codes].T:
            hashes = mix(hashes + column)
        earlier = []  # Each copy of a row has its own draw.
        for each in hashes.tolist():
            earlier.append(self.copies[each])
            self.copies[each] += 1
        return hashes + np.array(earlier, np.uint64)


def repeated_ids(table: Table, columns: Collection[int]) -> list[str]:
    """A note for each of these columns that is named like an ID, and has some value twice."""
    ids = [at for at in sorted(columns) if named_like_id(table.names[at])]
    if not (ids := [at for at in ids if is_plain(table.types[at])][:_CHECKED_IDS]):
        return []
    count = partial(_count_ids, [Groups.of(table, at, Rules()) for at in ids])
    notes, parts = list[str](), table.rows.scan(table.cells(ids).columns, count)
    for at, *found in zip(ids, *parts, strict=True):
        rows, counts = sum(rows for rows, _ in found), _lowest(counts for _, counts in found)
        if len(counts) >= _MIN_GROUPS and counts.max() > 1:
            name, about = table.names[at], "about " * bool(counts.sum() < rows)
            note = Message(
                "column {name!r} has {about}{values:,} values in {rows:,} rows. If one value's "
                "rows are one subject's, every error here is too low; pass {remedy}",
                code="repeated_ids",
                name=name,
                about=about,
                values=rows * len(counts) // counts.sum(),
                rows=rows,
                remedy=option("groupCol", name),
            )
            notes.append(note)
    return notes


def _count_ids(columns: list[Groups], batches: Batches) -> list[tuple[int, pd.Series]]:
    """For each column: its rows that have a value, and the rows of its values by their hashes."""
    found = [(0, pd.Series([], np.array([], np.uint64), int)) for _ in columns]
    for batch in batches:
        for at, (column, (rows, counts)) in enumerate(zip(columns, found, strict=True)):
            names = column(batch)
            hashes = pd.util.hash_array(names[pd.notna(names)])
            found[at] = rows + len(hashes), _lowest([counts, pd.Series(1, hashes, int)])
    return found


def _lowest(counts: Iterable[pd.Series]) -> pd.Series:
    return pd.concat(counts).groupby(level=0).sum().iloc[:_COUNTED_IDS]
