"""A table as it was read, whatever its format."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pyspark_dslda._cells.text import tidy

MAX_COLUMNS = 50_000  # that Spark reads
MAX_PACKED_COLUMNS = 1_000_000

#: Spark slows down with every column, so rows that the driver read keep their cells in one string.
PACKED, PACKING = "cells", "\x1f"

# Beside the user's columns: a row's file, and its text where it could not be split into cells.
FILE = "file"
BROKEN = "broken"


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
    #: The width of LIBSVM vectors, where the file's last feature does not show it.
    vector_size: int | None = None
    #: Whether a LIBSVM file counts from 0; None if only the file can tell.
    zero_based: bool | None = None


@dataclass(frozen=True)
class Texts:
    """Some columns of a table as text: one SQL expression, and how a worker takes it apart."""

    sql: str
    places: Sequence[int] | None = None  # within a packed row

    def cells(self, rows: pa.Array) -> pa.Array:
        """Row after row."""
        if self.places is None:
            return rows.flatten()
        split = pc.split_pattern(rows, PACKING)
        if len(split.values) == len(rows) * len(self.places) and self.places == sorted(self.places):
            return split.values
        starts = split.offsets.to_numpy()[:-1, None]
        return split.values.take((starts + np.array(self.places, dtype=np.int64)).ravel())


@dataclass
class Table:
    """The frame calls its columns c0, c1, ..., so that no name of the user's enters SQL."""

    frame: DataFrame
    names: list[str]
    format: str
    separator: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)
    #: The first this many columns are not in the frame one by one, but in `PACKED`.
    packed: int = 0
    #: The packed rows, if they are still on the driver.
    lines: list[str] | None = None
    #: Columns that name or describe a sample. They are features only when asked for.
    annotations: set[int] = field(default_factory=set)
    #: The names as they were written, of columns that were given others.
    renamed: dict[int, str] = field(default_factory=dict)
    #: Files whose encoding was guessed from their start alone.
    guessed: list[str] = field(default_factory=list)
    #: Columns that the file declares to be categories.
    categorical: set[int] = field(default_factory=set)
    #: Names that the file gives to several columns, with the names that those have here.
    ambiguous: dict[str, list[str]] = field(default_factory=dict)
    zero_based: bool = False
    #: Texts that the file declares to be no values, such as a workbook's #DIV/0!.
    gaps: set[str] = field(default_factory=set)

    @cached_property
    def types(self) -> list[T.DataType]:
        kinds = {column.name: column.dataType for column in self.frame.schema.fields}
        return [T.StringType()] * self.packed + [kinds[name] for name in self._unpacked]

    @property
    def _unpacked(self) -> list[str]:
        return [f"c{index}" for index in range(self.packed, len(self.names))]

    @property
    def own_columns(self) -> list[str]:
        """Those of the frame that hold the user's cells."""
        return [PACKED] * bool(self.packed) + self._unpacked

    @property
    def extra_columns(self) -> list[str]:
        own = set(self.own_columns)
        return [name for name in self.frame.columns if name not in own]

    def cell(self, index: int) -> str:
        """SQL for one column."""
        if index >= self.packed:
            return f"c{index}"
        start = f"substring_index({PACKED}, '{PACKING}', {index + 1})"
        return f"nullif(substring_index({start}, '{PACKING}', -1), '')"

    def texts(self, indices: Sequence[int]) -> Texts:
        if not self.packed:
            return Texts(array_of(indices, "string"))
        parts = ", ".join(f"coalesce({name}, '')" for name in self.own_columns)
        return Texts(f"concat_ws('{PACKING}', {parts})", indices)

    def unpacked(self) -> "Table":
        if not self.packed:
            return self
        check_width(len(self.names))
        cells = [f"nullif({PACKED}[{index}], '') AS c{index}" for index in range(self.packed)]
        split = self.frame.withColumn(PACKED, F.split(PACKED, PACKING))
        return replace(
            self, frame=split.selectExpr(*cells, *self._unpacked, *self.extra_columns), packed=0
        )

    def lookup(self, index: int, values: Mapping[str, object], kind: str) -> Column:
        return lookup(self.cell(index), values, kind)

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


def lookup(sql: str, values: Mapping[str, object], kind: str) -> Column:
    """The mapping travels as one literal, so no text of the user's is parsed as SQL."""
    mapping = F.from_json(F.lit(json.dumps(values)), f"map<string, {kind}>")
    return mapping[F.coalesce(F.expr(sql).cast("string"), F.lit(""))]


def from_frame(frame: DataFrame, format: str) -> Table:
    """The table of a frame that has its own column names and types."""
    names = frame.columns
    check_width(len(names))
    return Table(frame.toDF(*positional(len(names))), names, format)


def positional(count: int) -> list[str]:
    return [f"c{index}" for index in range(count)]


def check_width(columns: int, limit: int = MAX_COLUMNS) -> None:
    if columns > limit:
        raise ValueError(
            f"the input has {columns:,} columns; the limit is {limit:,}. Keep fewer, or give the "
            "features as one column of arrays in Parquet"
        )


def is_vector(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return isinstance(kind.elementType, T.NumericType)
    return isinstance(kind, VectorUDT)


def is_plain(kind: T.DataType) -> bool:
    """Whether the type holds one number, word or date."""
    return isinstance(kind, T.AtomicType | T.NullType) and not isinstance(kind, T.BinaryType)


def array_of(indices: Sequence[int], kind: str) -> str:
    """SQL that packs columns into one array: one expression, however wide the table is."""
    cells = ", ".join(f"CAST(c{index} AS {kind})" for index in indices)
    return f"CAST(array({cells}) AS array<{kind}>)"
