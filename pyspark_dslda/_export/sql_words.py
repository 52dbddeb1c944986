"""The reader for a column of texts, whose part is the sum over the words that it has."""

from functools import cache
from itertools import chain
from unicodedata import normalize

import pyarrow as pa

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.words import LETTERS, composed, lowered
from pyspark_dslda._export.dialects import Dialect
from pyspark_dslda._export.sql_parts import Part, Reader, nested
from pyspark_dslda._model.terms import Words


class Texts(Reader):
    def __init__(self, sql: Dialect, feature: Feature, encoding: Encoding, term: Words) -> None:
        super().__init__(sql, feature, encoding)
        self._term, self._words = term, [_spellings(self._levels[at]) for at in term.levels]

    def read(self, text: str) -> str:
        """In lower case, and with a space on either side of each word. SQLite does only half."""
        sql, letters = self._sql, {*"".join(chain(*self._words))}
        text = f"COALESCE(CAST({self._column} AS {sql.text}), '')"
        if sql.name == "sqlite":
            return f"' ' || LOWER({text}) || ' '"
        text = sql._replaced(text, f"[^{sql._class(LETTERS)[1:]}+", " ")
        lower = {
            capital: small for small in sorted(letters) for capital in _capitals().get(small, "")
        }
        old, new = (sql.literal("".join(each)) for each in (lower, lower.values()))
        return f"' ' || TRANSLATE({text}, {old}, {new}) || ' '"

    def part(self, text: str, part: Part) -> str:
        weights = self._term.weights[part.score] * self._term.heights
        tests = (" OR ".join(self._has(text, each) for each in word) for word in self._words)
        summed = [
            f"CASE WHEN {test} THEN {self._sql.literal(weight)} ELSE 0 END"
            for test, weight in zip(tests, weights.tolist(), strict=True)
        ]
        return nested(summed, "\n  + ", "({})")

    def _has(self, text: str, word: str) -> str:
        if self._sql.name != "sqlite":
            return f"{text} LIKE '% {word} %'"
        other = "[^" + "".join(f"{chr(first)}-{chr(last)}" for first, last in LETTERS) + "]"
        forms = (c + "".join(k for k in _capitals().get(c, "") if not k.isascii()) for c in word)
        spelt = "".join(f"[{each}]" if len(each) > 1 else each for each in forms)
        return f"{text} GLOB '*{other}{spelt}{other}*'"


def _spellings(word: str) -> list[str]:
    return sorted(each for each in {word, normalize("NFD", word)} if composed(each) == word)


@cache
def _capitals() -> dict[str, str]:
    """For each letter, the others that `words_in` makes into it."""
    letters = [*map(chr, chain(*(range(first, last + 1) for first, last in LETTERS)))]
    found: dict[str, str] = {}
    for letter, small in zip(letters, lowered(pa.array(letters)).to_pylist(), strict=True):
        if letter != small:
            found[small] = found.get(small, "") + letter
    return found
