"""Short readers for columns that have their proper types. What they cannot tell is NULL."""

import re
import unicodedata

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.text import TRUTH, finder, key, looks_numeric, missing_numbers, unquoted
from pyspark_dslda._export.dialects import Dialect, is_in
from pyspark_dslda._export.sql_any_type import Numbers
from pyspark_dslda._export.sql_parts import Part, cases


class TypedNumbers(Numbers):
    def text(self) -> None:
        return None

    def read(self, text: str) -> str:
        """With decimal commas, a text such as 1.234 would be cast to another number."""
        sql, column = self._sql, self._column
        if self._decimal != ".":
            return f"CASE WHEN {sql.is_typed(column)} THEN {sql.cast_number(column)} END"
        return sql.cast_number(column)

    def _nullable(self, number: str) -> str:
        """A cast may give NULL for a text."""
        return self._column


class TypedCategories:
    """Codes that are all numbers go by value, and other levels by their text in lower case."""

    def __init__(self, sql: Dialect, feature: Feature, encoding: Encoding) -> None:
        self._sql, self._column = sql, f"source.{sql.identifier(feature.column)}"
        self._levels, self._gaps = (
            feature.levels or [],
            encoding.rules.reading_of(feature.column)[0],
        )
        self._are_codes = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", each) for each in self._levels)

    @staticmethod
    def suits(levels: list[str]) -> bool:
        """Whether no database's LOWER makes two levels one, and none is in quotes."""
        lowered = {
            unicodedata.normalize("NFD", each.lower()).replace("\u0307", "") for each in levels
        }
        return len(lowered) == len(levels) and all(each == unquoted(each) for each in levels)

    def text(self) -> None:
        return None

    def read(self, text: str) -> str:
        if self._are_codes:
            return self._sql.cast_number(self._column)
        return f"LOWER(TRIM(CAST({self._column} AS {self._sql.text})))"

    def part(self, cell: str, part: Part) -> str:
        sql, find = self._sql, finder(self._levels)
        if self._are_codes:
            spellings = {float(at): [level] for at, level in enumerate(self._levels)}
            is_gap = sql.is_gap(self._column, cell, sorted(set(missing_numbers(self._gaps))))
            is_unseen = f"ABS({cell}) < {sql.infinity}"
        else:
            spellings = {float(at): [self._lowered(level)] for at, level in enumerate(self._levels)}
            for word in {*TRUTH, "0", "1"} - {*map(str.lower, self._levels)}:
                spellings.get(find(word), []).append(sql.literal(word))
            for at, level in enumerate(self._levels):  # as Straße is STRASSE in capitals
                if key(level).isascii() and not level.isascii() and find(key(level)) == at:
                    spellings[at].append(sql.literal(key(level)))
            gaps = [*dict.fromkeys(self._lowered(word.strip()) for word in self._gaps)]
            is_gap = f"{cell} IS NULL"
            # A word for a gap needs naming only if it would not pass as a new level.
            if (
                part.at_gap != part.unseen
                or any(map(looks_numeric, self._gaps))
                or not "".join(gaps).isascii()
            ):
                is_gap += f" OR {is_in(cell, gaps)}"
            # Any other text might be a level in another spelling.
            is_unseen = sql.is_plain(cell)
            is_unseen += f" AND NOT {sql.is_number(cell)}" * self._may_be_numbers()
        others = [f"WHEN {is_gap} THEN {part.at_gap}", f"WHEN {is_unseen} THEN {part.unseen}"]
        known = part.of_levels({at: sorted(own) for at, own in spellings.items()})
        return cases(known, cases(others), of=cell)

    def _may_be_numbers(self) -> bool:
        """Whether a number in some spelling is a level or a gap."""
        is_flag = max(map(finder(self._levels), "01")) >= 0
        return is_flag or any(map(looks_numeric, [*self._levels, *self._gaps]))

    def _lowered(self, text: str) -> str:
        """Beyond ASCII, each database has its own idea of it."""
        quote = self._sql.literal
        return quote(text.lower()) if text.isascii() else f"LOWER({quote(text)})"
