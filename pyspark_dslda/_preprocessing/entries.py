"""Adds the entries of a table's arrays to it, as columns."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import pyarrow as pa

from pyspark_dslda._cells.entries import MOST_ENTRIES, Entry, entry_values, is_array, not_arrays
from pyspark_dslda._cells.text import tidy
from pyspark_dslda._io.table import Table
from pyspark_dslda._preprocessing.reader import vector_width
from pyspark_dslda._preprocessing.request import Roles


def offered_entries(table: Table, roles: Roles) -> list[Entry]:
    """Of the arrays that stand beside other candidates. One called `features` is all there is."""
    arrays = [at for at in roles.candidates if is_array(table.types[at])]
    if len(roles.candidates) < 2 or "features" in (table.names[at] for at in arrays):
        return []
    widths = {at: vector_width(table, at) for at in arrays}
    return [
        Entry(f"{tidy(table.names[column])}[{at}]", column, at)
        for column, width in widths.items()
        for at in range(width if width <= MOST_ENTRIES else 0)
    ]


def add_entries(table: Table, entries: Sequence[Entry]) -> None:
    if not entries:
        return
    for place, entry in enumerate(entries, len(table.names)):
        if not is_array(table.types[entry.column]):
            raise not_arrays(entry)
        table.entries.setdefault(entry.column, []).append(place)
    wider = table.extended(partial(_values, entries), [(e.name, pa.float64()) for e in entries])
    table.rows, table.names, table.types = wider.rows, wider.names, wider.types


def _values(entries: Sequence[Entry], batch: pa.RecordBatch) -> list[pa.Array]:
    by_array = groupby(entries, lambda entry: entry.column)
    return [each for at, own in by_array for each in entry_values(batch.column(f"c{at}"), own)]
