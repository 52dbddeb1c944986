"""Works out how a delimited file is written from its first bytes, and reads its rows so."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.names import shorten
from pyspark_dslda._io.formats import header
from pyspark_dslda._io.formats.packed import ROW
from pyspark_dslda._io.formats.splitting import (
    ALIGNED,
    IN_APOSTROPHES,
    OpenQuote,
    requoted,
    split_rows,
    squeezed,
)
from pyspark_dslda._io.formats.text import decode
from pyspark_dslda._io.table import MAX_PACKED_COLUMNS, ReadOptions, check_width

# A comma comes last because it wins no tie: `1,5;2,5` splits evenly on either character.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 100_000


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    names: tuple[str, ...]
    #: The rows that are not data, `squeezed`: any title, then the header. Empty with no header.
    preamble: tuple[str, ...]
    #: Whether a row may span lines, so that the file must not be split.
    multiline: bool
    #: Whether cells stand between apostrophes, in place of quotes.
    in_apostrophes: bool
    notes: list[str] = field(compare=False)

    def rows(self, blocks: Iterable[str], source: str) -> Iterator[pa.ListArray]:
        """The rows of data, of text in blocks that end with a line."""
        blocks = map(requoted, blocks) if self.in_apostrophes else blocks
        mark = self.separator[0]
        for rows in split_rows(blocks, self.separator, source, self.preamble):
            for odd in rows.filter(pc.not_equal(rows.value_lengths(), len(self.names))):
                raise ValueError(
                    f"{source} has a row without {len(self.names)} cells split by {mark!r}: "
                    f"{shorten(mark.join(odd.as_py()), 80)!r}\n"
                    "Mend the row, quote cells that hold the separator, or pass --separator."
                )
            yield rows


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
    text = text + "\n" if complete else text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    if not text:
        raise ValueError(f"the first line of {source} is too long; keep fewer columns")
    first = text[: text.find("\n")].partition("\r")[0]
    check_width(1 + max(map(first.count, _SEPARATORS)), MAX_PACKED_COLUMNS)
    # Apostrophes are quotes, as Weka writes them, only if they and `"` stand nowhere else.
    in_apostrophes = "'" in text and not re.search("['\"]", IN_APOSTROPHES.sub("", text))
    text = requoted(text) if in_apostrophes else text
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    separator = options.separator or (declared[1] if declared else _guess(text, options, source))
    if separator == " " and len(set(map(len, _sample(text, " ", source)))) > 1:
        separator = ALIGNED
    if not (rows := _sample(text, separator, source, complete)):
        return None
    names, start, notes = header.names_in(rows, options, source)
    if encoding == "cp1252" and not options.encoding:
        notes.append(f"{source} is not UTF-8, so it was read as Windows-1252 (see --encoding)")
    if in_apostrophes:
        notes.append(f"{source}: read apostrophes around a cell as quotes")
    is_broken = any(re.search("[\r\n]", "".join(row)) for row in rows)
    # Spark can't find the line ends of UTF-16 without decoding it.
    multiline = is_broken or options.multiline or "\0".encode(encoding) != b"\0"
    preamble = tuple(squeezed(pa.array(rows[:start], ROW)).to_pylist())
    return Layout(encoding, separator, tuple(names), preamble, multiline, in_apostrophes, notes)


def _sample(text: str, separator: str, source: str, complete: bool = False) -> list[list[str]]:
    """The first rows. Unless the text is `complete`, it may end inside a cell."""
    rows = next(blocks := split_rows([text], separator, source))
    if complete or not len(rows):
        next(blocks, None)
    cells = rows.offsets.to_numpy()[:_SAMPLE_ROWS]
    return rows[: max(4, cells.searchsorted(_SAMPLE_CELLS))].to_pylist()


def _guess(text: str, options: ReadOptions, source: str) -> str:
    """The separator."""
    expected = () if options.no_header or options.transpose else options.expected

    def evidence(separator: str) -> tuple[int, float]:
        """The expected names in one row, and the share of the rows that split alike."""
        with suppress(OpenQuote):
            width, count = header.usual_width(rows := _sample(text, separator, source))
            return header.named_row(rows, expected)[1], count / len(rows) if width > 1 else 0
        return 0, 0

    present = [mark for mark in _SEPARATORS if mark in text] or [","]
    best = max(present, key=evidence) if present[1:] else present[0]
    # Spaces are common inside cells, so they count only where nothing else splits the rows.
    is_unsplit = header.usual_width(_sample(text, best, source))[0] == 1
    return ALIGNED if is_unsplit and evidence(ALIGNED) > evidence(best) else best
