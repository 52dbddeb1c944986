"""The entries of a column of arrays, which stand beside the other columns as NAME[0], NAME[1]..."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import as_numbers, is_vector
from pyspark_dslda._cells.names import Columns

MOST_ENTRIES = 2000  # A longer array stays one vector, as each column costs time.
_NAME = re.compile(r"(.+)\[([0-9]{1,9})\]", re.DOTALL)


class Entry(NamedTuple):
    name: str
    column: int  # the place of its array in the table
    at: int


def is_array(kind: pa.DataType) -> bool:
    """Of numbers, and not one of Spark's vectors."""
    return is_vector(kind) and not pa.types.is_struct(kind)


def array_of(name: str) -> str:
    """The column that an entry is of; any other name as it is."""
    return match[1] if (match := _NAME.fullmatch(name)) else name


def wanted_entries(names: list[str], wanted: Iterable[str]) -> list[Entry]:
    """Those of the `wanted` columns that a table with these `names` has only inside an array."""
    matches = [match for name in wanted if (match := _NAME.fullmatch(name))]
    columns = Columns(names if matches else [])
    return [
        Entry(match[0], column, int(match[2]))
        for match in matches
        if columns.get(match[0]) is None and (column := columns.get(match[1])) is not None
    ]


def not_arrays(entry: Entry) -> ValueError:
    return ValueError(f"column {array_of(entry.name)!r} holds no arrays, unlike in training")


def entry_values(arrays: pa.Array, entries: Iterable[Entry]) -> list[pa.Array]:
    """Entries of one column. An array that is null or too short has gaps."""
    lengths = pc.list_value_length(arrays).fill_null(0).to_numpy()
    numbers, starts = np.append(as_numbers(arrays.flatten()), np.nan), lengths.cumsum() - lengths
    return [pa.array(numbers[np.where(e.at < lengths, starts + e.at, -1)]) for e in entries]
