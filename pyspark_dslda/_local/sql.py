"""A model as one query: read the columns, transform them, score, and turn scores into answers."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from textwrap import indent
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._local.dialects import DIALECTS, Dialect
from pyspark_dslda._local.sql_cells import Categories, Numbers, cases
from pyspark_dslda._results.scorer import Scorer
from pyspark_dslda.core._moments.transform import UNBOUNDED

_TERMS = 50  # in one bracket or call: databases limit an expression's depth, and its arguments
_CUMULATIVE = ("top", "odds", "total")  # the steps after which earlier values are still read
_LEAST_EXPONENT = -600.0  # PostgreSQL raises an error where EXP would round to 0.


def query(
    scorer: Scorer,
    encoding: Encoding | None,
    labels: Mapping[str, Any],
    shifts: Sequence[float],
    table: str,
    dialect_name: str,
    prefix: str,
) -> str:
    """`labels` gives the value to predict for each class's name. Invalid rows get NULL."""
    if dialect_name not in DIALECTS:
        raise ValueError(f"dialect must be one of {', '.join(DIALECTS)}; got {dialect_name!r}.")
    if not all(part.strip() for part in table.split(".")):
        raise ValueError(f"table must be a name, such as clinic.visits; got {table!r}.")
    sql = DIALECTS[dialect_name]
    steps, number, names = _Steps(sql), sql.literal, scorer.names

    values, columns = _features(steps, sql, scorer, encoding)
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
    summed = f"NULLIF({_nested(odds, ' + ', '({})')}, {sql.nan})"  # A score may overflow.
    (total,) = steps.bind("total", "total", ["odds"], [summed])

    choices = zip(shifted, labels.values(), strict=True)
    whens = [f"WHEN {score} >= {winning} THEN {number(label)}" for score, label in choices]
    results = [cases([f"WHEN {total} IS NULL THEN NULL", *whens])]
    results += [f"{own} / {total}" for own in odds]
    outputs = map(sql.identifier, _output_names(sql, [*labels], columns, prefix))
    source = ".".join(map(sql.identifier, table.split(".")))
    return steps.select(dict(zip(outputs, results, strict=True)), source)


def _output_names(
    sql: Dialect, classes: Sequence[str], columns: Sequence[str], prefix: str
) -> list[str]:
    """Names that the database tells from each other, and from the columns that the model reads."""
    names = [f"{prefix}prediction", *(f"{prefix}probability_{name}" for name in classes)]
    if not {*map(sql.known_as, columns)}.isdisjoint(map(sql.known_as, names)):
        return _output_names(sql, classes, columns, f"dslda_{prefix}")
    if len({*map(sql.known_as, names)}) < len(names):
        names[1:] = [f"{prefix}probability_{at}_{name}" for at, name in enumerate(classes)]
    if len({*map(sql.known_as, names)}) < len(names):
        raise ValueError(f"{sql.name} SQL cuts long names short. Give a shorter prefix.")
    return names


class _Steps:
    """Each step names some values for the later ones, and none of those reach the result."""

    def __init__(self, sql: Dialect) -> None:
        self._sql, self._steps = sql, dict[str, dict[str, str]]()

    def bind(self, step: str, prefix: str, about: Sequence[str], values: list[str]) -> list[str]:
        """What stands for each of `values` from here on."""
        # A cumulative step also holds the scores, of which it has as many again.
        if not 0 < len(values) * (1 + (step in _CUMULATIVE)) <= self._sql.max_named:
            return [f"({value})" for value in values]
        words = (re.sub("[^a-z0-9]+", "_", each.lower())[:30] for each in about)
        names = [f"{prefix}{at}_{word}".rstrip("_") for at, word in enumerate(words, 1)]
        self._steps[step] = dict(zip(names, values, strict=True))
        return names if self._sql.name == "sqlite" else [f"{step}.{name}" for name in names]

    def select(self, outputs: Mapping[str, str], table: str) -> str:
        sql, results = self._sql, list(outputs.values())
        if sql.name == "sqlite":
            joins, results = self._in_subquery(results)
        else:
            joins = "\n".join(
                f"CROSS JOIN LATERAL (SELECT\n{_listed(_named(values))}{sql.fence}\n) AS {step}"
                for step, values in self._steps.items()
            )
        named = _listed(["source.*", *_named(dict(zip(outputs, results, strict=True)))])
        return f"SELECT\n{named}\nFROM {sql.source(table, [*outputs])}\n{joins}\n"

    def _in_subquery(self, results: Sequence[str]) -> tuple[str, list[str]]:
        """SQLite has no LATERAL. The steps run in a subquery, and JSON carries the results out."""
        steps, source = [], ""
        for step, values in self._steps.items():
            # Passing on every value would outgrow a SELECT, and only the last steps need to.
            body = _listed(["*"] * (step in _CUMULATIVE and bool(source)) + _named(values))
            steps.append(f"{step} AS (SELECT\n{body}{source}{self._sql.fence})")
            source = f"\nFROM {step}"
        chunks = [results[at : at + _TERMS] for at in range(0, len(results), _TERMS)]
        arrays = _listed([f"json_array(\n{_listed(chunk)}\n)" for chunk in chunks])
        packed = (
            "WITH " + ",\n".join(steps) + f"\nSELECT json_array(json_array(\n{arrays}\n)){source}"
        )
        paths = (f"'$[{at // _TERMS}][{at % _TERMS}]'" for at in range(len(results)))
        joins = f"CROSS JOIN json_each((\n{indent(packed, '  ')}\n)) AS answers"
        return joins, [f"json_extract(answers.value, {path})" for path in paths]


def _features(
    steps: _Steps, sql: Dialect, scorer: Scorer, encoding: Encoding | None
) -> tuple[list[str], list[str]]:
    """The selected features, and the columns that they come from."""
    entries: list[tuple[Feature, int | None]]
    if encoding and not encoding.vector:
        every = [(f, at) for f in encoding.features for at in _places(f)]
        entries, trained = [every[j] for j in scorer.rule.features], encoding.columns
    else:
        entries, encoding = [(Feature(name), None) for name in scorer.names], Encoding()
        trained = scorer.all_names if isinstance(scorer.all_names, list) else []
    used = {feature.column: feature for feature, _ in entries}
    _check_apart(sql, [*used], trained)
    readers: dict[str, Numbers | Categories] = {
        name: Numbers(sql, feature, encoding)
        if feature.levels is None
        else Categories(sql, feature, [at or 0 for f, at in entries if f is feature], encoding)
        for name, feature in used.items()
    }
    texts = steps.bind("texts", "text", [*used], [each.text() for each in readers.values()])
    read = [each.read(text) for each, text in zip(readers.values(), texts, strict=True)]
    cells = dict(zip(used, steps.bind("cells", "cell", [*used], read), strict=True))
    values = [
        reader.value(cells[feature.column])
        if isinstance(reader := readers[feature.column], Numbers)
        else reader.dummy(cells[feature.column], at or 0)
        for feature, at in entries
    ]
    return steps.bind("features", "x", scorer.names, values), [*used]


def _places(feature: Feature) -> Sequence[int | None]:
    return [None] if feature.levels is None else range(len(feature.levels))


def _check_apart(sql: Dialect, used: Sequence[str], trained: Sequence[str]) -> None:
    """DuckDB would read a twin that the model does not use, too: it renames the later of two."""
    seen = {sql.known_as(name): name for name in used}
    for name in [*used, *trained] if sql.name == "duckdb" else used:
        if (twin := seen.get(sql.known_as(name), name)) != name:
            raise ValueError(
                f"{sql.name} SQL takes the columns {name!r} and {twin!r} for one. Rename one, and "
                "fit again."
            )


def _transformed(sql: Dialect, scorer: Scorer, at: int, x: str) -> str:
    transform, number = scorer.transform, sql.literal
    if transform.knots is None:
        return f"SIGN({x}) * SQRT(ABS({x}))"
    if transform.scores is None:
        low, high = transform.knots[at].tolist()
        if high == UNBOUNDED:
            return x
        whens = [f"WHEN {x} < {number(low)} THEN {number(low)}"]
        whens += [f"WHEN {x} > {number(high)} THEN {number(high)}", f"ELSE {x}"]
        return f"CASE {' '.join(whens)} END - {number(float(transform.at_zero[at]))}"
    points = list(zip(transform.knots[at].tolist(), transform.scores[at].tolist(), strict=True))
    whens = [f"{x} <= {number(points[0][0])} THEN {number(points[0][1])}"]
    whens += [
        f"{x} <= {number(b)} THEN {number(s)} + {number((t - s) / (b - a))} * ({x} - {number(a)})"
        for (a, s), (b, t) in pairwise(points)
        if b > a
    ]
    whens.append(f"{x} IS NOT NULL THEN {number(points[-1][1])}")
    return cases([f"WHEN {each}" for each in whens])


def _nested(items: Sequence[str], between: str, bracket: str) -> str:
    if len(items) <= _TERMS:
        return bracket.format(between.join(items)) if len(items) > 1 else items[0]
    parts = [
        _nested(items[at : at + _TERMS], between, bracket) for at in range(0, len(items), _TERMS)
    ]
    return _nested(parts, between, bracket)


def _named(values: Mapping[str, str]) -> list[str]:
    return [f"{value} AS {name}" for name, value in values.items()]


def _listed(items: Sequence[str]) -> str:
    """No name or text in them holds a line break, so indenting leaves them as they are."""
    return indent(",\n".join(items), "  ")
