"""A rule as Spark SQL, so that scoring runs in the JVM. Only numbers ever enter the SQL text."""

import json
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.spark import _columns

SCORES = "__dslda_scores"
_VALUES = "__dslda_values"
# Up to this many terms a sum is written out and compiled. A longer one is a loop over an array.
_MAX_UNROLLED = 300


def wrong_width(d: int, found: int | str) -> str:
    return (
        f"The model has {d} features, but the data has {found}. "
        "Build the features as they were built for training."
    )


def with_scores(
    dataset: DataFrame, field: StructField, d: int, rule: Rule, transform: Transform
) -> DataFrame:
    """Add `SCORES`: a value for each row of the rule, or null if a selected feature is invalid."""
    _check_width(dataset, field, d)
    unrolled = int(np.count_nonzero(rule.coefficients)) <= _MAX_UNROLLED
    # A transform leaves an array of just the selected features, which it maps once for all classes.
    plain = transform.kind == "none" or not len(rule.features)
    places = rule.features if plain else np.arange(len(rule.features))
    sums = [
        f"{_double(intercept)} + {_dot(places[row != 0], row[row != 0], unrolled)}"
        for row, intercept in zip(rule.coefficients, rule.intercepts, strict=True)
    ]
    values = f"array({', '.join(sums)})"
    if not plain:
        values = (
            f"transform(array({_transformed(rule.features, transform)}), {_VALUES} -> {values})[0]"
        )
    complaint = wrong_width(d, "rows of another length")
    scores = (
        f"CASE WHEN {_VALUES} IS NULL THEN NULL "
        f"WHEN size({_VALUES}) != {d} THEN raise_error('{complaint}') ELSE {values} END"
    )
    return (
        dataset.withColumn(_VALUES, _as_array(field))
        # Spark copies an expression into each filter on it, but cannot copy one out of `explode`.
        .withColumn(SCORES, F.expr(f"explode(array({scores}))"))
        .drop(_VALUES)
        .withColumn(SCORES, F.expr(f"IF(0 * {_sum(_items(len(sums)))} = 0, {SCORES}, NULL)"))
    )


def without_invalid(scored: DataFrame, skip: bool) -> DataFrame:
    if skip:
        return scored.where(F.col(SCORES).isNotNull())
    complaint = "A selected feature is null, NaN or infinite. Fill it, or set handleInvalid='skip'."
    return scored.withColumn(SCORES, F.coalesce(F.col(SCORES), F.raise_error(F.lit(complaint))))


def _check_width(dataset: DataFrame, field: StructField, d: int) -> None:
    """Refuse on the driver, going by the metadata or else the first row."""
    width = _columns.declared_width(field)
    if width is None and not dataset.isStreaming:
        first = dataset.select(F.size(_as_array(field))).take(1)
        width = first[0][0] if first else None
    if width is not None and width >= 0 and width != d:
        raise ValueError(wrong_width(d, width))


def class_scores(classes: int) -> list[str]:
    """With two classes `SCORES` starts with the one score s, and the classes get 0 and s."""
    return ["0D", *_items(1)] if classes == 2 else _items(classes)


def raw_prediction(classes: int) -> Column:
    return array([f"-{SCORES}[0]", f"{SCORES}[0]"] if classes == 2 else _items(classes))


def probability(classes: int) -> Column:
    if classes == 2:
        return array([f"1 / (1 + exp({sign}{SCORES}[0]))" for sign in ("", "-")])
    return F.expr(
        f"transform(array({log_normaliser(classes)}), "
        f"total -> transform(slice({SCORES}, 1, {classes}), score -> exp(score - total)))[0]"
    )


def log_normaliser(classes: int) -> str:
    """log Σ exp(score), without overflow."""
    scores = f"array({', '.join(class_scores(classes))})"
    return (
        f"transform(array(array_max({scores})), "
        f"top -> top + ln(aggregate({scores}, 0D, (total, score) -> total + exp(score - top))))[0]"
    )


def prediction(shifts: Sequence[float]) -> Column:
    """The first class with the highest shifted score."""
    scores = class_scores(len(shifts))
    shifted = [f"{score} + {_double(shift)}" for score, shift in zip(scores, shifts, strict=True)]
    if len(shifts) == 2:
        return F.expr(f"IF({shifted[1]} > {shifted[0]}, 1D, 0D)")
    values = f"array({', '.join(shifted)})"
    return F.expr(f"CAST(array_position({values}, array_max({values})) - 1 AS DOUBLE)")


def array(items: Iterable[str]) -> Column:
    return F.expr(f"array({', '.join(items)})")


def _as_array(field: StructField) -> Column:
    features = _columns.column(field)
    if _columns.is_vector(field):
        vector = F.unwrap_udt(features)  # A dense vector's values need no copy.
        dense = F.when(vector["type"] == 1, vector["values"])
        return dense.when(features.isNotNull(), vector_to_array(features))
    return features.cast("array<double>")


def _transformed(features: np.ndarray, transform: Transform) -> str:
    x = f"{_VALUES}[f.j]"
    if transform.knots is None or transform.scores is None:
        items: list[dict] = [{"j": j} for j in features.tolist()]
        value = f"signum({x}) * sqrt(abs({x}))"
    else:  # A sum of ramps, one between each two knots. Adding 0 · x keeps an invalid x invalid.
        items = [
            {"j": j, "start": scores[0], "ramps": _ramps(knots, scores)}
            for j, knots, scores in zip(
                features.tolist(), transform.knots.tolist(), transform.scores.tolist(), strict=True
            )
        ]
        ramp = f"r.rise * (least(greatest({x}, r.low), r.high) - r.low) / (r.high - r.low)"
        value = f"aggregate(f.ramps, f.start + 0 * {x}, (total, r) -> total + {ramp})"
    ramps = "array<struct<low:double,high:double,rise:double>>"
    table = f"from_json('{json.dumps(items)}', 'array<struct<j:int,start:double,ramps:{ramps}>>')"
    return f"transform({table}, f -> {value})"


def _ramps(knots: list[float], scores: list[float]) -> list[dict[str, float]]:
    steps = zip(pairwise(knots), pairwise(scores), strict=True)
    return [{"low": a, "high": b, "rise": t - s} for (a, b), (s, t) in steps if b > a]


def _dot(features: np.ndarray, weights: np.ndarray, unrolled: bool) -> str:
    if unrolled or not len(features):
        terms = [f"{_double(w)} * {_VALUES}[{j}]" for j, w in zip(features, weights, strict=True)]
        return _sum(terms or ["0D"])
    # One JSON string is parsed once; thousands of literals would each be a node of the plan.
    pairs = ",".join(
        f'{{"j":{j},"w":{float(w)!r}}}' for j, w in zip(features, weights, strict=True)
    )
    terms_sql = f"from_json('[{pairs}]', 'array<struct<j:int,w:double>>')"
    return f"aggregate({terms_sql}, 0D, (total, term) -> total + term.w * {_VALUES}[term.j])"


def _sum(terms: Sequence[str]) -> str:
    """A balanced tree, because Spark recurses on depth."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})" if half else terms[0]


def _items(count: int) -> list[str]:
    return [f"{SCORES}[{at}]" for at in range(count)]


def _double(value: float) -> str:
    return f"({float(value)!r}D)"
