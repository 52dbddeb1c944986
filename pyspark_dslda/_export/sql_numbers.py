"""The readers for a column of numbers: what `CellReader` makes of a cell, or NULL if in doubt."""

from pyspark_dslda._cells.text import TRUTH, missing_numbers
from pyspark_dslda._export.sql_parts import Part, Reader, cases


class Numbers(Reader):
    """For a column whose type is one of numbers."""

    def read(self, text: str) -> str:
        """With decimal commas, a text such as 1.234 would be cast to another number."""
        number = self._sql.cast_number(self._column)
        if self._encoding.decimal == ".":
            return number
        return f"CASE WHEN {self._sql.is_typed(self._column)} THEN {number} END"

    def part(self, number: str, part: Part) -> str:
        recoded, codes = self._encoding.rules.recoded, set(missing_numbers(self._gaps))
        codes = (codes - recoded.keys()) | {old for old, new in recoded.items() if new in codes}
        nullable = number if self.text() else self._column  # A cast may give NULL for a text.
        return part.of_number(number, self._sql.is_gap(nullable, number, sorted(codes)), recoded)


class AnyNumbers(Numbers):
    """For numbers or their text."""

    def text(self) -> str:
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
            for word, number in self._encoding.rules.words_of(self._feature.column).items()
        ]
        mark, plain = ",", text
        if self._encoding.decimal == ",":
            mark, plain = ".", f"REPLACE({text}, ',', '.')"
        if self._unit:
            joined = f"REPLACE(REPLACE({text}, '{mark}', ''), ',', '.')"
            has_marks = sql.has_thousands(text, mark, self._encoding.decimal)
            is_read = f"{has_marks} AND {sql.is_number(joined)}"
            whens.append(f"WHEN {is_read} THEN CAST({joined} AS {sql.double})")
        elif mark == ".":  # A point is read as a decimal point, unless it may be the other kind.
            whens.append(f"WHEN {sql.has_thousands(text, mark, ',')} THEN {sql.infinity}")
        whens.append(f"WHEN {sql.is_number(plain)} THEN CAST({plain} AS {sql.double})")
        whens.append(f"WHEN {sql.is_missing(text, self._gaps)} THEN NULL")
        whens += [f"WHEN LOWER({text}) = '{word}' THEN {quote(n)}" for word, n in TRUTH.items()]
        return cases(whens, sql.infinity)
