"""A table that is read whole: a workbook, a statistics file, or small, wide or turned text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from urllib.parse import quote

import pyarrow as pa

from pyspark_dslda._local.storage import Storage, base_name
from pyspark_dslda._tables.files.layout import (
    ALIGNED,
    Layout,
    broken_row,
    check_quotes,
    layout_of,
    packed_rows,
    requoted,
)
from pyspark_dslda._tables.rows import MemoryRows
from pyspark_dslda._tables.table import (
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

    def to_table(self) -> Table:
        check_width(len(self.names), MAX_PACKED_COLUMNS)
        if any(line.count(PACKING) != len(self.names) - 1 for line in self.lines):
            raise ValueError(f"{base_name(self.path)} has the control character 0x1f; remove it")
        lines = pa.array(self.lines, pa.string())
        cells = pa.table({PACKED: lines, FILE: pa.repeat(quote(self.path), len(lines))})
        about = self.format, self.separator, self.has_header, self.notes, len(self.names)
        table = Table(MemoryRows(cells, len(self.names)), self.names, *about, self.annotations)
        return replace(
            table, categorical=self.categorical, ambiguous=self.ambiguous, gaps=self.gaps
        )


def text_grid(
    text: str, encoding: str, path: str, options: ReadOptions, layout: Layout | None = None
) -> Grid | None:
    source, head = base_name(path), text[: HEAD_BYTES[1]]
    head = head if head.count("\n") > 3 else text[: HEAD_BYTES[2]]
    if not (layout := layout or layout_of(head, encoding, len(head) == len(text), options, source)):
        return None
    text = text.replace("\0", "").rstrip("\x1a")
    text = requoted(text) if layout.quote == "'" else text
    rows = islice(packed_rows(text, layout.separator), len(layout.preamble), None)
    lines, width = list(filter(layout.is_data, rows)), len(layout.names)
    if '"' in text and any("\n" in line or "\r" in line for line in lines):
        check_quotes(text, layout.separator[0], True, source)
    if broken := next((line for line in lines if line.count(PACKING) != width - 1), None):
        raise broken_row(
            source, width, layout.separator, broken.replace(PACKING, layout.separator[0])
        )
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
