"""Tables of text, whose rows each hold their cells in one list."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import key
from pyspark_dslda._io.rows import MemoryRows
from pyspark_dslda._io.table import FILE, MAX_PACKED_COLUMNS, PACKED, Table, check_width

ROW = pa.list_(pa.string())
PACKED_ROWS = pa.schema([(PACKED, ROW), (FILE, pa.string())])


def as_rows(cells: pa.Array, width: int) -> pa.ListArray:
    """Of the first row's cells, then the second's, and so on."""
    return pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, width, dtype=np.int32), cells)


def packed_batch(rows: pa.ListArray, file: str) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([rows, pa.repeat(file, len(rows))], schema=PACKED_ROWS)


def packed_table(path: str, names: Sequence[str], rows: Any, format: str, **about: Any) -> Table:
    """Of a file that was read whole. `rows` are lists of texts, and `about` fields of `Table`."""
    check_width(len(names), MAX_PACKED_COLUMNS)
    batch = packed_batch(rows if isinstance(rows, pa.Array) else pa.array(rows, ROW), quote(path))
    held = MemoryRows(pa.Table.from_batches([batch]), len(names))
    return Table(held, list(names), format, packed=len(names), **about)


def stacked(tables: Sequence[Any], source: str) -> Table:
    """Several of `packed_table`, matched by column name."""
    first, parts = tables[0], []
    for table in tables:
        rows, order = table.rows.table, order_of(table.names, first.names, source)
        parts.append(rows.set_column(0, PACKED, reordered(rows[0].chunk(0), order)))
    return replace(
        first,
        rows=MemoryRows(pa.concat_tables(parts), first.packed),
        notes=[note for table in tables for note in table.notes],
        gaps={gap for table in tables for gap in table.gaps},
    )


def order_of(own: Sequence[str], names: Sequence[str], source: str) -> list[int] | None:
    """The place of each of `names` among a file's `own`; -1 for no name, and None if all agree."""
    keys, named = [*map(key, own)], [name for name in names if key(name)]
    if keys == [*map(key, names)]:
        return None
    if odd := sorted({*keys, ""} ^ {*map(key, named), ""}):
        raise ValueError(f"not all files of {source} have the column(s) {listing(odd)}")
    places = dict(zip(named, Columns(own).find_all(named, source), strict=True))
    return [places.get(name, -1) for name in names]


def reordered(rows: pa.ListArray, order: list[int] | None) -> pa.ListArray:
    if order is None:
        return rows
    places = (rows.offsets.to_numpy()[:-1, None] + order).ravel()
    cells = rows.values.take(pa.array(places, mask=np.tile(order, len(rows)) < 0))
    return as_rows(cells.fill_null(""), len(order))
