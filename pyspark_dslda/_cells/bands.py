"""Bands, such as `<1`, `$25,000-$49,999` and `10 years or more`, as numbers in their order."""

import re
from collections.abc import Collection
from itertools import pairwise
from math import nan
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
_DAYS |= {"minute": 1 / 1440}
_SHORT = {"min": "minute", "hr": "hour", "wk": "week", "mo": "month", "yr": "year"}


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

    @property
    def is_time(self) -> bool:
        return self.unit in _DAYS

    def as_time(self, unit: str) -> "Band":
        low, high = (end * _DAYS[self.unit] / _DAYS[unit] for end in (self.low, self.high))
        return Band(self.sign, low, high, unit)


def bands_of(words: Collection[str]) -> dict[str, Band]:
    """Empty unless each is a band or a number of its own, in one unit. Mixed times become days."""
    bands = {word: band for word in words if (band := band_of(word))}
    if len(bands) < len(words):
        return {}
    if len({band.unit for band in bands.values()}) > 1:
        if not all(band.is_time for band in bands.values()):
            return {}
        bands = {word: band.as_time("day") for word, band in bands.items()}
    distinct = {*bands.values()}
    return bands if len({band.value for band in distinct}) == len(distinct) else {}


def adjoin(bands: Collection[Band]) -> bool:
    """Whether they are ranges of which none overlap, and most start where another ends."""
    steps = [b.low - a.high for a, b in pairwise(sorted({*bands}))]
    are_ranges = 2 * sum(band.low < band.high for band in bands) > len(bands)
    are_apart = min(steps, default=-1) >= 0
    return are_ranges and are_apart and 2 * sum(step <= 1 for step in steps) >= len(steps)


def value_beside(word: str, known: Collection[str]) -> float:
    """That of a band on the scale of the `known` ones, or else NaN."""
    band, unit = band_of(word), next((each.unit for each in bands_of(known).values()), None)
    if not band or ("/" in word and "/" not in "".join(known)):  # 1/2 may be a fraction.
        return nan
    if band.is_time and unit in _DAYS:
        band = band.as_time(unit)
    return band.value if band.unit == unit else nan


def band_of(word: str) -> Band | None:
    text = key(word)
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
    unit = unit.rstrip("s")
    return Band(sign, low, high, _SHORT.get(unit, unit)) if low <= high else None
