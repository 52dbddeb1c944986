"""A model as one query: read the columns, transform them, score, and turn scores into answers."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from textwrap import indent
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.text import finder, key, missing_numbers, number_key
from pyspark_dslda._local.dialects import DIALECTS, Dialect
from pyspark_dslda._local.scorer import Scorer

_MAX_NAMED = 900  # A SELECT may have 1,664 columns in PostgreSQL, and 2,000 in SQLite.
_TERMS = 50  # in one bracket or call: databases limit an expression's depth, and its arguments
_LEAST_EXPONENT = -600.0  # PostgreSQL raises an error where EXP would round to 0.


def query(
    scorer: Scorer,
    encoding: Encoding | None,
    labels: Mapping[str, Any],
    shifts: Sequence[float],
    table: str,
    dialect_name: str,
) -> str:
    """`labels` gives the value to predict for each class's name. Invalid rows get NULL."""
    if dialect_name not in DIALECTS:
        raise ValueError(f"dialect must be one of {', '.join(DIALECTS)}; got {dialect_name!r}.")
    if not all(part.strip() for part in table.split(".")):
        raise ValueError(f"table must be a name, such as clinic.visits; got {table!r}.")
    sql = DIALECTS[dialect_name]
    steps, number, names = _Steps(sql), sql.literal, scorer.names

    values = steps.bind("features", "x", names, _features(sql, scorer, encoding))
    if scorer.transform.kind != "none":
        curves = [_transformed(sql, scorer, at, value) for at, value in enumerate(values)]
        values = steps.bind("transformed", "t", names, curves)

    sums, two = [], len(labels) == 2
    for weights, start in zip(scorer.rule.coefficients, scorer.rule.intercepts, strict=True):
        terms = [f"{number(w)} * {value}" for w, value in zip(weights, values, strict=True)]
        sums.append(_nested([f"CAST({number(start)} AS {sql.double})", *terms], "\n  + ", "({})"))
    scores = [number(0.0)] * two + steps.bind("scores", "score", [*labels][two:], sums)

    shifted = [f"{s} + {number(by)}" if by else s for s, by in zip(scores, shifts, strict=True)]
    tops = [_nested(each, ", ", sql.greatest + "({})") for each in (scores, shifted)]
    highest, winning = steps.bind("top", "top", ["score", "shifted"], tops)
    least = number(_LEAST_EXPONENT)
    powers = [
        f"EXP(CASE WHEN {s} - {highest} < {least} THEN {least} ELSE {s} - {highest} END)"
        for s in scores
    ]
    odds = steps.bind("odds", "odds", [*labels], powers)
    (total,) = steps.bind("total", "total", ["odds"], [_nested(odds, " + ", "({})")])

    choices = zip(shifted, labels.values(), strict=True)
    cases = "".join(f"\n  WHEN {score} >= {winning} THEN {number(v)}" for score, v in choices)
    outputs = {"prediction": f"CASE\n  WHEN {total} IS NULL THEN NULL{cases}\nEND"}
    outputs |= {f"probability_{c}": f"{own} / {total}" for c, own in zip(labels, odds, strict=True)}
    return steps.select(outputs, ".".join(map(sql.identifier, table.split("."))))


class _Steps:
    """Each step names some values for the later ones, and none of those reach the result."""

    def __init__(self, sql: Dialect) -> None:
        self._sql, self._steps = sql, dict[str, str]()

    def bind(self, step: str, prefix: str, about: Sequence[str], values: list[str]) -> list[str]:
        """What stands for each of `values` from here on."""
        if not 0 < len(values) <= _MAX_NAMED:
            return [f"({value})" for value in values]
        words = (re.sub("[^a-z0-9]+", "_", each.lower())[:30] for each in about)
        names = [f"{prefix}{at}_{word}".rstrip("_") for at, word in enumerate(words, 1)]
        self._steps[step] = _listed([f"{v} AS {n}" for v, n in zip(values, names, strict=True)])
        return names if self._sql.name == "sqlite" else [f"{step}.{name}" for name in names]

    def select(self, outputs: Mapping[str, str], table: str) -> str:
        sql, results = self._sql, list(outputs.values())
        if sql.name == "sqlite":
            # It has no LATERAL. The steps nest in a subquery, and a JSON array carries them out.
            inner = ""
            for body in self._steps.values():
                start, source = ("*,", f"\nFROM ({inner})") if inner else ("", "")
                inner = f"SELECT {start}".rstrip() + f"\n{body}{source}{sql.fence}"
            packed = f"SELECT json_array(json_array(\n{_listed(results)}\n))\nFROM ({inner})"
            joins = f"CROSS JOIN json_each((\n{indent(packed, '  ')}\n)) AS answers"
            results = [f"json_extract(answers.value, '$[{at}]')" for at in range(len(results))]
        else:
            joins = "\n".join(
                f"CROSS JOIN LATERAL (SELECT\n{body}{sql.fence}\n) AS {step}"
                for step, body in self._steps.items()
            )
        named = [f"{v} AS {sql.identifier(n)}" for n, v in zip(outputs, results, strict=True)]
        return f"SELECT\n{_listed(['source.*', *named])}\nFROM {table} AS source\n{joins}\n"


def _features(sql: Dialect, scorer: Scorer, encoding: Encoding | None) -> list[str]:
    if not encoding or encoding.vector:
        return [_number(sql, Feature(name), Encoding()) for name in scorer.names]
    entries = [(each, level) for each in encoding.features for level in each.levels or [None]]  # type: ignore[list-item]
    return [
        _number(sql, feature, encoding) if level is None else _dummy(sql, feature, level)
        for feature, level in (entries[j] for j in scorer.rule.features)
    ]


def _cell(sql: Dialect, feature: Feature) -> tuple[str, str]:
    """The column, and its text."""
    column = f"source.{sql.identifier(feature.column)}"
    return column, f"TRIM(CAST({column} AS {sql.text}))"


def _number(sql: Dialect, feature: Feature, encoding: Encoding) -> str:
    """The column may hold numbers or their text. With no mean to fill it, a gap is NULL."""
    (column, text), quote = _cell(sql, feature), sql.literal
    words, unit = encoding.rules.reading_of(feature.column)
    fill, value = "NULL" if feature.mean is None else quote(float(feature.mean)), column
    gaps = ", ".join(map(quote, dict.fromkeys(word.strip().lower() for word in words)))
    cases = [f"{column} IS NULL OR LOWER({text}) IN ({gaps}) THEN {fill}"]
    cases += [
        f"{text} = {quote(t)} THEN {quote(float(n))}" for t, n in encoding.replacements.items()
    ]
    if unit:
        value = f"REPLACE({text}, {quote(unit)}, '')"
    if encoding.decimal == ",":
        value = f"REPLACE({value if unit else text}, ',', '.')"
    elif unit:
        value = f"REPLACE({value}, ',', '')"
    if sql.name == "sqlite":  # It would read any word as 0.
        cases.append(f"TRIM({value}) GLOB '*[^0-9eE.+-]*' THEN NULL")
    value = f"CAST({value} AS {sql.double})"
    if codes := sorted(set(missing_numbers(words))):
        cases.append(f"{value} IN ({', '.join(map(quote, codes))}) THEN {fill}")
    return "CASE" + "".join(f"\n  WHEN {case}" for case in cases) + f"\n  ELSE {value}\nEND"


def _dummy(sql: Dialect, feature: Feature, level: str) -> str:
    """It lists the level's usual spellings, as some databases can lower only A to Z."""
    levels = feature.levels or []
    find, spellings = (
        finder(levels),
        [level, key(level), number_key(level), f"{number_key(level)}.0"],
    )
    spellings += [case(level) for case in (str.lower, str.upper, str.title)]
    texts = {
        lowered
        for text in spellings
        if find(text) == levels.index(level)
        for lowered in (text.lower(), text.encode().lower().decode())
    }
    if {*map(key, levels)} <= {"true", "false"}:
        texts.add("1" if key(level) == "true" else "0")
    listed = ", ".join(map(sql.literal, sorted(texts)))
    return f"CASE WHEN LOWER({_cell(sql, feature)[1]}) IN ({listed}) THEN 1 ELSE 0 END"


def _transformed(sql: Dialect, scorer: Scorer, at: int, x: str) -> str:
    transform, number = scorer.transform, sql.literal
    if transform.knots is None or transform.scores is None:
        return f"SIGN({x}) * SQRT(ABS({x}))"
    points = list(zip(transform.knots[at].tolist(), transform.scores[at].tolist(), strict=True))
    cases = [f"{x} <= {number(points[0][0])} THEN {number(points[0][1])}"]
    cases += [
        f"{x} <= {number(b)} THEN {number(s)} + {number((t - s) / (b - a))} * ({x} - {number(a)})"
        for (a, s), (b, t) in pairwise(points)
        if b > a
    ]
    cases.append(f"{x} IS NOT NULL THEN {number(points[-1][1])}")
    return "CASE" + "".join(f"\n  WHEN {case}" for case in cases) + "\nEND"


def _nested(items: Sequence[str], between: str, bracket: str) -> str:
    if len(items) <= _TERMS:
        return bracket.format(between.join(items)) if len(items) > 1 else items[0]
    parts = [
        _nested(items[at : at + _TERMS], between, bracket) for at in range(0, len(items), _TERMS)
    ]
    return _nested(parts, between, bracket)


def _listed(items: Sequence[str]) -> str:
    """No name or text in them holds a line break, so indenting leaves them as they are."""
    return indent(",\n".join(items), "  ")
