"""A table as it was read, whatever its format."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import Coded, as_numbers
from pyspark_dslda._cells.text import tidy
from pyspark_dslda._io.rows import MemoryRows, Rows, Step

MAX_COLUMNS = 50_000  # that Spark reads
MAX_PACKED_COLUMNS = 1_000_000

#: Spark and Arrow slow down with every column, so rows of text keep their cells in one list.
PACKED = "cells"

# Beside the user's columns: a row's file, and whether it is held out.
FILE = "file"
HELD_OUT = "held_out"


@dataclass(frozen=True)
class ReadOptions:
    """The flags that settle how a file is read, and what the command expects in it."""

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    no_header: bool = False
    #: Column names by which the header is told from a title.
    expected: tuple[str, ...] = ()
    #: Of those, the ones that must hold values, and the ones that hold numbers.
    required: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    #: Columns of categories or labels, whose codes are read as the words that the file gives them.
    coded: tuple[str, ...] = ()
    #: A saved model's features and classes, each category as COLUMN=VALUE.
    known: frozenset[str] = frozenset()
    transpose: bool = False
    #: The label, where another table holds it.
    label_elsewhere: str | None = None
    #: The model's training files had no header, so these need none.
    header_optional: bool = False
    multiline: bool = False
    #: The width of LIBSVM vectors, which a file does not state.
    vector_size: int | None = None
    #: Whether a LIBSVM file counts from 0; None if only the file can tell.
    zero_based: bool | None = None
    counts_durations: bool = False  # as in `Encoding`


@dataclass(frozen=True)
class Cells:
    """Some columns of a table, and how to take them from a batch of its rows."""

    indices: Sequence[int]
    packed: int = 0

    @property
    def columns(self) -> list[str]:
        """Those that a batch must have."""
        return [*dict.fromkeys(PACKED if at < self.packed else f"c{at}" for at in self.indices)]

    def texts(self, batch: pa.RecordBatch, decimal: str = ".") -> Coded:
        at, rows = np.array(self.indices, int), batch.num_rows
        own = [batch.column(f"c{index}") for index in at[at >= self.packed]]
        loose = Coded.of(own, rows, decimal)
        if len(own) == len(at):
            return loose
        cells, wanted = batch.column(PACKED).flatten(), at[at < self.packed]
        if not np.array_equal(wanted, np.arange(self.packed)):
            cells = cells.take((self.packed * np.arange(rows)[:, None] + wanted).ravel())
        coded, codes = cells.dictionary_encode(), np.empty((rows, len(at)), int)
        codes[:, at < self.packed] = coded.indices.to_numpy().reshape(rows, -1)
        codes[:, at >= self.packed] = loose.codes + len(coded.dictionary)
        return Coded(pa.concat_arrays([coded.dictionary, loose.texts]), codes)

    def numbers(self, batch: pa.RecordBatch) -> np.ndarray:
        """(rows, columns), of numeric types."""
        columns = [as_numbers(batch.column(f"c{index}")) for index in self.indices]
        return np.array(columns).reshape(len(columns), batch.num_rows).T

    def arrays(self, batch: pa.RecordBatch) -> list[pa.Array]:
        """Each in its own type. An empty packed cell is null."""
        texts, codes = Cells([at for at in self.indices if at < self.packed], self.packed).texts(
            batch
        )
        texts = pc.if_else(pc.equal(texts, ""), pa.scalar(None, pa.string()), texts)
        split = map(texts.take, codes.T)
        return [next(split) if at < self.packed else batch.column(f"c{at}") for at in self.indices]


@dataclass(frozen=True)
class Lookup:
    """A value for each row, by the text of its cell in one column; None for any other text."""

    cells: Cells
    values: Mapping[str, Any]

    def __call__(self, batch: pa.RecordBatch, kind: type = object) -> np.ndarray:
        texts, codes = self.cells.texts(batch)
        return np.array([*map(self.values.get, texts.to_pylist())], kind)[codes[:, 0]]


@dataclass
class Table:
    """Its `rows` call their columns c0, c1, ..., so that no name of the user's enters SQL."""

    rows: Rows
    names: list[str]
    format: str
    separator: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    #: The first this many columns are not in `rows` one by one, but in `PACKED`.
    packed: int = 0
    #: Columns that name or describe a sample. They are features only when asked for.
    annotations: set[int] = field(default_factory=set)
    #: The names as they were written, of columns that were given others.
    renamed: dict[int, str] = field(default_factory=dict)
    #: Columns that the file declares to be categories.
    categorical: set[int] = field(default_factory=set)
    zero_based: bool = False
    #: Texts that the file declares to be no values, such as a workbook's #DIV/0!.
    gaps: set[str] = field(default_factory=set)
    #: What Spark says of a column, such as the names of its vectors' entries.
    metadata: dict[int, dict[str, Any]] = field(default_factory=dict)
    #: For a column of arrays, the columns that were added for its entries. Those come last.
    entries: dict[int, list[int]] = field(default_factory=dict)

    @cached_property
    def types(self) -> list[pa.DataType]:
        kinds = dict(zip(self.rows.schema.names, self.rows.schema.types, strict=True))
        return [pa.string()] * self.packed + [kinds[name] for name in self._unpacked]

    @property
    def _unpacked(self) -> list[str]:
        return [f"c{index}" for index in range(self.packed, len(self.names))]

    @property
    def extra_columns(self) -> list[str]:
        """Those of the rows that hold none of the user's cells."""
        own = {PACKED, *self._unpacked}
        return [name for name in self.rows.schema.names if name not in own]

    def cells(self, indices: Sequence[int]) -> Cells:
        return Cells(indices, self.packed)

    def picked(self, indices: Sequence[int], keep: Sequence[str] = ()) -> "Table":
        """With only these columns, none of them packed, and the extra columns `keep`."""
        check_width(len(indices))
        added = [pa.field(f"c{new}", self.types[old]) for new, old in enumerate(indices)]
        rows = self.rows.mapped(keep, self.cells(indices).arrays, added)
        return replace(self, rows=rows, names=[self.names[at] for at in indices], packed=0)

    def extended(self, step: Step, added: Sequence[tuple[str, pa.DataType]]) -> "Table":
        """With further columns of the user's, by name and type, that `step` makes of each batch."""
        fields = [pa.field(f"c{at}", kind) for at, (_, kind) in enumerate(added, len(self.names))]
        rows = self.rows.mapped(self.rows.schema.names, step, fields)
        return replace(self, rows=rows, names=[*self.names, *(name for name, _ in added)])

    def head(self, indices: Sequence[int], limit: int) -> np.ndarray:
        """(rows, columns) texts. There are more rows than `limit` only if the table has more."""
        cells = self.cells(indices)
        parts = self.rows.scan(cells.columns, partial(_head, cells, limit))
        return np.vstack(
            [np.empty((0, len(indices)), object), *(a for part in parts for a in part)]
        )

    def suffix_repeats(self, allowed: Callable[[str, str], bool]) -> list[str]:
        """Call the second column of a name NAME.1, as R and pandas do, where that is `allowed`."""
        taken, counts = set(map(tidy, self.names)), Counter[str]()
        for index, name in enumerate(map(tidy, self.names)):
            if name and counts[name]:
                while (fresh := f"{name}.{counts[name]}") in taken:
                    counts[name] += 1
                if allowed(name, fresh):
                    self.renamed[index], self.names[index] = self.names[index], fresh
            counts[name] += 1
        return [self.names[index] for index in self.renamed]


def _head(cells: Cells, limit: int, batches: Any) -> list[np.ndarray]:
    parts: list[np.ndarray] = []
    for batch in batches:
        parts.append(cells.texts(batch).to_numpy())
        if sum(map(len, parts)) > limit:
            break
    return parts


def held_out(batch: pa.RecordBatch) -> np.ndarray:
    if HELD_OUT not in batch.schema.names:
        return np.zeros(batch.num_rows, bool)
    return batch.column(HELD_OUT).to_numpy(zero_copy_only=False)


def in_memory(names: Sequence[str], columns: Sequence[Any], format: str) -> Table:
    """Of Arrow arrays."""
    return Table(MemoryRows(pa.table(list(columns), positional(len(names)))), list(names), format)


def positional(count: int) -> list[str]:
    return [f"c{index}" for index in range(count)]


def check_width(columns: int, limit: int = MAX_COLUMNS) -> None:
    if columns > limit:
        raise ValueError(
            f"the input has {columns:,} columns; the limit is {limit:,}. Keep fewer, or give the "
            "features as one column of arrays in Parquet"
        )
