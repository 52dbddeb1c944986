"""The column that says which rows belong to one subject, and the rows that are held out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain, type_name
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import is_missing, trimmed
from pyspark_dslda._io.table import HELD_OUT, Cells, Table
from pyspark_dslda.core._moments.hashing import mix

_HASHED_COLUMNS = 20


@dataclass(frozen=True)
class Groups:
    """Each row's group as text, and None where it has none."""

    cells: Cells
    gaps: list[str]
    #: With these cells, a row that has none is a group of its own.
    alone: Cells | None = None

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
        names = names[codes[:, 0]]
        if self.alone and (lacks := pd.isna(names)).any():
            names[lacks] = [f"#{each}" for each in _row_hashes(self.alone, batch)[lacks]]
        return names

    @property
    def columns(self) -> list[str]:
        return [*self.cells.columns, *(self.alone.columns if self.alone else ())]


def hashed_cells(table: Table) -> Cells:
    """Those that tell one row from another."""
    plain = [at for at, kind in enumerate(table.types) if is_plain(kind)]
    return table.cells(plain[:_HASHED_COLUMNS])


def _row_hashes(cells: Cells, batch: pa.RecordBatch) -> np.ndarray:
    texts, codes = cells.texts(batch)
    hashes = np.zeros(batch.num_rows, np.uint64)
    for column in pd.util.hash_array(texts.to_numpy(zero_copy_only=False))[codes].T:
        hashes = mix(hashes + column)
    return hashes


def hold_out(table: Table, which: Callable[[pa.RecordBatch], np.ndarray]) -> None:
    """Marks these rows, in place of any that were."""
    kept = [name for name in table.rows.schema.names if name != HELD_OUT]
    table.rows = table.rows.mapped(kept, partial(_marks, which), [pa.field(HELD_OUT, pa.bool_())])


def _marks(which: Callable[[pa.RecordBatch], np.ndarray], batch: pa.RecordBatch) -> list[pa.Array]:
    return [pa.array(which(batch) > 0)]


@dataclass
class Draw:
    """Of whole groups or rows, by a hash of their cells, so that every runner picks the same."""

    share: float
    seed: int
    groups: Groups | None
    cells: Cells
    copies: Counter[int] = field(default_factory=Counter)  # in this partition so far

    def __call__(self, batch: pa.RecordBatch) -> np.ndarray:
        if self.groups:
            names = self.groups(batch)
            may_go = pd.notna(names)  # Rows with no group stay in the fit, which refuses them.
            hashes = pd.util.hash_array(np.where(may_go, names, ""))
        else:
            hashes, may_go = self._of_rows(batch), np.ones(batch.num_rows, bool)
        draws = mix(mix(hashes) + np.uint64(self.seed % 2**64)) / 2.0**64
        return may_go & (draws < self.share)

    def _of_rows(self, batch: pa.RecordBatch) -> np.ndarray:
        hashes = _row_hashes(self.cells, batch)
        earlier = []  # Each copy of a row has its own draw.
        for each in hashes.tolist():
            earlier.append(self.copies[each])
            self.copies[each] += 1
        return hashes + np.array(earlier, np.uint64)
