"""A model as one query: read the columns, add up the terms, and turn scores into answers."""

import re
from collections.abc import Mapping, Sequence
from textwrap import indent
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._local.dialects import DIALECTS, Dialect
from pyspark_dslda._local.sql_cells import Categories, Numbers, cases
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import Levels, Linear, Term

_TERMS = 50  # in one bracket or call: databases limit an expression's depth, and its arguments
_CUMULATIVE = ("top", "odds", "total")  # the steps after which earlier values are still read
_LEAST_EXPONENT = -600.0  # PostgreSQL raises an error where EXP would round to 0.


def query(
    model: AdditiveModel,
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
    steps, number = _Steps(sql), sql.literal

    inputs = _inputs(steps, sql, model)
    values = [each for term in model.terms for each in _basis(sql, term, *inputs[term.input])]
    if not all(isinstance(term, Linear) and term.missing is None for term in model.terms):
        values = steps.bind("basis", "b", model.features.named(model.sources), values)

    sums, two = [], len(labels) == 2
    for weights, start in zip(model.weights, model.intercepts, strict=True):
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
    outputs = map(sql.identifier, _output_names(sql, [*labels], model.columns, prefix))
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


def _basis(sql: Dialect, term: Term, value: str, is_gap: str) -> list[str]:
    functions = term.sql(value, sql.literal)
    if term.missing is None or isinstance(term, Levels):
        return functions
    pairs = zip(term.missing.tolist(), functions, strict=True)
    return [f"CASE WHEN {is_gap} THEN {sql.literal(own)} ELSE {f} END" for own, f in pairs]


def _inputs(steps: _Steps, sql: Dialect, model: AdditiveModel) -> dict[int, tuple[str, str]]:
    """For each input in use: its value, and the test of whether a number is a gap."""
    names, encoding = model.columns, model.inputs.only(model.in_use)
    trained = model.inputs.columns
    if encoding.vector:
        encoding = Encoding([*map(Feature, names)])
        trained = model.features.names if isinstance(model.features.names, list) else []
    _check_apart(sql, names, trained)
    levels = {term.input: term for term in model.terms if isinstance(term, Levels)}
    readers = [
        Categories(sql, feature, levels[at], encoding)
        if at in levels
        else Numbers(sql, feature, encoding)
        for at, feature in zip(model.in_use.tolist(), encoding.features, strict=True)
    ]
    texts = steps.bind("texts", "text", names, [each.text() for each in readers])
    read = [each.read(text) for each, text in zip(readers, texts, strict=True)]
    cells = steps.bind("cells", "cell", names, read)
    values = [each.value(cell) for each, cell in zip(readers, cells, strict=True)]
    gaps = {
        name: each.is_gap(cell)
        for name, each, cell in zip(names, readers, cells, strict=True)
        if isinstance(each, Numbers) and not model.inputs.vector
    }
    about = [*names, *(f"gap {name}" for name in gaps)]
    bound = steps.bind("inputs", "x", about, [*values, *gaps.values()])
    tests = dict(zip(gaps, bound[len(names) :], strict=True))
    found = zip(model.in_use.tolist(), names, bound, strict=False)
    return {at: (value, tests.get(name, "")) for at, name, value in found}


def _check_apart(sql: Dialect, used: Sequence[str], trained: Sequence[str]) -> None:
    """DuckDB would read a twin that the model does not use, too: it renames the later of two."""
    seen = {sql.known_as(name): name for name in used}
    for name in [*used, *trained] if sql.name == "duckdb" else used:
        if (twin := seen.get(sql.known_as(name), name)) != name:
            raise ValueError(
                f"{sql.name} SQL takes the columns {name!r} and {twin!r} for one. Rename one, and "
                "fit again."
            )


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
