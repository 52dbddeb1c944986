"""A table as it was read, whatever its format."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from pyspark_dslda._tables.cells import key, tidy

MAX_COLUMNS = 50_000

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
    #: The model's training files had no header, so these need none.
    header_optional: bool = False
    multiline: bool = False
    #: The width of LIBSVM vectors, where the file's last feature does not show it.
    vector_size: int | None = None


@dataclass
class Table:
    """The frame calls its columns c0, c1, ..., so that no name of the user's enters SQL."""

    frame: DataFrame
    names: list[str]
    format: str
    separator: str | None = None
    has_header: bool = True
    notes: list[str] = field(default_factory=list)

    @cached_property
    def types(self) -> list[T.DataType]:
        return [column.dataType for column in self.frame.schema.fields[: len(self.names)]]


class Columns:
    """Finds columns by name. Spaces and letter case count only where they tell two apart."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = [tidy(name) for name in names]
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for index, name in enumerate(self._names):
            self._exact.setdefault(name, []).append(index)
            self._loose.setdefault(key(name), []).append(index)

    def get(self, name: str) -> int | None:
        found = self._exact.get(tidy(name)) or self._loose.get(key(name))
        if found and len(found) > 1:
            first, second = (index + 1 for index in found[:2])
            raise ValueError(f"columns {first} and {second} are both called {name!r}; rename one")
        return found[0] if found else None

    def find(self, name: str, purpose: str) -> int:
        index = self.get(name)
        if index is not None:
            return index
        close = difflib.get_close_matches(name, self._names, n=1, cutoff=0.75)
        hint = f"did you mean {close[0]!r}?" if close else f"there are {listing(self._names, 8)}"
        raise ValueError(f"the input has no column {name!r} ({purpose}); {hint}")

    def find_all(self, names: Sequence[str], purpose: str) -> list[int]:
        """The columns of a model, each of which needs a column of its own."""
        found: dict[int, str] = {}
        for name in names:
            index = self.find(name, purpose)
            if found.setdefault(index, name) != name:
                raise ValueError(f"the input has one column for both {found[index]!r} and {name!r}")
        return list(found)


def from_frame(frame: DataFrame, format: str) -> Table:
    """The table of a frame that has its own column names and types."""
    names = frame.columns
    check_width(len(names))
    return Table(frame.toDF(*positional(len(names))), names, format)


def positional(count: int) -> list[str]:
    return [f"c{index}" for index in range(count)]


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(f"the input has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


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


def listing(items: Sequence[str], limit: int = 4) -> str:
    shown = ", ".join(repr(shorten(item)) for item in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def shorten(text: str, limit: int = 60) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."
