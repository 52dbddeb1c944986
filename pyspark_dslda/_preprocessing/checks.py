"""Refuses what the profile shows to be misread, and settles the decimal mark."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark_dslda._cells.dates import EXAMPLES
from pyspark_dslda._cells.names import listing, shorten
from pyspark_dslda._cells.text import tidy
from pyspark_dslda._io.storage import base_name
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message, by_interface, joined, option
from pyspark_dslda._preprocessing.profile import MARKS, Content, Profile

_MAX_NAMED, _MAX_MENDED_WORDS = 30, 5
_LIMIT, _BELOW = re.compile(r"([<>≤≥])=? ?(\d*[.,]?\d+)"), "<≤"
_UNDETECTED = ("<lod", "<loq", "<lloq", "<dl", "bdl", "blq")


def check_totals(found: Profile, notes: list[str] | None = None) -> None:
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
    table: Table, found: Profile, columns: Sequence[int], fallback: str | None = None
) -> str | None:
    """The mark under which most cells are numbers; `fallback` where the cells do not tell."""
    numeric = {
        index: content
        for index in columns
        if (content := found.columns.get(index)) and 2 * content.most_numbers > content.present
    }
    others = [each for each in found.columns.values() if 2 * each.most_numbers > each.present]
    for contents in (numeric.values(), others):
        point, comma = (sum(each.numbers[mark] for each in contents) for mark in MARKS)
        if point != comma:
            return "." if point > comma else ","
    if fallback:
        return fallback
    for index, content in numeric.items():
        # Programs that write 1.234 for a thousand mostly separate their cells by semicolons.
        if content.ambiguous and ("," in content.ambiguous or table.separator == ";"):
            text = "{cell!r} in column {name!r} may have decimals or thousands; {how}"
            how = by_interface(
                "convert the column to numbers", flags="pass --decimal point or --decimal comma"
            )
            name = tidy(table.names[index])
            raise ValueError(Message(text, cell=content.ambiguous, name=name, how=how))
    if table.separator == "\t" and (
        cell := next((c.ambiguous for c in numeric.values() if c.ambiguous), None)
    ):
        table.notes.append(f"read the point in {cell!r} as a decimal point (see --decimal)")
    return None


@dataclass(frozen=True)
class Fault:
    """Why a column can't be used, and the flags that would mend it."""

    column: str
    what: str
    flags: tuple[str, ...] = ()


def number_fault(
    name: str, content: Content, decimal: str, dates: str | None = None
) -> Fault | None:
    """Of a column of numbers, or of `dates` in that order, that holds anything else."""
    if not (odd := content.present - content.numbers[decimal]):
        return None
    if not content.spellings:
        mark = "point" if decimal == "." else "comma"
        text = (
            "holds {cell!r}, but numbers are being read with a decimal {mark} (write them all one "
            "way{flag})"
        )
        flag = by_interface(flags=", or pass --decimal")
        return Fault(name, Message(text, cell=content.misfits.get(decimal), mark=mark, flag=flag))
    words = [
        word.strip() for word in sorted(content.spellings, key=lambda w: -content.spellings[w])
    ]
    words = list(dict.fromkeys(words))
    flags = (_mending_flag(word, 2 * odd > content.present) for word in words)
    censored = any(map(is_censored, words))
    kind = f"dates such as {EXAMPLES[dates]}" if dates else "numbers"
    limits = " (beyond a detection limit, and so not missing)" * censored
    return Fault(
        name,
        f"should hold {kind}, but {odd:,} of its "
        f"{content.present:,} values do not: {listing(words, 3)}{limits}",
        tuple(filter(None, flags)) if len(words) <= _MAX_MENDED_WORDS and not dates else (),
    )


def is_censored(word: str) -> bool:
    """Whether it says that a measurement was beyond a detection limit."""
    return bool(_LIMIT.fullmatch(word)) or word.lower() in _UNDETECTED


def _mending_flag(word: str, are_most: bool) -> str:
    """Words that `are_most` of a column are not offered as missing, which would blank it."""
    if limit := _LIMIT.fullmatch(word):
        value = float(limit[2].replace(",", "."))
        return f"--replace={shlex.quote(f'{word}={value / 2 if limit[1] in _BELOW else value:g}')}"
    if word.lower() in _UNDETECTED:
        return f"--replace={shlex.quote(f'{word}=0')}"
    if amount := re.match(r"(\d+(\.\d+)?) ?[^\W\d]+$", word):
        return f"--replace={shlex.quote(f'{word}={amount[1]}')}"
    return "" if are_most else f"--missing={shlex.quote(shorten(word))}"


def refuse_faults(faults: Sequence[Fault | None], training: bool) -> None:
    """Name all the columns at once, so that one more run is enough."""
    if not (found := [fault for fault in faults if fault]):
        return
    shown = found[:_MAX_NAMED]
    parts: list[str] = [Message("{name!r} {what}", name=f.column, what=f.what) for f in shown]
    flags = " ".join([*dict.fromkeys(flag for fault in found for flag in fault.flags)][:_MAX_NAMED])
    text = "column {faults}" + "; and {more:,} more" * (len(found) > _MAX_NAMED) + "\nMend them"
    text += "{flags}" * bool(flags) + ", or pass {drop} (or {@categoricalCols})" * training
    raise ValueError(
        Message(
            text + ".",
            faults=joined("; column ", parts),
            more=len(found) - _MAX_NAMED,
            flags=by_interface(flags=f", or pass {flags} if that is what they mean"),
            drop=option("dropCols", [fault.column for fault in shown]),
        )
    )
