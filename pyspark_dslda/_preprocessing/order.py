"""Categories that are fitted as their levels' ranks, so that a model can be monotone in them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from string import ascii_lowercase

import numpy as np

from pyspark_dslda._cells.bands import bands_of
from pyspark_dslda._cells.encoding import Feature
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import finder, in_order, key, looks_numeric
from pyspark_dslda._messages import Message
from pyspark_dslda._settings.small_counts import MIN_ROWS

_NO_AND_YES = ({"no", "yes"}, {"n", "y"}, {"false", "true"})
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)?.*", re.DOTALL)


def as_ordered(
    feature: Feature, rows: Mapping[str, int], given: Sequence[str] | None, notes: list[str]
) -> Feature:
    """`rows` are those of every level, and `given` is the order of the column's type, if any."""
    levels = in_order([*rows])
    levels = (
        sorted(levels, key=finder(given)) if given else _in_evident_order(feature.column, levels)
    )
    if not (kept := [level for level in levels if rows[level] >= MIN_ROWS]):
        return feature
    shares = np.array([rows[level] for level in kept]) / sum(map(rows.__getitem__, kept))
    mean = float(shares @ np.arange(len(kept)))
    text = "column {name!r}: its levels rise in the order {levels}"
    notes.append(Message(text, "order", name=feature.column, levels=listing(kept)))
    return replace(
        feature,
        levels=kept,
        is_ordered=True,
        has_rare_levels=len(kept) < len(levels),
        mean=mean,
        spread=float(shares @ (np.arange(len(kept)) - mean) ** 2) ** 0.5,
    )


def sort_by_meaning(levels: Sequence[str]) -> bool:
    """Whether their usual order is more than the alphabet's."""
    return all(map(looks_numeric, levels)) or {*map(key, levels)} in _NO_AND_YES


def _in_evident_order(column: str, levels: list[str]) -> list[str]:
    """Numbers and bands; no and yes; grades such as A, B1 and B2; or numbered words: stage 2."""
    bands = bands_of([level for level in levels if key(level) != "none"])
    if bands and "/" not in "".join(levels):  # 1/2 may be a fraction.
        return sorted(levels, key=lambda level: bands[level].value if level in bands else -np.inf)
    if sort_by_meaning(levels):
        return levels
    parts = {level: _NUMBERED.findall(key(level))[0] for level in levels}
    ranks = {level: (word, float(number or 0)) for level, (word, number) in parts.items()}
    words = {word for word, _ in ranks.values()}
    is_run = len(words) > 2 and "".join(sorted(words)) in ascii_lowercase
    are_grades = (is_run or min(words) == "a") and all(len(word) == 1 for word in words)
    if len({*ranks.values()}) < len(levels) or not (are_grades or len(words) == 1):
        raise ValueError(
            f"column {column!r} cannot be monotone, as {listing(levels, 3)} have no evident order; "
            "number them, as in '1 low' and '2 high', or use an ordered pandas Categorical"
        )
    return sorted(levels, key=ranks.__getitem__)
