"""What a fit by default makes of a table's columns, beyond one feature a number or a level.

Gaps and codes such as -999 get terms, bands are numbers, and rare levels are the average.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, product, takewhile

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import PADDING, key, tidy
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import Cells, Lookup, Table, held_out
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.checks import is_censored
from pyspark_dslda._preprocessing.profile import TAIL, Content, Profile, profile

_ROWS_PER_LEVEL_ROW = 30  # In a small table, a level is rare only if it has under this share.
_MOST_BANDS = 30
_MOST_CODES = TAIL - 3  # at one end of a column
_LEVEL = 0.001  # of the test of whether two spellings mean different things
_NINES = re.compile(r"-99|-?9{3,9}")
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)"
_BAND = re.compile(rf"([<>≤≥]=?)? ?{_NUMBER} ?(\+|(?:[-–/]|to) ?{_NUMBER})?(?: ?([^\W\d]+))?")


def with_bands(
    table: Table, found: Profile, columns: Collection[int], label: int, rules: Rules
) -> Rules:
    """The rules with a number for each band, such as `<1` or `50-99`.

    A few values with both a band and another word, as `>4` and `never`, are categories. It updates
    `found` and `table.categorical`.
    """
    banded, mixed = set(), set()
    for index in sorted(found.columns.keys() & columns):
        name, content = table.names[index], found.columns[index]
        if values := _band_values(content):
            rules = rules.amended(name, values=values)
            banded.add(index)
            text = "column {name!r}: read the bands {bands} as numbers, in their order"
            bands = listing(sorted(values, key=values.__getitem__), 3)
            table.notes.append(Message(text, "bands", name=name, bands=bands))
        elif content.readings["."].numbers and any(map(is_censored, content.spellings)):
            mixed.add(index)
    if banded or mixed:
        again = profile(table, {*banded, *mixed, label}, {*mixed, label}, label, rules).columns
        few = {at for at in mixed if len(again[at].spellings) <= _MOST_BANDS}
        few = {at for at in few if not again[at].overflowed}
        found.columns |= {index: again[index] for index in banded | few}
        table.categorical |= few
    return rules


def _band_values(content: Content) -> dict[str, float]:
    """Empty unless every word is a band or a number, in one unit, and some band is open."""
    words = {word.strip(PADDING) for word in content.spellings}
    if content.overflowed or len(words) > _MOST_BANDS:
        return {}
    bands = {word: match for word in words if (match := _BAND.fullmatch(word))}
    units = {(match[5] or "").lower().rstrip("s") for match in bands.values()}
    # Closed ones alone may well be codes or dates, as 1-2 is.
    is_open = any(match[1] or match[3] == "+" for match in bands.values())
    if len(bands) < len(words) or len(units) > 1 or not is_open:
        return {}
    values = {}
    for word, (sign, first, _, last, _) in ((word, m.groups("")) for word, m in bands.items()):
        low = float(first)
        if sign.startswith(("<", "≤")):
            values[word] = low / 2 if low else -1.0
        else:
            step = min(1.0, low or 1.0) * (sign == ">")
            values[word] = (low + float(last or first)) / 2 + step
    return values if len({*values.values()}) == len(values) else {}


def with_codes(
    table: Table, found: Profile, columns: Collection[int], label: int, rules: Rules
) -> Rules:
    """Marks in `found` the codes that have enough rows for a term. The others become gaps."""
    plain = sorted(found.columns.keys() & columns)
    if not (codes := {at: own for at in plain if (own := _codes(found.columns[at].tails))}):
        return rules
    without = rules
    for at, own in codes.items():
        without = without.amended(table.names[at], missing=[f"{code:.17g}" for code in own])
    again = profile(table, {*codes, label}, {label}, label, without).columns
    for at, own in codes.items():
        name, content = table.names[at], again[at]
        common = {code: rows for code, rows in own.items() if rows >= MIN_GAP_ROWS}
        if rare := [f"{code:.15g}" for code in own if code not in common]:
            rules = rules.amended(name, missing=rare)
        # The codes are no gaps, but they stay out of the mean.
        rows, readings = sum(common.values()), content.readings.items()
        found.columns[at] = replace(
            content,
            present=content.present + rows,
            readings={mark: r._replace(numbers=r.numbers + rows) for mark, r in readings},
            codes=tuple(common),
        )
        text = "column {name!r}: read {values} as code(s), and not as amounts"
        values = ", ".join(f"{code:.15g}" for code in own)
        table.notes.append(Message(text, "gap_code", name=name, values=values))
    return rules


def _codes(tails: Mapping[float, int]) -> dict[float, int]:
    """The rows of each of a column's outermost numbers that stand apart from the rest."""
    values = sorted(tails)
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


def tell_spellings_apart(
    table: Table, found: Profile, columns: Collection[int], label: Lookup
) -> None:
    """Marks in `found` the spellings of one word, such as AA and Aa, whose classes differ."""
    twins = {at: _twins(found.columns[at]) for at in sorted(found.columns.keys() & columns)}
    if not (twins := {at: own for at, own in twins.items() if own}):
        return
    cells = table.cells([*twins])
    wanted = [{text for texts in own for text in texts} for own in twins.values()]
    count = partial(_count_classes, cells, wanted, label)
    counts = pd.concat(chain(*table.rows.scan([*cells.columns, *label.cells.columns], count)))
    counts = counts.groupby(level=[0, 1, 2]).sum().unstack(fill_value=0)
    for place, (at, own) in enumerate(twins.items()):
        for texts in own:
            rows = counts[counts.index.isin([(place, text) for text in texts])]
            rows = rows.loc[:, rows.sum() > 0]
            if min(rows.shape) > 1 and _chance_of(rows.to_numpy()) < _LEVEL:
                found.columns[at].apart |= {*texts}


def _twins(content: Content) -> list[list[str]]:
    """For each word that has several common spellings, those."""
    counts, spellings = Counter[str](), defaultdict(list)
    for text, count in content.spellings.items():
        counts[tidy(text)] += count
    for text in (text for text, count in counts.items() if count >= MIN_GAP_ROWS):
        spellings[key(text)].append(text)
    return [texts for texts in spellings.values() if len(texts) > 1]


def _count_classes(
    cells: Cells, wanted: list[set[str]], label: Lookup, batches: Batches
) -> list[pd.Series]:
    """The rows by column, spelling and class."""
    counts = []
    for batch in batches:
        (texts, codes), labels = cells.texts(batch), label(batch, float)
        tidied = np.array([*map(tidy, texts.to_pylist())], object)
        for place, own in enumerate(wanted):
            rows = pd.DataFrame({"place": place, "text": tidied[codes[:, place]], "label": labels})
            counts.append(rows[rows["text"].isin(own) & ~held_out(batch)].value_counts())
    return counts


def _chance_of(counts: np.ndarray) -> float:
    """The p-value of Pearson's χ² test of independence."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    freedom = (len(counts) - 1) * (counts.shape[1] - 1)
    return float(chdtrc(freedom, np.sum((counts - expected) ** 2 / expected)))


def with_gap_terms(table: Table, found: Profile, encoding: Encoding) -> Encoding:
    """For each column that has enough gaps, and enough values; and for its codes."""
    contents = {tidy(table.names[at]): content for at, content in found.columns.items()}
    features = []
    for feature in encoding.features:
        content = contents[feature.column]
        least = min(content.present, found.rows - content.present)
        has_term = least >= MIN_GAP_ROWS if feature.levels is None else feature.keeps_gaps
        features.append(replace(feature, has_gap_term=has_term, codes=[*content.codes]))
    return replace(encoding, features=features)


def least_level_rows(rows: int) -> int:
    """A level with fewer is too rare to learn from."""
    return min(MIN_GAP_ROWS, rows // _ROWS_PER_LEVEL_ROW)
