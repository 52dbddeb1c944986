"""Reads CSV and its relatives with Spark, every cell as text."""

import re
from collections.abc import Sequence

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._tables.files.header import skipped_note
from pyspark_dslda._tables.files.layout import Layout, sniff
from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import BROKEN, FILE, MAX_COLUMNS, ReadOptions, Table, positional
from pyspark_dslda.spark._persistence import literal

_HEAD_BYTES = (1 << 18, 1 << 21, 1 << 24)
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
    return [_read(spark, paths, root, layout, options) for layout, paths in groups.items()]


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
        escape='"',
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

    source = base_name(paths[0])
    notes = skipped_note(layout.preamble[:-1], source)
    if layout.encoding == "cp1252" and not options.encoding:
        notes.append(f"{source} is not UTF-8, so it was read as Windows-1252 (see --encoding)")
    names = [*layout.names, *from_folders]
    return Table(frame, names, "csv", layout.separator, layout.has_header, notes)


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
