"""Reads one sheet of an xlsx workbook. The format can't be split, so the driver does it."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from itertools import islice, zip_longest
from typing import Any

from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import key, looks_numeric
from pyspark_dslda._io.formats import header
from pyspark_dslda._io.formats.packed import packed_table
from pyspark_dslda._io.formats.text import read_whole
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import ReadOptions, Table

MAX_CELLS = 10_000_000
_MAX_BYTES = 200 << 20
_MAX_UNPACKED_BYTES = 1 << 30
# What a formula that fails leaves in its cell, but for #N/A, which is missing in any file.
_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY)!|#NAME\?")


def read_excel(storage: Storage, path: str, options: ReadOptions) -> Table | None:
    source, rows, count = base_name(path), [], 0
    book = _open(read_whole(storage, path, _MAX_BYTES), source)
    for row in filter(header.filled, _rows(_choose_sheet(book, options, source))):
        rows.append(row)
        if (count := count + header.filled(row)) > MAX_CELLS:
            raise ValueError(f"{source} has over {MAX_CELLS:,} cells; save it as CSV")
    if not rows:
        return None
    used = sorted({index for row in rows for index, cell in enumerate(row) if cell})
    rows = [[row[index] if index < len(row) else "" for index in used] for row in rows]
    names, start, notes = header.names_in(rows, options, source)
    cells = {cell for row in rows[start:] for cell in row if cell.startswith("#")}
    categories = {name.rpartition("=")[2] for name in options.known}  # A saved model keeps them.
    errors = set(filter(_ERROR.fullmatch, cells)) - categories
    about = {"has_header": start > 0, "notes": notes, "gaps": errors}
    return packed_table(path, names, rows[start:], "xlsx", **about)


def _open(content: bytes, source: str) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("xlsx files need the `excel` extra: pip install openpyxl") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError(f"{source} is too large for a workbook; save it as CSV")
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError(f"{source} is empty, damaged or not an xlsx workbook") from None


def _choose_sheet(book: Any, options: ReadOptions, source: str) -> Any:
    sheets = book.worksheets
    if options.sheet is not None:
        matches = [sheet for sheet in sheets if key(sheet.title) == key(options.sheet)]
    else:
        expected = [name for name in options.expected if name != options.label_elsewhere]
        heads = [(sheet, list(islice(_rows(sheet), header.SEARCHED_ROWS))) for sheet in sheets]
        matches = [sheet for sheet, rows in heads if header.named_row(rows, expected)[1]]
        labels = [options.label_elsewhere] if options.label_elsewhere else []
        filled = [(sheet, rows) for sheet, rows in heads if any(map(header.filled, rows))]
        matches = matches or [s for s, rows in filled if not header.named_row(rows, labels)[1]]
        matches = matches or [sheet for sheet, _ in filled]
        tops = {sheet: _top(rows, expected) for sheet, rows in filled if sheet in matches}
        lists = [s for s, rows in filled if any(_lists(rows, t) for o, t in tops.items() if o != s)]
        matches = [sheet for sheet in matches if sheet not in lists] or matches or sheets[:1]
    if len(matches) != 1:
        titles = listing([sheet.title for sheet in sheets], 8)
        raise ValueError(f"{source} has the sheets {titles}; choose one with --sheet")
    return matches[0]


def _top(rows: header.Rows, expected: Sequence[str]) -> set[str]:
    """The words in the row that would be the header."""
    index, count = header.named_row(rows, expected)
    row = rows[index] if count else max(rows, key=header.filled)
    return {key(cell) for cell in row if cell.strip() and not looks_numeric(cell)}


def _lists(rows: header.Rows, names: set[str]) -> bool:
    """Whether most of the names run down a column, as in a data dictionary."""
    found = (len(names & {*map(key, column)}) for column in zip_longest(*rows, fillvalue=""))
    return 2 * max(found) > max(2, min(len(names), header.SEARCHED_ROWS))


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for row in sheet.iter_rows(values_only=True):
        cells = list(row)
        while cells and cells[-1] is None:  # A format may reach to the sheet's last column.
            cells.pop()
        yield [*map(cell_text, cells)]


def cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = "" if value is None else str(value)
    # A fourth decimal keeps the number 1.234 from ever being read as a thousand and more.
    ambiguous = isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)
    return text + "0" if ambiguous else text
