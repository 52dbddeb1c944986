"""What a fit with curves makes of a table's columns, beyond one feature a number or a level.

Gaps get a term, codes such as -999 are gaps, bands are numbers, and rare levels are the average.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import PADDING, key, tidy
from pyspark_dslda._messages import Message
from pyspark_dslda._tables.checks import is_censored
from pyspark_dslda._tables.rows import Batches
from pyspark_dslda._tables.survey import Content, Survey, survey
from pyspark_dslda._tables.table import Cells, Lookup, Table, held_out

_ROWS_PER_LEVEL_ROW = 30  # In a small table, a level is rare only if it has under this share.
_MOST_BANDS = 30
_LEVEL = 0.001  # of the test of whether two spellings mean different things
_CODE = re.compile(r"-99|-?9{3,9}")
_NUMBER = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)"
_BAND = re.compile(rf"([<>≤≥]=?)? ?{_NUMBER} ?(\+|(?:[-–/]|to) ?{_NUMBER})?(?: ?([^\W\d]+))?")


def with_bands(
    table: Table, found: Survey, columns: Collection[int], label: int, rules: Rules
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
        again = survey(table, {*banded, *mixed, label}, {*mixed, label}, label, rules).columns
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
    table: Table, found: Survey, columns: Collection[int], label: int, rules: Rules
) -> Rules:
    """The rules with codes for no value: nines, which lie far from a column's other numbers.

    Far is by half of their range. It updates `found`.
    """
    ends = {
        index: code
        for index in sorted(found.columns.keys() & columns)
        for code in found.columns[index].ends
        if _CODE.fullmatch(f"{code:.15g}")
    }
    if not ends:
        return rules
    trial = rules
    for index, code in ends.items():
        trial = trial.amended(table.names[index], missing=[f"{code:.15g}"])
    again = survey(table, {*ends, label}, {label}, label, trial).columns
    for index, code in ends.items():
        (low, high), name = again[index].ends, table.names[index]
        if max(low - code, code - high) > (high - low) / 2:
            rules = rules.amended(name, missing=[f"{code:.15g}"])
            found.columns[index] = again[index]
            text = "column {name!r}: read {value:.15g} as a code for no value"
            table.notes.append(Message(text, "gap_code", name=name, value=code))
    return rules


def tell_spellings_apart(
    table: Table, found: Survey, columns: Collection[int], label: Lookup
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


def with_gap_terms(table: Table, found: Survey, encoding: Encoding) -> Encoding:
    """For each column that has enough gaps, and enough values."""
    present = {tidy(table.names[at]): content.present for at, content in found.columns.items()}
    features = []
    for feature in encoding.features:
        least = min(present[feature.column], found.rows - present[feature.column])
        has_term = least >= MIN_GAP_ROWS if feature.levels is None else feature.keeps_gaps
        features.append(replace(feature, has_gap_term=has_term))
    return replace(encoding, features=features)


def least_level_rows(rows: int) -> int:
    """A level with fewer is too rare to learn from."""
    return min(MIN_GAP_ROWS, rows // _ROWS_PER_LEVEL_ROW)
