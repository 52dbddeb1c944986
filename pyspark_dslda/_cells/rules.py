"""How a table's cells are read: which mean no value, and which stand for a number."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import Coded
from pyspark_dslda._cells.bands import value_beside
from pyspark_dslda._cells.dates import days
from pyspark_dslda._cells.text import (
    MISSING_WORDS,
    is_missing,
    key,
    missing_numbers,
    number_key,
    parse_numbers,
    trimmed,
)

_WHOLE = re.compile("0|-?[1-9][0-9]*")


@dataclass(frozen=True)
class Rules:
    """`by_column` goes by a column's `key`. It may give further `missing` words, words that are
    `kept` as values, a `unit`, such as `$`, that stands beside each number, whether percents are
    `hundredths`, and the `values` of words that stand for numbers. A column of `dates` gives their
    order, and is read as days: as those `before` the date in another column, if it names one.
    """

    missing: list[str] = field(default_factory=list)
    replacements: dict[str, float] = field(default_factory=dict)
    by_column: dict[str, dict[str, Any]] = field(default_factory=dict)

    def amended(self, column: str, **more: Any) -> "Rules":
        """Lists are added to those that the column has."""
        own = dict(self.by_column.get(key(column), {}))
        for name, value in more.items():
            own[name] = [*own.get(name, []), *value] if isinstance(value, list) else value
        return replace(self, by_column={**self.by_column, key(column): own})

    @property
    def recoded(self) -> dict[float, float]:
        """The replacements of whole numbers, which hold however a number is typed or written."""
        return {float(t): n for t, n in self.replacements.items() if _WHOLE.fullmatch(t)}

    @property
    def replaced_words(self) -> dict[str, float]:
        """The other replacements."""
        return {t: n for t, n in self.replacements.items() if not _WHOLE.fullmatch(t)}

    def words_of(self, column: str) -> dict[str, float]:
        """The words that stand for a number in this column."""
        return self.by_column.get(key(column), {}).get("values", {}) | self.replaced_words

    def dates_of(self, column: str) -> str | None:
        """Their order, if the column holds dates."""
        return self.by_column.get(key(column), {}).get("dates")

    def gap_test(self, column: str) -> Callable[[str], bool]:
        """Tells whether a text means no value in this column."""
        keys = {*map(number_key, self.reading_of(column)[0])}
        return lambda text: number_key(text) in keys

    def reading_of(self, column: str) -> tuple[list[str], str]:
        """The words that mean no value in this column, and its unit."""
        own = self.by_column.get(key(column), {})
        words, kept = [*MISSING_WORDS, *self.missing, *own.get("missing", [])], own.get("kept", [])
        return [word for word in words if key(word) not in map(key, kept)], own.get("unit", "")

    def of(self, columns: Sequence[str]) -> "BlockRules":
        """For blocks of cells that have these columns."""
        ruled = enumerate(map(key, columns) if self.by_column else ())
        return BlockRules(self, {name: at for at, name in ruled if name in self.by_column})


@dataclass(frozen=True)
class BlockRules:
    rules: Rules
    special: dict[str, int]  # the places of the columns that have rules of their own

    @property
    def _words(self) -> list[str]:
        return [*MISSING_WORDS, *self.rules.missing]

    def read(self, cells: Coded, marks: str) -> tuple[np.ndarray, np.ndarray]:
        """The (marks, rows, width) values under each decimal mark, with NaN for what is no number;
        and which cells are missing.
        """
        rules, texts = self.rules, trimmed(cells.texts)
        values, absent = self._read(texts, self._words, rules.replaced_words, marks)
        values, absent = values[:, cells.codes], absent[cells.codes]
        for name, at in self.special.items():
            used, codes = np.unique(cells.codes[:, at], return_inverse=True)
            own, (words, unit) = texts.take(used), rules.reading_of(name)
            if rules.by_column[name].get("hundredths"):  # As text, 13.49% is exactly 0.1349.
                own = pc.replace_substring_regex(own, r"[ \xa0]?%$", "e-2")
            if sign := re.escape(unit):
                own = pc.replace_substring_regex(own, rf"^([+−-]?){sign} ?|[ \xa0]?{sign}$", r"\1")
            numbers, is_gap = self._read(own, words, rules.words_of(name), marks)
            if bands := rules.by_column[name].get("values"):
                new = np.flatnonzero(np.isnan(numbers).all(axis=0) & ~is_gap)
                numbers[:, new] = [value_beside(text, bands) for text in own.take(new).to_pylist()]
            if order := rules.dates_of(name):
                numbers[:] = np.where(is_gap, np.nan, days(own, order))
            values[:, :, at], absent[:, at] = numbers[:, codes], is_gap[codes]
        for name, at in self.special.items():
            if (time := self.special.get(rules.by_column[name].get("before", ""))) is not None:
                absent[:, at] |= np.isnan(values[0, :, time]) & ~np.isnan(values[0, :, at])
                values[:, :, at] = values[:, :, time] - values[:, :, at]
        return values, absent

    def read_typed(self, numbers: np.ndarray) -> np.ndarray:
        """The values of (rows, width) numbers, with NaN for the missing; perhaps no copy."""
        numbers = self._recode(numbers)
        if not (self.rules.missing or self.special):
            return numbers
        gaps = np.isin(numbers, missing_numbers(self._words))
        for name, at in self.special.items():
            gaps[:, at] = np.isin(numbers[:, at], missing_numbers(self.rules.reading_of(name)[0]))
        return np.where(gaps, np.nan, numbers)

    def _recode(self, numbers: np.ndarray) -> np.ndarray:
        found = [numbers == old for old in self.rules.recoded]
        return np.select(found, [*self.rules.recoded.values()], numbers) if found else numbers

    def _read(
        self, cells: pa.Array, words: list[str], replacements: dict[str, float], marks: str
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self._recode(np.array([parse_numbers(cells, m, replacements) for m in marks]))
        unread = np.isnan(values[0])
        is_code = np.isin(np.where(unread, values[-1], values[0]), missing_numbers(words))
        return values, is_missing(cells, words, unread) | is_code
