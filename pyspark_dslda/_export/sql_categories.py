"""The readers for a column of categories. What they cannot tell is NULL."""

import re
import string
import unicodedata
from functools import cache, cached_property

import numpy as np

from pyspark_dslda._cells.encoding import UNSEEN, Encoding, Feature
from pyspark_dslda._cells.text import (
    PADDING,
    TRUTH,
    finder,
    key,
    looks_numeric,
    missing_numbers,
    number_key,
    tidy,
    unquoted,
)
from pyspark_dslda._export.dialects import SPACES, Dialect, is_in
from pyspark_dslda._export.sql_parts import Part, Reader, cases
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import NO_LEVEL

_MOST_LISTED = 1000
_PLAIN_WORD = re.compile(r"(?=.*[a-df-z])[!-&(-~][ -~]*", re.IGNORECASE | re.ASCII)  # and no number
#: Latin letters; and then other alphabets, dashes and quotes, and the scripts of East Asia.
_SCRIPTS = [(0xC0, 0x17E), (0x17F, 0x1CFF), (0x1E00, 0x1FFC), (0x2012, 0x201E)]
_SCRIPTS += [(0x3041, 0x30FE), (0x3400, 0x9FFF), (0xAC00, 0xD7A3)]
_DIGITS = 15  # A double tells apart all numbers of so many.


class Categories(Reader):
    """Codes that are all numbers go by value, and other levels by their text in lower case."""

    @cached_property
    def _are_codes(self) -> bool:
        return all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", each) for each in self._levels)

    @staticmethod
    def suits(levels: list[str]) -> bool:
        """Whether no database's LOWER makes two levels one, and none is in quotes."""
        lowered = {_decomposed(each).replace("\u0307", "") for each in levels}
        return len(lowered) == len(levels) and all(each == unquoted(each) for each in levels)

    def read(self, text: str) -> str:
        if self._are_codes:
            return self._sql.cast_number(self._column)
        has_spaces = self._feature.has_rare_levels or " " in "".join(self._levels + self._gaps)
        return f"LOWER({self._sql.tidied(self._column, has_spaces)})"

    def part(self, cell: str, part: Part) -> str:
        sql, find = self._sql, finder(self._levels)
        if self._are_codes:
            spellings = {float(at): [level] for at, level in enumerate(self._levels)}
            is_gap = sql.is_gap(self._column, cell, sorted(set(missing_numbers(self._gaps))))
            is_unseen = f"ABS({cell}) < {sql.infinity}"
        else:
            spellings = {float(at): self._spelt(level) for at, level in enumerate(self._levels)}
            for word in {*TRUTH, "0", "1"} - {*map(str.lower, self._levels)}:
                spellings.get(find(word), []).append(sql.literal(word))
            gaps = [*dict.fromkeys(each for word in self._gaps for each in self._spelt(tidy(word)))]
            is_gap = f"{cell} IS NULL"
            # A word for a gap needs naming only if it would not pass as a new level.
            if (
                part.at_gap != part.unseen
                or any(map(looks_numeric, self._gaps))
                or not "".join(gaps).isascii()
            ):
                is_gap += f" OR {is_in(cell, gaps)}"
            # Any other text might be a level in another spelling.
            is_unseen = sql.is_plain(cell, self._harmless())
            is_unseen += f" AND NOT {sql.is_number(cell)}" * self._may_be_numbers()
        others = [f"WHEN {is_gap} THEN {part.at_gap}", f"WHEN {is_unseen} THEN {part.unseen}"]
        if len(spellings) > _MOST_LISTED:  # Those that pass as a new level need no naming.
            values = part.at([*spellings, UNSEEN])
            for at in (np.flatnonzero(values[1:-1] == values[-1]) + 1).tolist():
                if self._are_codes or _PLAIN_WORD.fullmatch(self._levels[at]):
                    del spellings[at]
        known = part.of_levels({at: sorted(own) for at, own in spellings.items()})
        return cases(known, cases(others), of=cell)

    def _may_be_numbers(self) -> bool:
        """Whether a number in some spelling is a level or a gap."""
        is_flag = max(map(finder(self._levels), "01")) >= 0
        return is_flag or any(map(looks_numeric, [*self._levels, *self._gaps]))

    def _spelt(self, text: str) -> list[str]:
        """Also decomposed, and as Straße is strasse. Each database lowers Ö in its own way."""
        quote, others = self._sql.literal, (key(text), unicodedata.normalize("NFD", text))
        forms = {each.encode().lower().decode() for each in (text, *others * (not text.isascii()))}
        return sorted(quote(x) if x == x.lower() else f"LOWER({quote(x)})" for x in forms)

    def _harmless(self) -> str:
        """Ranges of characters beyond ASCII that can be in no other spelling of a level."""
        wanted = _decomposed(" ".join([*self._levels, *self._gaps, *TRUTH]))
        has, is_latin = {*wanted}, max(wanted) < "\u0370" and not self._feature.has_rare_levels
        doubtful = {ord(c) for c, folded in _unusual().items() if has.issuperset(folded)}
        codes = np.concatenate([np.r_[a : b + 1] for a, b in _SCRIPTS[: 1 if is_latin else None]])
        codes = np.setdiff1d(codes, [*doubtful])
        runs = np.split(codes, np.flatnonzero(np.diff(codes) > 1) + 1)
        return "".join(f"{chr(run[0])}-{chr(run[-1])}" for run in runs)


class AnyCategories(Reader):
    """For a column of any type, as far as its `part` in the model tells its levels apart."""

    def __init__(
        self, sql: Dialect, feature: Feature, encoding: Encoding, part: AdditiveModel
    ) -> None:
        super().__init__(sql, feature, encoding)
        scores = part.scores(np.c_[[*range(len(self._levels)), np.nan, UNSEEN]])
        *differs, has_own_gaps = (scores[:-1] != scores[-1]).any(axis=1).tolist()
        self._used = used = [at for at, is_own in enumerate(differs) if is_own]
        self._find = finder(self._levels)
        self._is_exact = len({*map(key, self._levels)}) < len(self._levels)
        self._gaps = self._gaps * (has_own_gaps or self._is_exact)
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
        text = self._sql.spaced(self._sql.trimmed(self._column))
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
        table = str.maketrans(self._lower)
        whens = [f"WHEN {text} IS NULL THEN {NO_LEVEL}"] * bool(self._gaps)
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
        quote, is_missing = self._sql.literal, self._sql.is_missing(text, self._gaps)
        whens = [
            f"WHEN {text} = {quote(spelling)} THEN {at}"
            for at, level in enumerate(self._levels)
            for spelling in sorted({level, unicodedata.normalize("NFD", level)})
        ]
        return cases([*whens, f"WHEN {is_missing} THEN {NO_LEVEL}"])

    def _spelt(self, at: int) -> set[str]:
        """The spellings of a level that differ by more than spaces and single letters' case."""
        level, bare = self._levels[at], unquoted(self._levels[at])
        texts = {level, bare, f"'{bare}'", key(bare), *TRUTH}
        texts |= {case(bare) for case in (str.lower, str.upper, str.title)}
        texts |= {unicodedata.normalize("NFD", text) for text in texts}
        return {text for text in texts if self._find(text) == at and text == " ".join(text.split())}

    def _by_value(self, text: str) -> list[str]:
        """Cases for a code that comes as another type, such as 2.00 or 1.0E7."""
        sql, whens, number = self._sql, [], f"CAST({text} AS {self._sql.double})"
        names = [number_key(unquoted(level)) for level in self._levels]
        for name in dict.fromkeys([*names, "0", "1"]):
            if _digits(name) and (at := self._find(name)) in self._used:
                test = f"{number} = {sql.literal(float(name))}"
                test += f" AND NOT {sql.is_zero_padded(text)}" * (names.count(name) > 1)
                whens.append(f"WHEN {test} THEN {'NULL' if _is_long(name) else at}")
        for code in sorted(set(missing_numbers(self._gaps))):
            whens.append(f"WHEN {number} = {sql.literal(code)} THEN {NO_LEVEL}")
        return whens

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
