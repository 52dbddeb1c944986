"""Columns that a first profile misreads: amounts with a unit, bands, codes, and some categories."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, product, takewhile
from typing import Any

import numpy as np

from pyspark_dslda._cells.bands import adjoin, band_of, bands_of
from pyspark_dslda._cells.dates import DATE_OR_TIME
from pyspark_dslda._cells.encoding import MIN_GAP_ROWS
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import PADDING, key, looks_numeric, named_like_id, tidy
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.checks import is_censored
from pyspark_dslda._preprocessing.profile import TAIL, Content, Profile, profile

_MOST_BANDS = 30  # different values in a column of bands
_MOST_CODES = TAIL - 3  # at one end of a column
_MOST_PADDED = (
    100  # In a text file, more zero-padded values are as likely numbers of a fixed width.
)
_WILD = 10  # ranges of the other numbers, by which a wild one lies beyond them
_LONGEST_LEVEL = 200  # characters
_NINES = re.compile(r"-99|-?9{3,9}")
# $12, 12%, (12), 12-, <12, 12 kg: numbers to a reader, and no use as categories. Not 10.0.0.1.
_AMOUNT = re.compile(
    r"[-+(]?[$€£¥<>]? ?-?(?!(\d+\.){3}\d+$)\d[\d.,]*( ?[$€£¥%)-]| [^\W\d][\w/]{0,5})?"
)
_WITH_UNIT = re.compile(r"[+−-]?([$€£¥]) ?-?[\d.,]+|[+−-]?[\d.,][\d., ]*([$€£¥%])")


@dataclass
class Draft:
    """A table while its reading is being settled. Each step updates `found` and the `rules`."""

    table: Table
    found: Profile
    label: int
    rules: Rules
    decimal: str = "."

    def name(self, at: int) -> str:
        return tidy(self.table.names[at])

    def levels(self, at: int) -> dict[str, int]:
        content = self.found.columns.get(at, Content())
        return spell(content, self.rules.gap_test(self.name(at))) if content.spellings else {}

    def note(self, at: int, text: str, code: str = "", **fields: Any) -> None:
        note = Message("column {name!r}: " + text, code, name=self.name(at), **fields)
        self.table.notes.append(note)

    def amend(self, at: int, **rule: Any) -> None:
        self.rules = self.rules.amended(self.name(at), **rule)

    def again(
        self, columns: Collection[int], coded: Collection[int] = (), counts_tails: bool = False
    ) -> dict[int, Content]:
        """A new profile of these columns, if there are any."""
        if not columns:
            return {}
        label, how = self.label, (self.rules, self.decimal, counts_tails)
        found = profile(self.table, {*columns, label}, {*coded, label}, label, *how)
        return {at: found.columns[at] for at in columns}


def spell(content: Content, is_gap: Callable[[str], bool]) -> dict[str, int]:
    """The rows of each value, by its commonest spelling; but for those that mean no value."""
    counts, names, rows = Counter[str](), dict[str, str](), Counter[str]()
    for text, count in content.spellings.items():
        counts[tidy(text)] += count
    for text in sorted(counts, key=lambda text: (-counts[text], len(text), text)):
        if not is_gap(text):
            same = text if text in content.apart else key(text)
            rows[names.setdefault(same, text)] += counts[text]
    return rows


def are_amounts(levels: Collection[str]) -> bool:
    amounts = (_AMOUNT.fullmatch(text) and not DATE_OR_TIME.fullmatch(text) for text in levels)
    return len(levels) > 5 and _mostly(amounts)


def unit_of(texts: Iterable[str]) -> str | None:
    """The sign, such as `$`, that stands beside the number in every one."""
    signs = {m and (m[1] or m[2]) for m in map(_WITH_UNIT.fullmatch, texts)}
    return signs.pop() if len(signs) == 1 else None


def are_dates(levels: Collection[str]) -> bool:
    return _mostly(map(DATE_OR_TIME.fullmatch, levels))


def _mostly(tests: Iterable[object]) -> bool:
    return sum(1 if each else -1 for each in tests) > 0


def read_words(draft: Draft, columns: Collection[int], reads_bands: bool) -> None:
    """Finds the units and the bands of numbers, and the categories that a profile did not count."""
    amended, open_to_doubt = set(), set()
    for at in sorted(draft.found.columns.keys() & columns):
        content = draft.found.columns[at]
        if not (content.spellings or content.is_padded):
            continue
        levels, numbers = draft.levels(at), content.most_numbers
        if not numbers and (sign := unit_of(levels)) and are_amounts(levels):
            draft.amend(at, unit=sign)
            draft.note(at, "read as numbers, without the {sign}", sign=sign)
            amended.add(at)
        elif reads_bands and (values := _band_values(content)):
            draft.amend(at, values=values)
            bands = listing(sorted(values, key=values.__getitem__), 3)
            draft.note(
                at, "read the bands {bands} as numbers, in their order", "bands", bands=bands
            )
            amended.add(at)
        elif content.is_padded or (reads_bands and _are_of_a_scale(levels, numbers)):
            open_to_doubt.add(at)
        elif (numbers or content.overflowed) and 2 * numbers < content.present:
            is_other = named_like_id(draft.name(at)) or max(map(len, levels)) > _LONGEST_LEVEL
            is_other = is_other or are_amounts(levels) or are_dates(levels)
            open_to_doubt |= set() if is_other or any(map(is_censored, levels)) else {at}
    for at, content in sorted(draft.again(amended | open_to_doubt, open_to_doubt).items()):
        if at in amended or _is_category(draft, at, content):
            draft.found.columns[at] = content
            draft.table.categorical |= {at} - amended


def _are_of_a_scale(words: Collection[str], numbers: int) -> bool:
    """Whether they are answers on a form: `none` or `4+` among numbers, or lengths of time."""
    if len(words) > _MOST_BANDS:
        return False
    bands = [*map(band_of, words)]
    if not numbers:
        return are_amounts(words) and _mostly(band and band.is_time for band in bands)
    is_open = any(band and band.sign for band in bands) or any(map(is_censored, words))
    return is_open or "none" in map(key, words)


def _is_category(draft: Draft, at: int, whole: Content) -> bool:
    """`whole` counts the column's numbers as well as its words."""
    if whole.overflowed or (
        draft.found.columns[at].overflowed and 2 * len(whole.spellings) > whole.present
    ):
        return False
    levels = spell(whole, draft.rules.gap_test(draft.name(at)))
    digits = [text for text in levels if looks_numeric(text)]
    if whole.is_padded:
        is_typed = draft.table.format not in ("csv", "xlsx")
        is_one = is_typed or len(levels) <= _MOST_PADDED or 2 * len(digits) < len(levels)
    elif any(map(is_censored, levels)) or _are_of_a_scale(levels, len(digits)):
        is_one = len(levels) <= _MOST_BANDS
    else:  # Many different numbers among a few words are measurements that are mostly missing.
        is_one = 2 * len(digits) < len(levels)
    if is_one and digits:
        draft.note(at, "{digits} name categories", digits=listing(digits, 3))
    return is_one


def _band_values(content: Content) -> dict[str, float]:
    words = {word.strip(PADDING) for word in content.spellings}
    # Among numbers that have commas, that of <1,000 may be a decimal mark.
    is_in_doubt = (content.ambiguous or content.misfits.get(".")) and "," in "".join(words)
    if content.overflowed or len(words) > _MOST_BANDS or is_in_doubt:
        return {}
    bands = bands_of(sorted(words))
    # Other closed ones may well be codes or dates, as 1-2 and 1/2 are.
    are_clear = any(band.sign for band in bands.values())
    are_clear |= adjoin(bands.values()) and "/" not in "".join(words)
    are_clear |= not content.most_numbers and _are_of_a_scale(words, 0)
    return {word: band.value for word, band in bands.items()} if are_clear else {}


def read_codes(draft: Draft, columns: Collection[int]) -> None:
    """Marks in the profile the codes that have enough rows for a term. The others become gaps."""
    contents = draft.found.columns
    codes, tails = {}, {at: _tails(contents[at]) for at in sorted(contents.keys() & columns)}
    for at, own in tails.items():
        # A quick test first, as a table may have very many columns.
        may_have = own and (max(own.values()) >= MIN_GAP_ROWS or max(map(abs, own)) >= 99)
        if may_have and (found := _codes(own) or _codes(own, but=_wild(own))):
            codes[at] = found
    for at, content in _without(draft, codes).items():
        common = {code: rows for code, rows in codes[at].items() if rows >= MIN_GAP_ROWS}
        contents[at] = replace(content, codes=common)
        if rare := [f"{code:.15g}" for code in codes[at] if code not in common]:
            draft.amend(at, missing=rare)
        values = ", ".join(f"{code:.15g}" for code in codes[at])
        draft.note(at, "read {values} as code(s), and not as amounts", "gap_code", values=values)
    # The mean fills the gaps, and so one wild cell would make all of those wild.
    filled = (at for at in tails if 2 * MIN_GAP_ROWS <= contents[at].present < draft.found.rows)
    wild = {at: far for at in filled if (far := _wild(tails[at], but=codes.get(at, ())))}
    for at, tame in _without(draft, {at: [*wild[at], *codes.get(at, ())] for at in wild}).items():
        contents[at] = replace(contents[at], moments=tame.moments)


def _without(draft: Draft, numbers: Mapping[int, Iterable[float]]) -> dict[int, Content]:
    """A new profile of these columns, in which those numbers are gaps."""
    without = replace(draft)
    for at, own in numbers.items():
        without.amend(at, missing=[f"{number:.17g}" for number in own])
    return without.again(numbers)


def _tails(content: Content) -> dict[float, int]:
    """The rows of each of a column's outermost numbers, which rise."""
    pairs = [] if content.tails is None else content.tails.T.tolist()
    return {x: int(rows) for x, rows in pairs if rows}


def _wild(tails: dict[float, int], but: Collection[float] = ()) -> list[float]:
    """The numbers of a few rows that lie very far beyond the others."""
    ends = [[x for x in end[:TAIL] if x not in but] for end in ([*tails], [*tails][::-1])]
    if not all(ends):
        return []
    low, high = (_inner(end, tails) for end in ends)
    far = _WILD * (high - low)
    return [x for x in tails if far > 0 and not low - far <= x <= high + far and x not in but]


def _inner(end: list[float], tails: dict[float, int]) -> float:
    """The first number past a few rows."""
    passed = accumulate(map(tails.__getitem__, end))
    return next((x for x, rows in zip(end, passed, strict=True) if rows >= TAIL), end[-1])


def _codes(tails: dict[float, int], but: Collection[float] = ()) -> dict[float, int]:
    """The rows of each of the outermost numbers that stand apart from the rest."""
    values = [x for x in tails if x not in but]
    marked = {x for x in values if x and tails[x] >= MIN_GAP_ROWS}
    marked |= {x for x in values if abs(x) >= 99 and _NINES.fullmatch(f"{x:.15g}")}
    if not marked:
        return {}
    low, high = (
        len([*takewhile(marked.__contains__, end[:_MOST_CODES])]) for end in (values, values[::-1])
    )
    signed, codes = _negative_codes(values, marked), list[float]()
    for first, last in product(range(len(signed), max(low, len(signed)) + 1), range(high + 1)):
        rest, outer = values[first : len(values) - last], values[:first] + values[::-1][:last]
        if len(rest) > 1 and len(outer) > len(codes):
            # Apart is by half of the range of the rest, and by over two of its steps there.
            half = (rest[-1] - rest[0]) / 2
            below = rest[0] - values[first - 1] if first > len(signed) else np.inf
            above = values[-last] - rest[-1] if last else np.inf
            steps = rest[1] - rest[0], rest[-1] - rest[-2]
            is_apart = below > max(half, 2 * steps[0]) and above > max(half, 2 * steps[1])
            is_few = len(outer) < len(rest) or all(abs(x) >= 99 for x in outer[len(signed) :])
            codes = outer if is_apart and is_few else codes
    return {code: tails[code] for code in sorted(codes)}


def _negative_codes(values: list[float], marked: Collection[float]) -> list[float]:
    """Whole numbers below a column that is otherwise never negative: -1, or -9, -8 and -7.

    Several that run up to -1 are rather part of a scale.
    """
    signed = [x for x in values if x < 0]
    is_few = 0 < len(signed) <= _MOST_CODES <= len(values) - len(signed)
    if not is_few or any(x % 1 for x in signed) or not any(x in marked for x in signed):
        return []
    rest = values[len(signed) :]
    return signed if len(signed) == 1 or rest[0] - signed[-1] > 2 * (rest[1] - rest[0]) else []
