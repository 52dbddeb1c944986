"""A table that is read whole: a workbook, a statistics file or transposed text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from urllib.parse import quote

import pyarrow as pa

from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import key
from pyspark_dslda._io.formats.layout import ALIGNED, data_rows, layout_of
from pyspark_dslda._io.formats.text import whole_characters
from pyspark_dslda._io.rows import MemoryRows
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import (
    FILE,
    MAX_PACKED_COLUMNS,
    PACKED,
    PACKING,
    ReadOptions,
    Table,
    check_width,
)

MAX_BYTES = 1 << 30
HEAD_BYTES = (1 << 18, 1 << 21, 1 << 24)
PACKED_ROWS = pa.schema([(PACKED, pa.string()), (FILE, pa.string())])


@dataclass
class Grid:
    path: str
    format: str
    names: list[str]
    lines: list[str]  # each is a row's cells, joined by `PACKING`
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    separator: str | None = None
    annotations: set[int] = field(default_factory=set)
    categorical: set[int] = field(default_factory=set)
    ambiguous: dict[str, list[str]] = field(default_factory=dict)
    gaps: set[str] = field(default_factory=set)


def stacked(grids: Sequence[Grid], source: str) -> Table:
    """Matched by column name."""
    first, width, batches = grids[0], len(grids[0].names), []
    check_width(width, MAX_PACKED_COLUMNS)
    for grid in grids:
        if any(line.count(PACKING) != len(grid.names) - 1 for line in grid.lines):
            raise ValueError(f"{base_name(grid.path)} has the control character 0x1f; remove it")
        lines = reordered(grid.lines, order_of(grid.names, first.names, source))
        batches.append(packed_batch(lines, quote(grid.path)))
    return Table(
        MemoryRows(pa.Table.from_batches(batches), width),
        first.names,
        first.format,
        first.separator,
        first.has_header,
        notes=[note for grid in grids for note in grid.notes],
        packed=width,
        annotations=first.annotations,
        categorical=first.categorical,
        ambiguous=first.ambiguous,
        gaps={gap for grid in grids for gap in grid.gaps},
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


def reordered(lines: list[str], order: list[int] | None) -> list[str]:
    if order is None:
        return lines
    rows = ([*line.split(PACKING), ""] for line in lines)
    return packed([row[at] for at in order] for row in rows)


def packed_batch(lines: list[str], file: str) -> pa.RecordBatch:
    columns = [pa.array(lines, pa.string()), pa.repeat(file, len(lines))]
    return pa.RecordBatch.from_arrays(columns, schema=PACKED_ROWS)


def text_grid(text: str, encoding: str, path: str, options: ReadOptions) -> Grid | None:
    source, head = base_name(path), text[: HEAD_BYTES[1]]
    head = head if head.count("\n") > 3 else text[: HEAD_BYTES[2]]
    if not (layout := layout_of(head, encoding, len(head) == len(text), options, source)):
        return None
    lines = [*data_rows([text + "\n"], layout, source)]
    separator = None if layout.separator == ALIGNED else layout.separator
    return Grid(
        path, "csv", list(layout.names), lines, list(layout.notes), layout.has_header, separator
    )


def packed(rows: Iterable[Sequence[str]]) -> list[str]:
    return list(map(PACKING.join, rows))


def read_whole(storage: Storage, path: str, limit: int = MAX_BYTES) -> bytes:
    if storage.size(path) >= limit or len(content := storage.read(path, limit)) == limit:
        raise ValueError(
            f"{base_name(path)} is over {limit >> 20:,} MB, the limit for a file that the driver "
            "reads whole; save it as Parquet or plain CSV, with a row for each case"
        )
    return content


def read_head(storage: Storage, path: str) -> tuple[bytes, bool]:
    """Enough of the file to hold some rows, and whether that is all of it."""
    for size in HEAD_BYTES:
        head = storage.read(path, size)
        if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) > 10:
            break
    if head.startswith(b"\x1f\x8b"):
        raise ValueError(f"{base_name(path)} is compressed; make its name end in .gz")
    return (head, True) if len(head) < size else (whole_characters(head), False)
