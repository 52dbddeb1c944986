"""How each database writes a name, a text and a number, so that none of them is ever code."""

import re
from dataclasses import dataclass

_UNWRITTEN = re.compile("[\0\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # NUL, and line breaks


@dataclass(frozen=True)
class Dialect:
    name: str
    double: str = "DOUBLE"
    text: str = "TEXT"
    greatest: str = "GREATEST"
    fence: str = ""  # keeps the planner from copying a step's expressions into each use of them

    def identifier(self, name: str) -> str:
        if _UNWRITTEN.search(name) or (
            self.name == "spark" and "${" in name
        ):  # Spark would expand that.
            raise ValueError(f"{self.name} SQL cannot name {name!r}. Rename it, and fit again.")
        quote = "`" if self.name == "spark" else '"'
        return quote + name.replace(quote, 2 * quote) + quote

    def literal(self, value: str | float) -> str:
        if isinstance(value, bool | int):
            return str(value).upper()
        if isinstance(value, float):  # Without an exponent, some databases read a DECIMAL.
            return repr(float(value)) + "e0" * ("e" not in repr(float(value)))
        if self.name == "spark":
            return "'" + re.sub(r"[\\'$\0-\x1f]", lambda m: f"\\u{ord(m[0]):04x}", value) + "'"
        if _UNWRITTEN.search(value):
            raise ValueError(f"{self.name} SQL cannot hold {value!r}. Mend it, and fit again.")
        quoted = "'" + value.replace("'", "''") + "'"
        # This form means the same whatever `standard_conforming_strings` is.
        is_escaped = self.name == "postgres" and "\\" in value
        return "E" + quoted.replace("\\", "\\\\") if is_escaped else quoted


DIALECTS = {
    "spark": Dialect("spark", text="STRING"),
    "postgres": Dialect("postgres", double="DOUBLE PRECISION", fence=" OFFSET 0"),
    "duckdb": Dialect("duckdb"),
    "sqlite": Dialect("sqlite", double="REAL", greatest="MAX", fence=" LIMIT -1 OFFSET 0"),
}
