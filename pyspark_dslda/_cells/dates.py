"""Dates in their common spellings, as days. A time of day after one is passed over."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

#: By each order of the year, month and day. That of ISO 8601 is read in any column.
EXAMPLES = {"iso": "2024-01-31", "ymd": "2024/1/31", "ym": "2024-01", "my": "Jan-2024"}
EXAMPLES |= {"dmy": "31/1/2024", "mdy": "1/31/2024"}
#: Spellings with no marks, where each field is known by its places.
PACKED = {"yyyymmdd": "20240131", "ddmmmyyyy": "31JAN2024"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
PIVOT = 50  # A year of two digits is in 1950 to 2049, as in a spreadsheet.

_MARK = "(?:[,.] |[-/. ])"
_FIELDS = {"y": r"\d{4}|\d\d", "m": r"\d\d?|[a-z]{3,9}", "d": r"\d\d?"}
_ISO = re.compile(r"(?P<y>\d{4})-(?P<m>\d\d)-(?P<d>\d\d)", re.ASCII)
_PATTERNS = {"iso": _ISO} | {
    order: re.compile(
        r"(?=\d{4})" * (order[0] == "y") + _MARK.join(f"(?P<{f}>{_FIELDS[f]})" for f in order),
        re.ASCII,
    )
    for order in [*EXAMPLES][1:]
}
_PATTERNS["yyyymmdd"] = re.compile(
    r"(?P<y>(19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(\.0|t\d.*)?", re.ASCII
)
_PATTERNS["ddmmmyyyy"] = re.compile(r"(?P<d>\d\d)(?P<m>[a-z]{3})(?P<y>\d{4})(:.*)?", re.ASCII)
EXAMPLES |= PACKED
_MONTH = rf"(?i:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = r"(19|20)\d\d"
_DAYS = (
    r"\d{1,4}(?P<mark>[-/]|\. ?)\d{1,2}(?P=mark)\d{1,4}",
    rf"\d{{1,2}}([ -][^\W\d]{{3,9}}[ -]|(st|nd|rd|th|\.)?[ /]?{_MONTH},?[ /]?)\d{{2,4}}",
    rf"([^\W\d]+,? )?{_MONTH}[ /-]?(\d{{1,2}}\w{{0,2}},?[ /-])?\d{{2,4}}",
    rf"([^\W\d]+,? )?\d{{1,4}}[ /-]{_MONTH}([ /-]\d{{1,4}})?",
    rf"{_YEAR}[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_YEAR}(\d{{4}}T\d+Z?|[ -]?(W\d\d|Q[1-4])|[年년] ?\d\d?[月월].*)",
)
_TIME = r"\d{1,2}((:[0-5]\d){1,2}(\.\d+)?( ?(?i:[ap]m))?| ?(?i:[ap]m)|h[0-5]\d)"
#: It takes in more spellings than `days` reads, and times of day.
DATE_OR_TIME = re.compile(rf"({'|'.join(_DAYS)})(,?[ T:].*)?|{_TIME}")


def days(cells: pa.Array, order: str) -> np.ndarray:
    """Of trimmed cells: each one's `date.toordinal`, or NaN if it is no date."""
    bare = pc.replace_substring_regex(cells, r"^(\d{4}-\d\d-\d\d)T.*|,? \d\d?:\d\d.*", r"\1")
    coded = pc.ascii_lower(bare).dictionary_encode()
    known = np.array([_day(text, order) for text in coded.dictionary.to_pylist()], float)
    return known[coded.indices.to_numpy()]


def _day(text: str, order: str) -> float:
    if match := _ISO.fullmatch(text) or _PATTERNS[order].fullmatch(text):
        year, month, day = match["y"], match["m"], match.groupdict().get("d", 1)
        century = 0 if len(year) == 4 else 2000 if int(year) < PIVOT else 1900
        with suppress(ValueError):
            number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
            return date(century + int(year), number, int(day)).toordinal()
    return np.nan


def months(cells: pa.Array, order: str) -> np.ndarray:
    """Of trimmed cells: each date's month, as 2024-01, and any other cell as it is."""
    names = cells.to_numpy(zero_copy_only=False).copy()
    is_date = ~np.isnan(own := days(cells, order))
    found = np.datetime64("0000-12-31") + own[is_date].astype(int)
    names[is_date] = np.datetime_as_string(found, "M")
    return names


def are_packed(numbers: Sequence[float]) -> bool:
    """Whether they all spell dates, as 20240131 does."""
    return not any(np.isnan(_day(f"{number:.15g}", "yyyymmdd")) for number in numbers)


def orders_of(texts: Sequence[str]) -> list[str]:
    """Those in which all the texts are dates. With more than one, the dates are in doubt."""
    cells = pa.array(texts, pa.string())
    fits = [order for order in EXAMPLES if not np.isnan(days(cells[:1], order)).any()]
    found = {o: own for o in fits if not np.isnan(own := days(cells, o)).any()}
    if "iso" in found:
        return ["iso"]
    if {*found} == {"dmy", "mdy"} and all(re.match(r"\d+\.", text) for text in texts):
        return ["dmy"]  # Nobody writes points with the month first.
    # A month is often written as its first day.
    firsts = [
        o for o, own in found.items() if all(date.fromordinal(int(t)).day == 1 for t in {*own})
    ]
    return firsts[:1] or [*found]
