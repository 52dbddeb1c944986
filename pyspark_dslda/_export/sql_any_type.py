"""Readers for a column of any type: what `CellReader` makes of a cell, or NULL where in doubt."""

import re
import string
import unicodedata
from functools import cache

import numpy as np

from pyspark_dslda._cells.encoding import UNSEEN, Encoding, Feature
from pyspark_dslda._cells.text import (
    PADDING,
    TRUTH,
    finder,
    key,
    missing_numbers,
    number_key,
    unquoted,
)
from pyspark_dslda._export.dialects import SPACES, Dialect
from pyspark_dslda._export.sql_parts import Part, cases
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import NO_LEVEL

_DIGITS = 15  # A double tells apart all numbers of so many.


class Numbers:
    """A column of numbers or their text. `text`, `read` and `part` each take the one before."""

    def __init__(self, sql: Dialect, feature: Feature, encoding: Encoding) -> None:
        self._sql, self._name, self._decimal = sql, feature.column, encoding.decimal
        self._column, self._rules = f"source.{sql.identifier(feature.column)}", encoding.rules
        self._gaps, self._unit = self._rules.reading_of(feature.column)

    def text(self) -> str | None:
        """Without padding and unit. It is NULL for a typed number, which spares printing it."""
        sql, text = self._sql, self._sql.trimmed(self._column)
        if self._unit:
            signed = f"REPLACE({text}, {sql.literal('-' + self._unit)}, '-')"
            text = f"{sql.trim}({signed}, {sql.literal(self._unit + ' ' + chr(0xA0))})"
        return f"CASE WHEN {sql.is_typed(self._column)} THEN NULL ELSE {text} END"

    def read(self, text: str) -> str:
        """The number, with NULL for a gap and infinity for what cannot be read."""
        sql, quote = self._sql, self._sql.literal
        whens = [f"WHEN {sql.is_typed(self._column)} THEN {sql.as_double(self._column)}"]
        whens += [
            f"WHEN {text} = {quote(word)} THEN {quote(float(number))}"
            for word, number in self._rules.words_of(self._name).items()
        ]
        mark, plain = ",", text
        if self._decimal == ",":
            mark, plain = ".", f"REPLACE({text}, ',', '.')"
        if self._unit:
            joined = f"REPLACE(REPLACE({text}, '{mark}', ''), ',', '.')"
            is_read = f"{sql.has_thousands(text, mark, self._decimal)} AND {sql.is_number(joined)}"
            whens.append(f"WHEN {is_read} THEN CAST({joined} AS {sql.double})")
        elif mark == ".":  # A point is read as a decimal point, unless it may be the other kind.
            whens.append(f"WHEN {sql.has_thousands(text, mark, ',')} THEN {sql.infinity}")
        whens.append(f"WHEN {sql.is_number(plain)} THEN CAST({plain} AS {sql.double})")
        gaps = ", ".join(map(quote, dict.fromkeys(word.strip().lower() for word in self._gaps)))
        whens.append(f"WHEN {text} IS NULL OR LOWER({text}) IN ({gaps}) THEN NULL")
        whens += [f"WHEN LOWER({text}) = '{word}' THEN {quote(n)}" for word, n in TRUTH.items()]
        return cases(whens, sql.infinity)

    def part(self, number: str, part: Part) -> str:
        sql, recoded = self._sql, self._rules.recoded
        codes = set(missing_numbers(self._gaps))
        codes = (codes - recoded.keys()) | {old for old, new in recoded.items() if new in codes}
        is_gap = sql.is_gap(self._nullable(number), number, sorted(codes))
        return part.of_number(number, is_gap, recoded)

    def _nullable(self, number: str) -> str:
        return number


class Categories:
    """A column of categories, read as far as its `part` in the model tells them apart."""

    def __init__(
        self, sql: Dialect, feature: Feature, part: AdditiveModel, encoding: Encoding
    ) -> None:
        self._sql, self._levels = sql, feature.levels or []
        scores = part.scores(np.c_[[*range(len(self._levels)), np.nan, UNSEEN]])
        *differs, has_own_gaps = (scores[:-1] != scores[-1]).any(axis=1).tolist()
        self._used = used = [at for at, is_own in enumerate(differs) if is_own]
        self._gaps = encoding.rules.reading_of(feature.column)[0] * has_own_gaps
        self._column, self._find = f"source.{sql.identifier(feature.column)}", finder(self._levels)
        self._is_exact = len({*map(key, self._levels)}) < len(self._levels)
        self._words = encoding.rules.reading_of(feature.column)[0]
        self._spellings = {at: self._spelt(at) for at in range(len(self._levels))}
        letters = {c for at in used for text in self._spellings[at] for c in text}
        letters |= {*string.ascii_letters, *"".join(self._gaps)}
        self._lower = {
            capital: small
            for small in sorted({*map(_small, letters)})
            for capital in sorted({small.upper(), small.title(), *letters})
            if capital != small and len(capital) == 1 and _small(capital) == small
        }

    def text(self) -> str:
        text = self._sql.trimmed(self._column)
        return text if self._is_exact else self._sql.folded(text, self._lower)

    def read(self, text: str) -> str:
        """The place of the cell's level, or `UNSEEN` for one that is not in use or missing.

        A missing one that the model tells from the unseen is `NO_LEVEL`.
        """
        if self._is_exact:
            return self._as_spelt(text)
        sql, doubtful = self._sql, self._doubtful()
        among = {at: self._spellings[at] for at in self._used}
        # The levels that are not in use need naming only where they would else be in doubt.
        among[UNSEEN] = {
            spelling
            for at, spellings in self._spellings.items()
            for spelling in spellings
            if at not in among and (_is_long(spelling) or not doubtful.isdisjoint(spelling))
        }
        among[NO_LEVEL] = {word.strip() for word in self._gaps}
        table, whens = (
            str.maketrans(self._lower),
            [f"WHEN {text} IS NULL THEN {NO_LEVEL}"] * bool(self._gaps),
        )
        for at, spellings in among.items():
            if texts := sorted({each.translate(table) for each in spellings}):
                whens.append(f"WHEN {sql.is_among(text, texts, self._lower)} THEN {at}")
        if doubtful:
            whens.append(f"WHEN {sql.has_any(text, _ranges(doubtful))} THEN NULL")
        if by_value := self._by_value(text):
            whens.append(f"WHEN {sql.is_number(text)} THEN {cases(by_value, str(UNSEEN))}")
        return cases(whens, str(UNSEEN))

    def part(self, place: str, part: Part) -> str:
        told = range(len(self._levels)) if self._is_exact else self._used
        places = {float(at): [str(at)] for at in [*told, UNSEEN]}
        return cases(part.of_levels(places | {np.nan: [str(NO_LEVEL)]}), of=place)

    def _as_spelt(self, text: str) -> str:
        """Where case or zeros tell some levels apart. Any other spelling is NULL."""
        quote = self._sql.literal
        gaps = ", ".join(quote(word.strip().lower()) for word in self._words)
        whens = [f"WHEN {text} = {quote(level)} THEN {at}" for at, level in enumerate(self._levels)]
        return cases([*whens, f"WHEN {text} IS NULL OR LOWER({text}) IN ({gaps}) THEN {NO_LEVEL}"])

    def _spelt(self, at: int) -> set[str]:
        """The spellings of a level that differ by more than spaces and single letters' case."""
        level, bare = self._levels[at], unquoted(self._levels[at])
        texts = {level, bare, f"'{bare}'", key(bare), *TRUTH}
        texts |= {case(bare) for case in (str.lower, str.upper, str.title)}
        texts |= {unicodedata.normalize("NFD", text) for text in texts}
        return {text for text in texts if self._find(text) == at and text == " ".join(text.split())}

    def _by_value(self, text: str) -> list[str]:
        """Cases for a code that comes as another type, such as 2.00 or 1.0E7."""
        sql, whens = self._sql, []
        names = [number_key(unquoted(level)) for level in self._levels]
        for name in dict.fromkeys([*names, "0", "1"]):
            if _digits(name) and (at := self._find(name)) in self._used:
                test = f"CAST({text} AS {sql.double}) = {sql.literal(float(name))}"
                test += f" AND NOT {sql.is_zero_padded(text)}" * (names.count(name) > 1)
                whens.append(f"WHEN {test} THEN {'NULL' if _is_long(name) else at}")
        codes = sorted(set(missing_numbers(self._gaps)))
        return whens + [
            f"WHEN CAST({text} AS {sql.double}) = {sql.literal(code)} THEN {NO_LEVEL}"
            for code in codes
        ]

    def _doubtful(self) -> set[str]:
        """The characters that the query does not fold, and that may spell a level in use."""
        wanted = "\0".join(_decomposed(self._levels[at]) for at in self._used)
        found = {c for c, folded in _unusual().items() if folded in wanted}
        return found - {*self._lower, *self._lower.values(), *SPACES}


def _small(letter: str) -> str:
    return letter.casefold() if len(letter.casefold()) == 1 else letter


def _digits(text: str) -> int:
    """The significant digits of a number in a double's range, and 0 for any other text."""
    if not re.fullmatch(r"-?[0-9]{1,99}(\.[0-9]{1,99})?", text):
        return 0
    return max(1, len(text.replace(".", "").strip("-0")))


def _is_long(text: str) -> bool:
    return _digits(text) > _DIGITS


def _decomposed(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold().replace("−", "-")
    return " ".join(unicodedata.normalize("NFD", folded).strip(PADDING).split())


@cache
def _unusual() -> dict[str, str]:
    """Each character but A to Z that `key` changes or joins to another, and what it stands for."""
    every = map(chr, [*range(1, 0xD800), *range(0xF900, 0x1FC00), *range(0x2F800, 0x2FA20)])
    return {
        c: _decomposed(c)
        for c in every
        if not "A" <= c <= "Z"
        and (
            unicodedata.normalize("NFKC", c).casefold() != c
            or unicodedata.combining(c)
            or c.isspace()
            or c in PADDING + "−"
            or "\u1160" <= c <= "\u11ff"  # Hangul's vowels and final consonants
        )
    }


def _is_styled(c: str) -> bool:
    """Whether it is a circled, full-width or mathematical form, or not assigned."""
    is_form = unicodedata.decomposition(c).startswith(("<circle>", "<wide>", "<font>", "<square>"))
    return (is_form and _decomposed(c).isalnum()) or unicodedata.category(c) == "Cn"


def _ranges(characters: set[str]) -> list[tuple[int, int]]:
    """To be short, a range spans the other styled letters and digits between two of these."""
    ranges: list[tuple[int, int]] = []
    for code in sorted(map(ord, characters)):
        if ranges and all(map(_is_styled, map(chr, range(ranges[-1][1] + 1, code)))):
            ranges[-1] = ranges[-1][0], code
        else:
            ranges.append((code, code))
    return ranges
