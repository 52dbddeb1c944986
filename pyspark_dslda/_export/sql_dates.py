"""The reader for a column of dates, which count as their days before the time's."""

from pyspark_dslda._cells.dates import MONTHS, PACKED, PIVOT
from pyspark_dslda._export.sql_parts import Part, Reader, cases

_BETWEEN = {
    "spark": "DATEDIFF(CAST({} AS DATE), CAST({} AS DATE))",
    "sqlite": "JULIANDAY({}) - JULIANDAY({})",
}
_WIDTH = 20  # more than a date's fields have together


class Ages(Reader):
    def read(self, text: str) -> str:
        """The days, with NULL for a gap and infinity for what cannot be read."""
        sql, rules, whens, dates = self._sql, self._encoding.rules, [], []
        for name in (self._encoding.features[-1].column, self._feature.column):
            cell = f"LOWER(TRIM(CAST(source.{sql.identifier(name)} AS {sql.text})))"
            whens.append(f"WHEN {sql.is_missing(cell, rules.reading_of(name)[0])} THEN NULL")
            dates.append(_as_iso(cell, rules.dates_of(name) or "iso"))
        between = _BETWEEN.get(sql.name, "CAST({} AS DATE) - CAST({} AS DATE)").format(*dates)
        return cases(whens, f"COALESCE(CAST({between} AS {sql.double}), {sql.infinity})")

    def part(self, days: str, part: Part) -> str:
        return part.of_number(days, f"{days} IS NULL", {})


def _as_iso(cell: str, order: str) -> str:
    """As 2024-01-31, or NULL."""
    whens = [f"WHEN {cell} LIKE '____-__-__%' THEN SUBSTR({cell}, 1, 10)"]
    if order == "iso":
        return f"CASE {whens[0]} END"
    fields = _by_places(cell, order) if order in PACKED else _by_marks(cell, order)
    year, month, day = fields["y"], fields["m"], fields.get("d", "'1'")
    century = (
        f"CASE WHEN LENGTH({year}) = 4 THEN '' WHEN {year} < '{PIVOT}' THEN '20' ELSE '19' END"
    )
    numbers = [f"WHEN '{name}' THEN '{at:02}'" for at, name in enumerate(MONTHS, 1)]
    month = f"CASE SUBSTR({month}, 1, 3) {' '.join(numbers)} ELSE {_two_digits(month)} END"
    return cases(whens, f"{century} || {year}\n|| '-' || {month}\n|| '-' || {_two_digits(day)}")


def _by_places(cell: str, order: str) -> dict[str, str]:
    if order == "yyyymmdd":  # Spark prints the double 20240110 as 2.024011E7.
        cell = f"REPLACE(REPLACE({cell}, '.', ''), 'e7', '0')"
    return {f: f"SUBSTR({cell}, {order.index(f) + 1}, {order.count(f)})" for f in "ymd"}


def _by_marks(cell: str, order: str) -> dict[str, str]:
    """Wide blanks in place of the marks put each field in a stretch of its own."""
    spaced = f"REPLACE({cell}, ',', '')"
    for mark in (". ", *"-/."):
        spaced = f"REPLACE({spaced}, '{mark}', ' ')"
    spaced = f"REPLACE({spaced}, ' ', '{' ' * _WIDTH}')"
    return {f: f"TRIM(SUBSTR({spaced}, {1 + _WIDTH * at}, {_WIDTH}))" for at, f in enumerate(order)}


def _two_digits(field: str) -> str:
    return f"SUBSTR('0' || {field}, LENGTH({field}))"
