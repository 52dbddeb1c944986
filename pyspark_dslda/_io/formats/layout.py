"""Works out how a delimited file is written from its first bytes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice

from pyspark_dslda._cells.names import shorten
from pyspark_dslda._io.formats.header import (
    find_header,
    fit_to_data,
    named_row,
    numbered,
    skipped_note,
    usual_width,
)
from pyspark_dslda._io.formats.text import decode
from pyspark_dslda._io.table import MAX_PACKED_COLUMNS, PACKING, ReadOptions, check_width

# A comma comes last because it wins no tie: `1,5;2,5` splits evenly on either character.
SEPARATORS = ("\t", ";", "|", ",")

ALIGNED = " +"  # in place of a separator: runs of spaces

#: Without what does not count where a row is compared with a title or a header.
_squeezed = partial(re.compile('[\\s"\ufeff\x1a]', re.ASCII).sub, "")

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 100_000
_IN_APOSTROPHES = re.compile(r"(?<![^\t;|,\r\n])( *)'((?:[^'\\\r\n]|\\.|'')*)'(?![^\t;|,\r\n])")
_MAX_CELL = 1 << 24


class OpenQuote(ValueError):
    """A quote is not closed: the file is faulty, or Spark split it inside a cell."""


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    names: tuple[str, ...]
    has_header: bool
    #: The rows that are not data: any title, then the header.
    preamble: tuple[tuple[str, ...], ...]
    #: Whether a row may span lines, so that the file must not be split.
    multiline: bool
    notes: tuple[str, ...] = field(compare=False)
    #: Whether cells stand between apostrophes, in place of quotes.
    in_apostrophes: bool = False

    @cached_property
    def not_data(self) -> tuple[set[str], set[str]]:
        """The first cells, and the joined cells, of blank rows, titles and headers."""
        rows = [[*map(_squeezed, row[: len(self.names)])] for row in self.preamble]
        return {"", *(row[0] for row in rows)}, {"", *map("".join, rows)}

    def is_data(self, line: str) -> bool:
        """Of a packed row. The first cell settles nearly every one."""
        firsts, rows = self.not_data
        if _squeezed(line[: (line.find(PACKING) + 1 or len(line) + 1) - 1]) not in firsts:
            return True
        return _squeezed("".join(line.split(PACKING)[: len(self.names)])) not in rows


def sniff(head: bytes, complete: bool, options: ReadOptions, source: str) -> Layout | None:
    """The layout of a file that starts with `head`, or None if it is blank."""
    text, encoding = decode(head, options.encoding, source)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 8:
        raise ValueError(f"{source} is not a text file; see --format for what can be read")
    if special := re.match(r'\s*"?(!Series_|#1\.[23]"?\s)', text):
        kind = "GEO series matrix" if special[1][0] == "!" else "GCT file"
        raise ValueError(f"{source} is a {kind}, with a column for each sample; pass --transpose")
    return layout_of(text, encoding, complete, options, source)


def layout_of(
    text: str, encoding: str, complete: bool, options: ReadOptions, source: str
) -> Layout | None:
    if not complete:
        megabytes, text = len(text) >> 20, text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise ValueError(
                f"the first line of {source} is over {megabytes} MB long, and the limit is "
                f"{MAX_PACKED_COLUMNS:,} columns; keep fewer"
            )
    text = text.replace("\0", "")  # Python 3.10's csv module stops at a NUL.
    first = text[: text.find("\n")].partition("\r")[0]
    check_width(1 + max(map(first.count, SEPARATORS)), MAX_PACKED_COLUMNS)
    # Apostrophes are quotes, as Weka writes them, only if they and `"` stand nowhere else.
    in_apostrophes = "'" in text and not re.search("['\"]", _IN_APOSTROPHES.sub("", text))
    text = _requoted(text) if in_apostrophes else text
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = options.separator or (declared[1] if declared else _guess_separator(text, options))
    if separator == " " and len(set(map(len, _rows(text, " ")))) > 1:
        separator = ALIGNED
    rows = _rows(text, separator)
    if not rows:
        return None
    header, notes = find_header(rows, options, source), []
    if header is None:
        names = numbered(usual_width(rows)[0])
    else:
        names, trailing = fit_to_data(rows[header], rows[header + 1 :], options)
        notes = skipped_note(rows[:header], source)
        notes += [f"{source}: ignored the separator at the end of each row"] * trailing
    if encoding == "cp1252" and not options.encoding:
        notes.append(f"{source} is not UTF-8, so it was read as Windows-1252 (see --encoding)")
    if in_apostrophes:
        notes.append(f"{source}: read apostrophes around a cell as quotes")
    broken_lines = any("\n" in line or "\r" in line for line in map("".join, rows))
    if broken_lines or options.multiline or "\0".encode(encoding) != b"\0":
        check_quotes(text, separator[0], complete, source)
        broken_lines = True  # Spark can't find the line ends of UTF-16 without decoding it.
    return Layout(
        encoding=encoding,
        separator=separator,
        names=tuple(names),
        has_header=header is not None,
        preamble=() if header is None else tuple(map(tuple, rows[: header + 1])),
        multiline=broken_lines,
        notes=tuple(notes),
        in_apostrophes=in_apostrophes,
    )


def _requoted(text: str) -> str:
    """With the cells that stand between apostrophes quoted as in RFC 4180."""

    def quoted(match: re.Match[str]) -> str:
        inside = re.sub(r"\\(['\\])|'(')", r"\1\2", match[2])
        return match[1] + '"' + inside.replace('"', '""') + '"'

    return _IN_APOSTROPHES.sub(quoted, text)


def split_rows(text: str, separator: str) -> Iterator[list[str]]:
    """The rows that are not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines = _lines(text)
    if separator == ALIGNED:
        lines = (line.replace("\t", " ").strip() for line in lines)
    padded = separator == ALIGNED or f'{separator} "' in text
    reader = csv.reader(lines, delimiter=separator[0], skipinitialspace=padded)
    return (row for row in reader if any(map(str.strip, row)))


def data_rows(blocks: Iterable[str], layout: Layout, source: str) -> Iterator[str]:
    """The rows of text that ends with a line, each with its cells joined by `PACKING`."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
    separator, width = layout.separator[0], len(layout.names)
    lines = (line for block in blocks for line in _lines(_cleaned(block, layout, source)))
    is_aligned = layout.separator == ALIGNED
    for line in lines:
        line = f"{line.replace(chr(9), ' ').strip()}\n" if is_aligned else line
        if is_aligned or '"' in line:
            is_padded = is_aligned or f'{separator} "' in line
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=is_padded))
            if cells and cells[-1].endswith(("\n", "\r")):
                cells = _across_lines(line, lines, separator, source)
            row = PACKING.join(cells)
        else:
            row = line.rstrip("\r\n").replace(separator, PACKING)
        if layout.is_data(row) and not row.isspace():
            if row.count(PACKING) != width - 1:
                raise ValueError(
                    f"{source} has a row without {width} cells split by {separator!r}: "
                    f"{shorten(line.strip(), 80)!r}\n"
                    "Mend the row, quote cells that hold the separator, or pass --separator."
                )
            yield row


def _cleaned(block: str, layout: Layout, source: str) -> str:
    if PACKING in block:
        raise ValueError(f"{source} has the control character 0x1f; remove it")
    block = block.replace("\0", "").replace("\x1a", "")
    return _requoted(block) if layout.in_apostrophes else block


def _across_lines(first: str, rest: Iterator[str], separator: str, source: str) -> list[str]:
    """Strictly, as one stray quote would swallow the rows after it."""
    lines = chain([first], rest)
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise OpenQuote(
            f"{source} has a quote that is not closed at the end of its cell, in the row "
            f"{shorten(first.strip(), 80)!r}"
        ) from None


def _lines(text: str) -> Iterator[str]:
    """With their ends. A block at a time, as StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _rows(text: str, separator: str) -> list[list[str]]:
    """A sample from the top."""
    rows, cells = [], 0
    for row in islice(split_rows(text, separator), _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row)
        if cells > _SAMPLE_CELLS and len(rows) > 3:
            break
    return rows


def _guess_separator(text: str, options: ReadOptions) -> str:
    def evidence(separator: str) -> tuple[int, float]:
        rows = _rows(text, separator)
        width, count = usual_width(rows)
        match = (
            None if options.no_header or options.transpose else named_row(rows, options.expected)
        )
        return match[1] if match else 0, count / len(rows) if width > 1 else 0

    present = [separator for separator in SEPARATORS if separator in text]
    best = max(present, key=evidence) if len(present) > 1 else (present or [","])[0]
    # Spaces are common inside cells, so they count only where nothing else splits the rows.
    if usual_width(_rows(text, best))[0] == 1 and evidence(ALIGNED) > evidence(best):
        return ALIGNED
    return best


def check_quotes(text: str, separator: str, complete: bool, source: str) -> None:
    """Where cells may span lines, one stray quote would swallow the rows after it."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for _ in reader:
            start = reader.line_num + 1
    except csv.Error:
        if complete or lines.read(1):
            raise ValueError(
                f"{source} has a quote on line {start} that is not closed at the end of its cell"
            ) from None
