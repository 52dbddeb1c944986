"""Splits delimited text into cells. Each block of text ends with a line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.names import shorten
from pyspark_dslda._io.formats.packed import ROW

ALIGNED = " +"  # in place of a separator: runs of spaces
IN_APOSTROPHES = re.compile(r"(?<![^\t;|,\r\n])( *)'((?:[^'\\\r\n]|\\.|'')*)'(?![^\t;|,\r\n])")
_MAX_CELL = 1 << 24


class OpenQuote(ValueError):
    """A quote is not closed: the file is faulty, or Spark split it inside a cell."""


def split_rows(
    blocks: Iterable[str], separator: str, source: str, skipped: Sequence[str] = ()
) -> Iterator[pa.ListArray]:
    """Each block's rows, but for blank ones and those that, `squeezed`, are among `skipped`."""
    rest = ""
    for block in blocks:
        # Files that were joined have a byte-order mark each, and DOS ends a file with 0x1a.
        text = (rest + block.lstrip("\ufeff")).replace("\n\ufeff", "\n")
        text, rest = text.replace("\0", "").replace("\x1a", ""), ""
        if (rows := _by_arrow(text, separator)) is None:
            rows, rest = _by_csv(text, separator, source)
        yield rows.filter(pc.invert(pc.is_in(squeezed(rows), pa.array(["", *skipped]))))
    if rest:
        raise _open_quote(rest, source)


def squeezed(rows: pa.ListArray) -> pa.Array:
    """Each row as one text, without what does not count where rows are compared."""
    return pc.utf8_trim_whitespace(pc.replace_substring(pc.binary_join(rows, ""), " ", ""))


def requoted(text: str) -> str:
    """With the cells that stand between apostrophes quoted as in RFC 4180."""

    def quoted(match: re.Match[str]) -> str:
        inside = re.sub(r"\\(['\\])|'(')", r"\1\2", match[2])
        return match[1] + '"' + inside.replace('"', '""') + '"'

    return IN_APOSTROPHES.sub(quoted, text)


def _by_arrow(text: str, separator: str) -> pa.ListArray | None:
    """The quick way, for text whose quotes hide no separator, line break or quote."""
    if separator == ALIGNED:
        return None
    lines = pc.split_pattern(pa.array([text.replace("\r", "\n")], pa.string()), "\n").values
    rows = pc.split_pattern(lines, separator)
    if not (quotes := text.count('"')):
        return rows
    cells = rows.values
    wrapped = cells.filter(pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"')))
    if quotes != 2 * len(wrapped) or pc.any(pc.equal(wrapped, '"')).as_py():
        return None
    return pa.ListArray.from_arrays(rows.offsets, pc.utf8_trim(cells, '"'))


def _by_csv(text: str, separator: str, source: str) -> tuple[pa.ListArray, str]:
    """The rows, and the start of one that goes on in the next block."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
    rows, lines, mark = list[list[str]](), io.StringIO(text, newline=""), separator[0]
    for line in lines:
        start = lines.tell() - len(line)
        line = line.replace("\t", " ").strip() + "\n" if separator == ALIGNED else line
        is_padded = separator == ALIGNED or f'{mark} "' in line
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=is_padded))
        if cells and cells[-1].endswith(("\n", "\r")):
            more = chain([line], lines)
            try:  # Strictly, as one stray quote would swallow the rows after it.
                cells = next(csv.reader(more, delimiter=mark, skipinitialspace=True, strict=True))
            except csv.Error:
                if lines.read(1):
                    raise _open_quote(line, source) from None
                return pa.array(rows, ROW), text[start:]
        rows.append(cells)
    return pa.array(rows, ROW), ""


def _open_quote(text: str, source: str) -> OpenQuote:
    row = shorten(text[:200].strip().splitlines()[0], 80)
    return OpenQuote(f"{source} has a quote that is not closed at the end of its cell, in {row!r}")
