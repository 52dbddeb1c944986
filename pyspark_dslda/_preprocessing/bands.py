"""Bands, such as `<1`, `$25,000-$49,999` and `10 years or more`, as numbers in their order."""

import re
from collections.abc import Collection
from typing import NamedTuple

from pyspark_dslda._cells.text import key

_SIGNS = {
    "<": r"(?:under|below|less than|fewer than) (.*)",
    "≤": r"(?:up to|at most) (.*)|(.*) (?:or|and) (?:less|fewer|under|below|younger)",
    ">": r"(?:over|above|more than|greater than) (.*)",
    "≥": r"at least (.*)|(.*)(?:\+| (?:or|and) (?:more|over|above|older|up))|(.*\d) ?\+( ?\D+)",
}
_THOUSANDS = r"[1-9]\d{0,2}(?:,\d{3}){1,3}"
_NUMBER = rf"[$€£¥]?(-?(?:{_THOUSANDS}|\d{{1,9}}(?:\.\d{{1,9}})?))(k\b)?"
_BAND = re.compile(
    rf"([<>≤≥]=?)? ?{_NUMBER}(?:%? ?(?:[-–/]|to) ?{_NUMBER})? ?([^\W\d]+|[%$€£¥])? ?"
)
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}


class Band(NamedTuple):
    sign: str  # of an open one
    low: float
    high: float
    unit: str

    @property
    def value(self) -> float:
        if self.sign.startswith(("<", "≤")):
            return self.low / 2 if self.low > 0 else self.low - 1
        return (self.low + self.high) / 2 + min(1.0, abs(self.low) or 1.0) * (self.sign == ">")


def bands_of(words: Collection[str]) -> dict[str, Band]:
    """Empty unless each is a band or a number of its own, in one unit. Mixed times become days."""
    bands = {word: band for word in words if (band := _band(key(word)))}
    if len(bands) < len(words):
        return {}
    if len(units := {band.unit for band in bands.values()}) > 1:
        if not units <= _DAYS.keys():
            return {}
        for word, (sign, low, high, unit) in bands.items():
            bands[word] = Band(sign, low * _DAYS[unit], high * _DAYS[unit], "days")
    distinct = {*bands.values()}
    return bands if len({band.value for band in distinct}) == len(distinct) else {}


def _band(text: str) -> Band | None:
    for sign, pattern in _SIGNS.items():
        if match := re.fullmatch(pattern, text):
            text = sign + "".join(match.groups(""))
    if not (match := _BAND.fullmatch(text)):
        return None
    sign, first, first_k, last, last_k, unit = match.groups("")
    low = float(first.replace(",", "")) * (1000 if first_k else 1)
    high = float(last.replace(",", "")) * (1000 if last_k else 1) if last else low
    if last_k and not first_k and 1000 * low < high:  # 10-20k
        low *= 1000
    return Band(sign, low, high, unit.rstrip("s")) if low <= high else None
