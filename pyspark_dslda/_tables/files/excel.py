"""Reads one sheet of an xlsx workbook. The format can't be split, so the driver does it."""

import datetime
import io
import re
import zipfile
from itertools import islice
from typing import Any
from urllib.parse import quote

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._tables.cells import key
from pyspark_dslda._tables.files import header
from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import FILE, ReadOptions, Table, listing

MAX_CELLS = 10_000_000
_MAX_BYTES = 200 << 20
_MAX_UNPACKED_BYTES = 1 << 30


def read_excel(spark: SparkSession, path: str, options: ReadOptions) -> list[Table]:
    source = base_name(path)
    sheet = _choose_sheet(_open(Storage(spark), path), options, source)
    rows, cells = [], 0
    for row in _rows(sheet):
        cells += len(row)
        if cells > MAX_CELLS:
            raise ValueError(f"{source} has over {MAX_CELLS:,} cells; save it as CSV")
        if header.filled(row):
            rows.append(row)
    if not rows:
        return []
    used = sorted({index for row in rows for index, cell in enumerate(row) if cell})
    rows = [[row[index] if index < len(row) else "" for index in used] for row in rows]
    top = header.find_header(rows, options, source)
    names = header.numbered(len(used)) if top is None else rows[top]
    data = rows if top is None else rows[top + 1 :]
    frame = (
        spark.createDataFrame(
            [([cell or None for cell in r],) for r in data], "cells array<string>"
        )
        .coalesce(1)
        .selectExpr(*(f"cells[{index}] AS c{index}" for index in range(len(names))))
        .withColumn(FILE, F.lit(quote(path)))
    )
    notes = header.skipped_note(rows[: top or 0], source)
    return [Table(frame, names, "xlsx", has_header=top is not None, notes=notes)]


def _open(storage: Storage, path: str) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("xlsx files need the `excel` extra: pip install openpyxl") from None
    content = storage.read(path, _MAX_BYTES)
    too_large = ValueError(f"{base_name(path)} is too large for a workbook; save it as CSV")
    if len(content) == _MAX_BYTES:
        raise too_large
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise too_large
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError(f"{base_name(path)} is empty, damaged or not an xlsx workbook") from None


def _choose_sheet(book: Any, options: ReadOptions, source: str) -> Any:
    sheets = book.worksheets
    if options.sheet is not None:
        matches = [sheet for sheet in sheets if key(sheet.title) == key(options.sheet)]
    else:
        heads = [(sheet, list(islice(_rows(sheet), header.SEARCHED_ROWS))) for sheet in sheets]
        matches = [sheet for sheet, rows in heads if header.named_row(rows, options.expected)]
        matches = matches or [sheet for sheet, rows in heads if any(map(header.filled, rows))]
        matches = matches or sheets[:1]
    if len(matches) != 1:
        titles = listing([sheet.title for sheet in sheets], 8)
        raise ValueError(f"{source} has the sheets {titles}; choose one with --sheet")
    return matches[0]


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    return ([_text(value) for value in row] for row in sheet.iter_rows(values_only=True))


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = "" if value is None else str(value)
    # A fourth decimal keeps the number 1.234 from ever being read as a thousand and more.
    ambiguous = isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
    return text + "0" if ambiguous else text
