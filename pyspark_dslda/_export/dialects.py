"""How each database writes a name, a text and a number, so that none of them is ever code; and
how it asks what a cell holds.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

from pyspark_dslda._cells.text import PADDING

#: The characters that a query reads as a space between words.
SPACES = " \t\r\n\u00a0\u202f\u3000"

_PADS = PADDING.replace("\0", "")
_UNWRITTEN = re.compile("[\0\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # NUL, and line breaks
_EXPONENT = "([eE][+-]?0*[12]?[0-9]{1,2})?"  # PostgreSQL raises an error past a double's range.

Ranges = Iterable[tuple[int, int]]  # of code points, with both ends


def is_in(cell: str, values: Sequence[str]) -> str:
    return f"{cell} = {values[0]}" if len(values) == 1 else f"{cell} IN ({', '.join(values)})"


class Dialect:
    """What the databases with regular expressions and LATERAL have in common.

    A query is written before the types of its table are known, so each expression here must be
    valid for a column of any type.
    """

    name: str
    double, text, greatest, quote, trim = "DOUBLE", "TEXT", "GREATEST", '"', "BTRIM"
    infinity, nan = "'inf'::DOUBLE", "'nan'::DOUBLE"
    fence = ""  # keeps the planner from copying a step's expressions into each use of them
    everywhere = ", 'g'"  # makes REGEXP_REPLACE go on after the first match
    max_named = 1900  # values in a step: a SELECT may have 2,000 in SQLite

    def identifier(self, name: str) -> str:
        if _UNWRITTEN.search(name):
            raise ValueError(f"{self.name} SQL cannot name {name!r}. Rename it, and fit again.")
        return self.quote + name.replace(self.quote, 2 * self.quote) + self.quote

    def known_as(self, name: str) -> str:
        """What two names share if the database takes them for one."""
        return name.encode().lower().decode()

    def literal(self, value: str | float) -> str:
        if isinstance(value, bool | int):
            return str(value).upper()
        if isinstance(value, float):  # Without an exponent, some databases read a DECIMAL.
            return repr(float(value)) + "e0" * ("e" not in repr(float(value)))
        return self._string(value)

    def _string(self, value: str) -> str:
        if _UNWRITTEN.search(value):
            raise ValueError(f"{self.name} SQL cannot hold {value!r}. Mend it, and fit again.")
        return "'" + value.replace("'", "''") + "'"

    def source(self, table: str, outputs: Sequence[str]) -> str:
        """The table, called `source`. Where it can, it renames columns called like `outputs`."""
        return f"{table} AS source"

    def is_typed(self, column: str) -> str:
        """Whether the column's type is one of numbers."""
        return self._matches(
            f"LOWER(TYPEOF({column}))", "^(double|float|decimal|[a-z]*int(eger)?$)"
        )

    def as_double(self, column: str) -> str:
        """Of a column that `is_typed`."""
        return f"CAST({column} AS {self.double})"

    def cast_number(self, column: str) -> str:
        """Of a column of numbers. A text that is none gives an error, NULL or infinity."""
        return f"CAST({column} AS {self.double})"

    def is_gap(self, column: str, number: str, codes: Sequence[float]) -> str:
        """Whether the column is NULL, or its number is NaN or one of the codes."""
        listed = [self.nan] * (self.nan != "NULL") + [*map(self.literal, codes)]
        return f"{column} IS NULL" + (f" OR {is_in(number, listed)}" if listed else "")

    def is_missing(self, text: str, words: Iterable[str]) -> str:
        """Whether the text is NULL, or one of the words in any case."""
        listed = dict.fromkeys(self.literal(word.strip().lower()) for word in words)
        return f"{text} IS NULL OR {is_in(f'LOWER({text})', [*listed])}"

    def is_plain(self, text: str, letters: str) -> str:
        """Whether it has only ASCII and `letters`, such as à-ö, and no apostrophe first."""
        return "NOT " + self._matches(text, f"[^ -~{letters}]|^'")

    def trimmed(self, column: str) -> str:
        """Its text, without padding."""
        pads, text = self._class((ord(c), ord(c)) for c in _PADS), f"CAST({column} AS {self.text})"
        return self._replaced(text, f"^{pads}+|{pads}+$", "")

    def spaced(self, text: str) -> str:
        """With one space for each run of `SPACES`."""
        others = self._class((ord(c), ord(c)) for c in SPACES if not c.isascii())
        return self._replaced(text, f"[\\s{others[1:]}+", " ")

    def tidied(self, column: str, may_have_spaces: bool) -> str:
        """Its text, `spaced` and with none at the ends."""
        return f"TRIM({self.spaced(f'CAST({column} AS {self.text})')})"

    def folded(self, text: str, lower: Mapping[str, str]) -> str:
        """With these letters lowered. LOWER would depend on the locale."""
        old, new = (self.literal("".join(letters)) for letters in (lower, lower.values()))
        return f"TRANSLATE({text}, {old}, {new})"

    def is_among(self, folded: str, texts: Iterable[str], lower: Mapping[str, str]) -> str:
        """For a text that was `folded` with `lower`, as `texts` were."""
        return f"{folded} IN ({', '.join(map(self.literal, texts))})"

    def has_any(self, text: str, characters: Ranges) -> str:
        return self._matches(text, self._class(characters))

    def is_zero_padded(self, text: str) -> str:
        return self._matches(text, "^0[0-9]")

    def is_number(self, text: str) -> str:
        """With a decimal point, and no thousands marks."""
        return self._matches(text, f"^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+){_EXPONENT}$")

    def has_thousands(self, text: str, mark: str, decimal: str) -> str:
        """Whether `mark` stands between the groups of a whole part, and nowhere else."""
        whole = f"[+-]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+"
        return self._matches(text, f"^{whole}([{decimal}eE][^{mark}]*)?$")

    def _matches(self, text: str, pattern: str) -> str:
        return f"REGEXP_MATCHES({text}, {self.literal(pattern)})"

    def _replaced(self, text: str, pattern: str, new: str) -> str:
        return f"REGEXP_REPLACE({text}, {self.literal(pattern)}, '{new}'{self.everywhere})"

    def _class(self, characters: Ranges) -> str:
        spans = ("-".join(map(self._escaped, dict.fromkeys(ends))) for ends in characters)
        return f"[{''.join(spans)}]"

    def _escaped(self, code: int) -> str:
        return f"\\x{{{code:x}}}"


class _Spark(Dialect):
    name, text, quote, everywhere = "spark", "STRING", "`", ""
    infinity, nan = "DOUBLE('inf')", "DOUBLE('nan')"

    def identifier(self, name: str) -> str:
        if "${" in name:  # Spark would expand that.
            raise ValueError(f"spark SQL cannot name {name!r}. Rename it, and fit again.")
        return super().identifier(name)

    def known_as(self, name: str) -> str:
        return name.lower()

    def _string(self, value: str) -> str:
        escaped = re.sub(
            r"['\0-\x1f]|\$(?=\{)", lambda m: f"\\u{ord(m[0]):04x}", value.replace("\\", "\\\\")
        )
        return f"'{escaped}'"

    def _matches(self, text: str, pattern: str) -> str:
        return f"{text} RLIKE {self.literal(pattern)}"


class _Postgres(Dialect):
    name, double, fence = "postgres", "FLOAT8", " OFFSET 0"
    max_named = 800  # A join may have 1,664 columns, with those of the table.
    infinity, nan = "'inf'::FLOAT8", "'nan'::FLOAT8"

    def known_as(self, name: str) -> str:
        return name.encode()[:63].decode(errors="ignore")  # It cuts a longer name.

    def _string(self, value: str) -> str:
        quoted = super()._string(value)
        # This form means the same whatever `standard_conforming_strings` is.
        return "E" + quoted.replace("\\", "\\\\") if "\\" in value else quoted

    def is_typed(self, column: str) -> str:
        return f"PG_TYPEOF({column}) = ANY ('{{int2,int4,int8,float4,float8,numeric}}'::regtype[])"

    def as_double(self, column: str) -> str:
        """By way of text, as a boolean has no cast to a double."""
        is_single, text = f"PG_TYPEOF({column}) = 'float4'::regtype", f"{column}::text"
        return f"CASE WHEN {is_single} THEN {text}::float4 ELSE {text}::float8 END"

    def _matches(self, text: str, pattern: str) -> str:
        return f"{text} ~ {self.literal(pattern)}"

    def _escaped(self, code: int) -> str:
        return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"


class _DuckDB(Dialect):
    name, trim = "duckdb", "TRIM"

    def source(self, table: str, outputs: Sequence[str]) -> str:
        """Of a subquery's two columns with one name, the second is renamed."""
        first = ", ".join(f"NULL AS {name}" for name in outputs)
        kept = f"* EXCLUDE ({', '.join(outputs)})"
        return f"(SELECT {kept} FROM (SELECT {first}, * FROM {table})) AS source"


class _SQLite(Dialect):
    """It has GLOB in place of regular expressions, and stores NaN as NULL."""

    name, double, greatest, trim, fence = "sqlite", "REAL", "MAX", "TRIM", " LIMIT -1 OFFSET 0"
    infinity, nan = "9e999", "NULL"

    def source(self, table: str, outputs: Sequence[str]) -> str:
        """Of two columns with one name in a bracketed join, the second is renamed."""
        first = ", ".join(f"NULL AS {name}" for name in outputs)
        return f"(SELECT 1) CROSS JOIN ((SELECT {first}) AS taken CROSS JOIN {table} AS source)"

    def is_typed(self, column: str) -> str:
        return f"TYPEOF({column}) IN ('real', 'integer')"

    def cast_number(self, column: str) -> str:
        number = f"CAST({column} AS REAL)"
        return f"IIF({number} = {column}, {number}, {self.infinity})"

    def is_plain(self, text: str, letters: str) -> str:
        tests = (f"{text} GLOB {self.literal(each)}" for each in (f"*[^ -~{letters}]*", "'*"))
        return f"NOT ({' OR '.join(tests)})"

    def trimmed(self, column: str) -> str:
        return f"TRIM(CAST({column} AS TEXT), {_characters(map(ord, _PADS))})"

    def spaced(self, text: str) -> str:
        for space in SPACES[1:]:
            text = f"REPLACE({text}, CHAR({ord(space)}), ' ')"
        mark = "CHAR(64976)"  # A noncharacter follows each space, and takes the next one with it.
        marked = f"REPLACE({text}, ' ', ' ' || {mark})"
        return f"REPLACE(REPLACE({marked}, {mark} || ' ', ''), {mark}, '')"

    def tidied(self, column: str, may_have_spaces: bool) -> str:
        """`spaced` is long here."""
        if may_have_spaces:
            return f"TRIM({self.spaced(column)})"
        return f"TRIM({column}, {_characters(map(ord, SPACES))})"

    def folded(self, text: str, lower: Mapping[str, str]) -> str:
        """Only A to Z are lowered here, and `is_among` allows for the others."""
        return f"LOWER({text})"

    def is_among(self, folded: str, texts: Iterable[str], lower: Mapping[str, str]) -> str:
        forms = {special: special for special in "*?["}
        for capital, small in lower.items():
            if not capital.isascii():
                forms[small] = forms.get(small, small) + capital
        classes = {ord(c): f"[{each}]" for c, each in forms.items()}
        patterns = {text: text.translate(classes) for text in texts}
        plain = [text for text, pattern in patterns.items() if text == pattern]
        tests = [f"{folded} GLOB {self.literal(p)}" for text, p in patterns.items() if text != p]
        return " OR ".join([super().is_among(folded, plain, lower)] * bool(plain) + tests)

    def has_any(self, text: str, characters: Ranges) -> str:
        spans = (_characters([a] if a == b else [a, ord("-"), b]) for a, b in characters)
        return f"{text} GLOB '*[' || {' || '.join(spans)} || ']*'"

    def is_zero_padded(self, text: str) -> str:
        return f"{text} GLOB '0[0-9]*'"

    def is_number(self, text: str) -> str:
        """CAST reads the start of any text, but a comparison converts only a whole one."""
        return f"CAST({text} AS REAL) = {text}"

    def has_thousands(self, text: str, mark: str, decimal: str) -> str:
        whole = f"ABS(CAST(REPLACE({text}, '{mark}', '') AS INTEGER))"
        written = f"REPLACE(PRINTF('%,d', {whole}), ',', '{mark}')"
        return (
            f"{text} GLOB '*{mark}*' AND {text} NOT GLOB '*[{decimal}eE]*{mark}*' "
            f"AND LTRIM({text}, '+-') || 'e' GLOB {written} || '[{decimal}eE]*'"
        )


def _characters(codes: Iterable[int]) -> str:
    return f"CHAR({', '.join(map(str, codes))})"


DIALECTS = {each.name: each for each in (_Spark(), _Postgres(), _DuckDB(), _SQLite())}
