"""Reads CSV and its relatives, every cell as text: with Spark, or else on the driver."""

import re
from collections.abc import Sequence
from itertools import islice

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._tables.files.grid import MAX_BYTES, Grid, read_whole
from pyspark_dslda._tables.files.layout import (
    ALIGNED,
    Layout,
    broken_row,
    decode,
    layout_of,
    packed_rows,
    requoted,
    sniff,
)
from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import (
    BROKEN,
    FILE,
    MAX_COLUMNS,
    PACKING,
    ReadOptions,
    Table,
    positional,
)
from pyspark_dslda.spark._persistence import literal

_HEAD_BYTES = (1 << 18, 1 << 21, 1 << 24)
_WIDE = 2000  # From here on, Spark takes longer over the columns than the driver over the rows.
_MAX_CELL = 1 << 24
_JAVA_CHARSETS = {
    "utf-8-sig": "UTF-8",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "mac-roman": "MacRoman",
    "cp932": "windows-31j",
}
_IGNORED = '[\\s"\ufeff\x00\x1a]'


def read_delimited(
    spark: SparkSession, files: Sequence[str], root: str | None, options: ReadOptions
) -> list[Table]:
    """One table for each way in which the files are written."""
    storage = Storage(spark)
    groups: dict[Layout, list[str]] = {}
    for path in files:
        head, complete = read_head(storage, path)
        if layout := sniff(head, complete, options, base_name(path)):
            groups.setdefault(layout, []).append(path)
    tables = []
    for layout, paths in groups.items():
        # Compressed text is taken to be five times as large.
        sizes = (storage.size(p) * (5 if p.endswith((".gz", ".bz2")) else 1) for p in files)
        wide = len(layout.names) > _WIDE and root is None and sum(sizes) < MAX_BYTES / 2
        if not wide and layout.separator != ALIGNED and len(layout.names) <= MAX_COLUMNS:
            tables.append(_read(spark, paths, root, layout, options))
            continue
        for path in paths:
            text, encoding = decode(read_whole(storage, path), options.encoding, base_name(path))
            own = layout if encoding == layout.encoding else None
            if grid := text_grid(text, encoding, path, options, own):
                tables.append(grid.to_table(spark))
    return tables


def text_grid(
    text: str, encoding: str, path: str, options: ReadOptions, layout: Layout | None = None
) -> Grid | None:
    source, head = base_name(path), text[: _HEAD_BYTES[1]]
    head = head if head.count("\n") > 3 else text[: _HEAD_BYTES[2]]
    if not (layout := layout or layout_of(head, encoding, len(head) == len(text), options, source)):
        return None
    text = text.replace("\0", "").rstrip("\x1a")
    text = requoted(text) if layout.quote == "'" else text
    header = PACKING.join(layout.preamble[-1]) if layout.preamble else None
    rows = islice(packed_rows(text, layout.separator), len(layout.preamble), None)
    lines, width = [line for line in rows if line != header], len(layout.names)
    if broken := next((line for line in lines if line.count(PACKING) != width - 1), None):
        raise broken_row(
            source, width, layout.separator, broken.replace(PACKING, layout.separator[0])
        )
    separator = None if layout.separator == ALIGNED else layout.separator
    return Grid(
        path, "csv", list(layout.names), lines, list(layout.notes), layout.has_header, separator
    )


def read_head(storage: Storage, path: str) -> tuple[bytes, bool]:
    """Enough of the file to hold some rows, and whether that is all of it."""
    for size in _HEAD_BYTES:
        head = storage.read(path, size)
        if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) > 10:
            break
    if head.startswith(b"\x1f\x8b"):
        raise ValueError(f"{base_name(path)} is compressed; make its name end in .gz")
    return head, len(head) < size


def _read(
    spark: SparkSession, paths: list[str], root: str | None, layout: Layout, options: ReadOptions
) -> Table:
    cells = positional(len(layout.names))
    reader = spark.read.schema(", ".join(f"{name} STRING" for name in [*cells, BROKEN])).options(
        header=layout.has_header,
        sep=layout.separator,
        encoding=_JAVA_CHARSETS.get(layout.encoding, layout.encoding),
        multiLine=layout.multiline,
        quote=layout.quote,
        escape=layout.escape,
        ignoreLeadingWhiteSpace=layout.padded_quotes,
        columnNameOfCorruptRecord=BROKEN,
        maxColumns=2 * MAX_COLUMNS,
        maxCharsPerColumn=_MAX_CELL if layout.multiline else -1,
    )
    if root is not None:
        reader = reader.option("basePath", root)
    frame = reader.csv([literal(path) for path in paths])
    from_folders = frame.columns[len(cells) + 1 :]  # Spark's site=a/ folders
    if from_folders:
        extra = positional(len(cells) + len(from_folders))[len(cells) :]
        frame = frame.toDF(*cells, BROKEN, *extra).select(*cells, *extra, BROKEN)
    frame = frame.withColumn(FILE, F.input_file_name()).where(~_is_not_data(layout))

    names, notes = [*layout.names, *from_folders], list(layout.notes)
    guessed = [] if options.encoding or layout.encoding.startswith(("utf-16", "utf-32")) else paths
    return Table(frame, names, "csv", layout.separator, layout.has_header, notes, guessed=guessed)


def _is_not_data(layout: Layout) -> Column:
    """Blank rows, titles and headers. Spark can't skip rows by number, so it goes by their text."""
    width = len(layout.names)
    rows = [[re.sub(_IGNORED, "", cell, flags=re.ASCII) for cell in row] for row in layout.preamble]

    def among(sql: str, texts: list[str]) -> Column:
        return F.regexp_replace(F.expr(sql), _IGNORED, "").isin("", *texts)

    # The first cell settles nearly every row, which spares joining the others.
    first = among("coalesce(c0, '')", [row[0] for row in rows])
    joined = f"array_join(array({', '.join(positional(width))}), '')"
    return F.when(first, among(joined, ["".join(row[:width]) for row in rows])).otherwise(False)
