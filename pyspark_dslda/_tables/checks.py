"""Refuses what the survey shows to be misread, and settles the decimal mark."""

from collections.abc import Sequence
from urllib.parse import unquote

from pyspark_dslda._tables.cells import tidy
from pyspark_dslda._tables.files.storage import base_name
from pyspark_dslda._tables.survey import MARKS, Content, Survey
from pyspark_dslda._tables.table import ReadOptions, Table, listing, shorten


def check_rows(table: Table, found: Survey, options: ReadOptions) -> None:
    if found.broken:
        source, text = base_name(unquote(found.broken[0])), shorten(found.broken[1].strip(), 80)
        if table.format == "json":
            raise ValueError(f"{source} has a line that is not a JSON object: {text!r}")
        raise ValueError(
            f"{source} has a row without {len(table.names)} cells split by {table.separator!r}: "
            f"{text!r}\nMend the row, quote cells that hold the separator, or pass --separator."
        )
    if not found.rows:
        raise ValueError("the input has no rows")
    if found.garbled and table.format == "csv" and not options.encoding:
        raise ValueError(
            f"the cell {shorten(found.garbled)!r} is not valid UTF-8; "
            "name the file's encoding, as in --encoding cp1252"
        )


def check_totals(found: Survey, notes: list[str] | None = None) -> None:
    """A word that starts one row of a file is a totals row; in more rows it is a category.

    Given `notes`, such a row is only noted: its prediction spoils no other.
    """
    if found.totals and max(found.totals.values()) == 1:
        source = base_name(unquote(min(found.totals)))
        message = f"{source} has a row of totals or averages, which is not a case"
        if notes is None:
            raise ValueError(f"{message}; remove it")
        notes.append(f"{message}; ignore its prediction")


def decimal_mark(
    table: Table, found: Survey, columns: Sequence[int], fallback: str | None = None
) -> str | None:
    """The mark under which most cells are numbers; `fallback` where the cells do not tell."""
    numeric = {
        index: content
        for index in columns
        if (content := found.columns.get(index))
        and 2 * max(reading.numbers for reading in content.readings.values()) > content.present
    }
    point, comma = (sum(p.readings[mark].numbers for p in numeric.values()) for mark in MARKS)
    if point != comma:
        return "." if point > comma else ","
    if fallback:
        return fallback
    for index, content in numeric.items():
        # Programs that write 1.234 for a thousand separate their cells by semicolons or tabs.
        if content.ambiguous and ("," in content.ambiguous or table.separator in (";", "\t")):
            raise ValueError(
                f"{content.ambiguous!r} in column {tidy(table.names[index])!r} may have decimals "
                "or thousands; pass --decimal point or --decimal comma"
            )
    return None


def check_numbers(name: str, content: Content, decimal: str, training: bool) -> None:
    """Refuse a numeric column that holds anything but numbers and missing values."""
    reading = content.readings[decimal]
    if reading.numbers == content.present:
        return
    if not content.spellings:
        mark = "point" if decimal == "." else "comma"
        raise ValueError(
            f"column {name!r} holds {reading.misfit!r}, but numbers are being read with a decimal "
            f"{mark}; write them all one way, or pass --decimal"
        )
    words = [word.strip() for word, _ in content.spellings.most_common()]
    others = ", or pass --categorical or --drop for the column" if training else ""
    raise ValueError(
        f"column {name!r} should hold numbers, but {content.present - reading.numbers:,} of its "
        f"{content.present:,} values do not: {listing(words, 3)}\n"
        f"Mend them, or pass --missing={shorten(words[0])!r} if that means no value{others}."
    )
