"""Works out how a delimited file is written from its first bytes."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from pyspark_dslda._tables.files.header import filled, find_header, named_row, numbered
from pyspark_dslda._tables.table import ReadOptions, check_width

# A comma comes last because it wins no tie: `1,5;2,5` splits evenly on either character.
SEPARATORS = ("\t", ";", "|", ",")

_SAMPLE_ROWS = 200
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
    if not complete:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise ValueError(f"the first line of {source} is over {len(head) >> 20} MB long")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    text = text.replace("\0", "")  # Python 3.10's csv module stops at a NUL.
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = options.separator or (declared[1] if declared else _guess_separator(text, options))
    rows = _rows(text, separator)
    if not rows:
        return None
    check_width(max(map(len, rows)))
    header = find_header(rows, options, source)
    if header is None:
        names = numbered(_usual_width(rows)[0])
    else:
        names = _fit_to_data(rows[header], rows[header + 1 :])
    broken_lines = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    if broken_lines or options.multiline or "\0".encode(encoding) != b"\0":
        _check_quotes(text, separator, complete, source)
        broken_lines = True  # Spark can't find the line ends of UTF-16 without decoding it.
    return Layout(
        encoding=encoding,
        separator=separator,
        names=tuple(names),
        has_header=header is not None,
        preamble=() if header is None else tuple(map(tuple, rows[: header + 1])),
        multiline=broken_lines,
        padded_quotes=f'{separator} "' in text,
    )


def _rows(text: str, separator: str) -> list[list[str]]:
    padded = f'{separator} "' in text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=padded)
    return list(islice(filter(filled, reader), _SAMPLE_ROWS))


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))


def _guess_separator(text: str, options: ReadOptions) -> str:
    def evidence(separator: str) -> tuple[int, float]:
        rows = _rows(text, separator)
        width, count = _usual_width(rows)
        match = None if options.no_header else named_row(rows, options.expected)
        return match[1] if match else 0, count / len(rows) if width > 1 else 0

    present = [separator for separator in SEPARATORS if separator in text]
    return max(present, key=evidence, default=",")


def _fit_to_data(header: list[str], data: list[list[str]]) -> list[str]:
    """Allow for a separator at the end of the header alone, or of the data rows alone."""
    width = _usual_width(data)[0]
    if data and not any(filled(row[min(width, len(header)) :]) for row in [header, *data]):
        return (header + [""] * width)[:width]
    return header


def _check_quotes(text: str, separator: str, complete: bool, source: str) -> None:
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
