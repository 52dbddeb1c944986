"""Works out how a delimited file is written from its first bytes."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice

from pyspark_dslda._cells.names import shorten
from pyspark_dslda._tables.files.header import (
    find_header,
    fit_to_data,
    named_row,
    numbered,
    skipped_note,
    usual_width,
)
from pyspark_dslda._tables.table import MAX_PACKED_COLUMNS, PACKING, ReadOptions, check_width

# A comma comes last because it wins no tie: `1,5;2,5` splits evenly on either character.
SEPARATORS = ("\t", ";", "|", ",")

ALIGNED = " +"  # in place of a separator: runs of spaces

#: What does not count where a row is compared with a title or a header.
IGNORED = '[\\s"\ufeff\x00\x1a]'
_squeezed = partial(re.compile(IGNORED, re.ASCII).sub, "")

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 100_000
_IN_APOSTROPHES = re.compile(r"(?<![^\t;|,\r\n])( *)'((?:[^'\\\r\n]|\\.|'')*)'(?![^\t;|,\r\n])")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    names: tuple[str, ...]
    has_header: bool
    #: The rows that are not data: any title, then the header.
    preamble: tuple[tuple[str, ...], ...]
    multiline: bool
    padded_quotes: bool
    notes: tuple[str, ...] = field(compare=False)
    #: What stands around a cell, and what stands before that character inside one.
    quote: str = '"'
    escape: str = '"'

    def is_guess(self, options: ReadOptions) -> bool:
        """Whether a later byte may show the encoding to be wrong."""
        return not options.encoding and not self.encoding.startswith(("utf-16", "utf-32"))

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


def decode(head: bytes, encoding: str | None, source: str) -> tuple[str, str]:
    """The text, and the name of its encoding. `head` may end inside a character."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    chosen = marked or (codecs.lookup(encoding).name if encoding else _guess_encoding(head, source))
    try:
        text = codecs.getincrementaldecoder(chosen)().decode(head)
    except UnicodeError:
        raise ValueError(
            f"{source} is not {chosen} text; name its encoding with --encoding"
        ) from None
    return text.lstrip("\ufeff"), chosen


def _guess_encoding(head: bytes, source: str) -> str:
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > len(head[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head[:2000])) > 8:
        raise ValueError(f"{source} is not a text file; see --format for what can be read")
    if head.isascii():
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    invalid = re.findall("[\udc80-\udcff]", text)
    if not invalid:
        return "utf-8"
    # Western text has lone accents. Runs of them, or UTF-8 beside them, mean something else.
    if re.search("[\x80-\ud7ff\ue000-\U0010ffff]|[\udc80-\udcff]{4}", text):
        line = text.count("\n", 0, text.index(invalid[0])) + 1
        raise ValueError(
            f"{source} is neither UTF-8 (see line {line}) nor clearly Windows-1252; "
            "save it as UTF-8, or name its encoding with --encoding"
        )
    return "cp1252"


def sniff(head: bytes, complete: bool, options: ReadOptions, source: str) -> Layout | None:
    """The layout of a file that starts with `head`, or None if it is blank."""
    text, encoding = decode(head, options.encoding, source)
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
    quote, escape = _quoting(text)
    text = requoted(text) if quote == "'" else text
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
    if quote == "'":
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
        padded_quotes=f'{separator} "' in text,
        notes=tuple(notes),
        quote=quote,
        escape=escape,
    )


def _quoting(text: str) -> tuple[str, str]:
    """Apostrophes are quotes, as Weka writes them, only if they and `"` stand nowhere else."""
    if "'" not in text or re.search("['\"]", _IN_APOSTROPHES.sub("", text)):
        return '"', '"'
    insides = (match[2].replace("\\'", "") for match in _IN_APOSTROPHES.finditer(text))
    return "'", "'" if any("''" in inside for inside in insides) else "\\"


def requoted(text: str) -> str:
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


def packed_rows(text: str, separator: str) -> Iterator[str]:
    """`split_rows`, each joined by `PACKING`. Text without quotes need not be split for that."""
    if separator == ALIGNED or '"' in text:
        return map(PACKING.join, split_rows(text, separator))
    lines = (line.rstrip("\r\n").replace(separator, PACKING) for line in _lines(text))
    return (line for line in lines if not line.isspace() and line)


def _lines(text: str) -> Iterator[str]:
    """With their ends. A block at a time, as StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def broken_row(source: str, width: int, separator: str | None, text: str) -> ValueError:
    return ValueError(
        f"{source} has a row without {width} cells split by {(separator or ' ')[0]!r}: "
        f"{shorten(text.strip(), 80)!r}\n"
        "Mend the row, quote cells that hold the separator, or pass --separator."
    )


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
