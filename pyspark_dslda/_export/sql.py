"""A model as one query: read the columns, name each one's part, add those up, and answer."""

import re
from collections.abc import Iterator, Mapping, Sequence
from textwrap import indent
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._export.dialects import DIALECTS, Dialect
from pyspark_dslda._export.sql_categories import AnyCategories, Categories
from pyspark_dslda._export.sql_dates import Ages
from pyspark_dslda._export.sql_numbers import AnyNumbers, Numbers
from pyspark_dslda._export.sql_parts import MOST_TERMS, Part, Reader, cases, nested
from pyspark_dslda._export.sql_words import Texts
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import Words

_CUMULATIVE = ("top", "odds", "total")  # the steps after which earlier values are still read
_PREFIXES = {"texts": "text", "cells": "x", "parts": "part"}  # of the names of values
_DECIMALS = 9  # of a score; its parts have more, as their errors add up
_LEAST_EXPONENT = -600.0  # PostgreSQL raises an error where EXP would round to 0.


def query(
    model: AdditiveModel,
    labels: Mapping[str, Any],
    shifts: Sequence[float],
    table: str,
    dialect_name: str,
    prefix: str,
    any_types: bool,
) -> str:
    """`labels` gives the value to predict for each class's name. Invalid rows get NULL."""
    if dialect_name not in DIALECTS:
        raise ValueError(f"dialect must be one of {', '.join(DIALECTS)}; got {dialect_name!r}.")
    if not all(part.strip() for part in table.split(".")):
        raise ValueError(f"table must be a name, such as clinic.visits; got {table!r}.")
    sql = DIALECTS[dialect_name]
    steps, scored = _Steps(sql), [*labels][-len(model.intercepts) :]
    decimals = _DECIMALS + len(str(len(model.in_use)))
    readers = [*_readers(sql, model, any_types)]
    texts = {at: text for at, each in enumerate(readers) if (text := each.text())}
    names = [model.columns[at] for at in texts]
    texts = dict(zip(texts, steps.bind("texts", names, [*texts.values()]), strict=True))
    cells = [each.read(texts.get(at, "")) for at, each in enumerate(readers)]
    cells = steps.bind("cells", model.columns, cells)

    parts = [
        reader.part(cell, Part(sql, own, score, decimals))
        for score in range(len(scored))
        for reader, cell, own in zip(readers, cells, model.parts, strict=True)
    ]
    is_one = len(scored) == 1
    about = [name if is_one else f"{name} for {k}" for k in scored for name in model.columns]
    parts, sums = steps.bind("parts", about, parts), []
    for score, start in enumerate(model.intercepts):
        own = parts[score * len(cells) : (score + 1) * len(cells)]
        sums.append(nested([f"CAST({sql.literal(start)} AS {sql.double})", *own], "\n  + ", "({})"))
    scores = steps.bind("scores", ["log odds"] if is_one else [f"score {k}" for k in scored], sums)
    results = (_of_two if is_one else _of_many)(sql, steps, scores, [*labels.values()], shifts)
    outputs = map(sql.identifier, _output_names(sql, [*labels], model.columns_read, prefix))
    source = ".".join(map(sql.identifier, table.split(".")))
    return steps.select(dict(zip(outputs, results, strict=True)), source)


def _of_two(
    sql: Dialect, steps: "_Steps", scores: list[str], labels: list[Any], shifts: Sequence[float]
) -> list[str]:
    """The prediction and the probabilities."""
    (score,), number, most = scores, sql.literal, sql.literal(-_LEAST_EXPONENT)
    whens = [f"WHEN ABS({score}) < {most} THEN EXP({score})"]
    whens += [f"WHEN ABS({score}) < {sql.infinity} THEN EXP(SIGN({score}) * {most})"]
    (odds,) = steps.bind("odds", ["odds"], [cases(whens)])
    whens = [f"WHEN {odds} IS NULL THEN NULL"]
    whens += [f"WHEN {score} > {number(shifts[0] - shifts[1])} THEN {number(labels[1])}"]
    return [cases(whens, number(labels[0])), f"1 / (1 + {odds})", f"{odds} / (1 + {odds})"]


def _of_many(
    sql: Dialect, steps: "_Steps", scores: list[str], labels: list[Any], shifts: Sequence[float]
) -> list[str]:
    """Likewise."""
    number, least = sql.literal, sql.literal(_LEAST_EXPONENT)
    shifted = [f"{s} + {number(by)}" if by else s for s, by in zip(scores, shifts, strict=True)]
    tops = [nested(each, ", ", sql.greatest + "({})") for each in (scores, shifted)]
    highest, winning = steps.bind("top", ["highest", "winning"], tops)
    powers = [
        f"EXP(CASE WHEN {s} - {highest} < {least} THEN {least} ELSE {s} - {highest} END)"
        for s in scores
    ]
    odds = steps.bind("odds", [f"odds {label}" for label in labels], powers)
    summed = f"NULLIF({nested(odds, ' + ', '({})')}, {sql.nan})"  # A score may overflow.
    (total,) = steps.bind("total", ["total"], [summed])
    whens = [
        f"WHEN {score} >= {winning} THEN {number(label)}"
        for score, label in zip(shifted, labels, strict=True)
    ]
    return [cases([f"WHEN {total} IS NULL THEN NULL", *whens]), *(f"{o} / {total}" for o in odds)]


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

    def bind(self, step: str, about: Sequence[str], values: list[str]) -> list[str]:
        """What stands for each of `values` from here on."""
        # A cumulative step also holds the scores, of which it has as many again.
        if not 0 < len(values) * (1 + (step in _CUMULATIVE)) <= self._sql.max_named:
            return [f"({value})" for value in values]
        words = (re.sub("[^a-z0-9]+", "_", each.lower()).strip("_")[:30] for each in about)
        names = [
            f"{_PREFIXES.get(step, step[0])}{at}_{word}".rstrip("_")
            for at, word in enumerate(words, 1)
        ]
        self._steps[step] = dict(zip(names, values, strict=True))
        is_bare = self._sql.name == "sqlite" or step == "cells"
        return names if is_bare else [f"{step}.{name}" for name in names]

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
        chunks = [results[at : at + MOST_TERMS] for at in range(0, len(results), MOST_TERMS)]
        arrays = _listed([f"json_array(\n{_listed(chunk)}\n)" for chunk in chunks])
        packed = (
            "WITH " + ",\n".join(steps) + f"\nSELECT json_array(json_array(\n{arrays}\n)){source}"
        )
        paths = (f"'$[{at // MOST_TERMS}][{at % MOST_TERMS}]'" for at in range(len(results)))
        joins = f"CROSS JOIN json_each((\n{packed}\n)) AS answers"
        return joins, [f"json_extract(answers.value, {path})" for path in paths]


def _readers(sql: Dialect, model: AdditiveModel, any_types: bool) -> Iterator[Reader]:
    """For each input in use. One whose training cells needed a long reader gets it in any case."""
    encoding, trained = model.inputs.only(model.in_use), model.inputs.columns
    if encoding.vector:
        encoding = Encoding([*map(Feature, model.columns)])
        trained = model.features.names if isinstance(model.features.names, list) else []
    _check_apart(sql, model.columns_read, trained)
    for feature, part in zip(encoding.features, model.parts, strict=False):  # Any time is last.
        given, name = (sql, feature, encoding), feature.column
        if feature.kind == "age":
            yield Ages(*given)
        elif isinstance(term := part.terms[0], Words):
            yield Texts(*given, term)
        elif feature.levels is not None:
            is_short = not any_types and Categories.suits(feature.levels)
            yield Categories(*given) if is_short else AnyCategories(*given, part)
        elif any_types or encoding.rules.reading_of(name)[1] or encoding.rules.words_of(name):
            yield AnyNumbers(*given)
        else:
            yield Numbers(*given)


def _check_apart(sql: Dialect, used: Sequence[str], trained: Sequence[str]) -> None:
    """DuckDB would read a twin that the model does not use, too: it renames the later of two."""
    seen = {sql.known_as(name): name for name in used}
    for name in [*used, *trained] if sql.name == "duckdb" else used:
        if (twin := seen.get(sql.known_as(name), name)) != name:
            raise ValueError(
                f"{sql.name} SQL takes the columns {name!r} and {twin!r} for one. Rename one, and "
                "fit again."
            )


def _named(values: Mapping[str, str]) -> list[str]:
    return [f"{value} AS {name}" for name, value in values.items()]


def _listed(items: Sequence[str]) -> str:
    """No name or text in them holds a line break, so indenting leaves them as they are."""
    return indent(",\n".join(items), "  ")
