"""A rule as Spark SQL, so that scoring runs in the JVM. Only numbers ever enter the SQL text."""

from collections.abc import Iterable, Sequence

from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from pyspark_dslda._results.scorer import Scorer, wrong_width
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.spark import _columns, _score_sql

SCORES, PARTS = "__dslda_scores", "__dslda_parts"
_INVALID = "A selected feature is null, NaN or infinite. Fill it, or set handleInvalid to skip."
_MAX_MADE_DENSE = 1000  # Up to this width a dense copy of a sparse vector is affordable.
_NARROW = 256  # Up to this it is cheap, and spares dense rows a loop that Spark cannot compile.


def with_scores(
    dataset: DataFrame,
    field: StructField,
    d: int,
    rule: LinearModel,
    transform: Transform,
    strict: bool,
) -> DataFrame:
    """Add `SCORES`: a value for each row of the rule.

    Where a selected feature is invalid it is null, or if `strict` the job fails.
    """
    if (width := _columns.width(dataset, field)) not in (None, d):
        raise ValueError(wrong_width(d, width or 0))
    if _columns.is_vector(field) and d > (_MAX_MADE_DENSE if transform.stride > 1 else _NARROW):
        values = F.unwrap_udt(_columns.column(field))
        size = f"coalesce({SCORES}.size, size({SCORES}.values))"
        dense = _score_sql.dense_scores(f"{SCORES}.values", rule, transform)
        sparse = _score_sql.sparse_scores(
            f"{SCORES}.indices", f"{SCORES}.values", d, rule, transform
        )
        sums = f"IF({SCORES}.type = 1, {dense}, {sparse})"
        if transform.kind == "curves":  # A non-zero may have several coefficients.
            sums = _score_sql.gathered_scores(_score_sql.stored_value(SCORES), rule, transform)
    else:
        values, size = _as_array(field), f"size({SCORES})"
        sums = _score_sql.dense_scores(SCORES, rule, transform)
    complaint = wrong_width(d, "rows of another length")
    scores = (
        f"CASE WHEN {SCORES} IS NULL THEN NULL "
        f"WHEN {size} != {d} THEN raise_error('{complaint}') "
        f"ELSE {_score_sql.with_curves(transform, sums)} END"
    )
    # A filter on an output gets a copy of each later step for each mention of SCORES in it, so
    # the number of mentions must not grow with the classes. The last test is null if a score is.
    valid = (
        f"0 * array_max({SCORES}) + 0 * array_min({SCORES}) = 0 "
        f"AND NOT array_contains({SCORES}, double('nan'))"
    )
    otherwise = f"raise_error('{_INVALID}')" if strict else "NULL"
    return (
        dataset.withColumn(SCORES, values)  # the features, until their scores replace them
        # Spark copies an expression into each filter on it, but cannot copy one out of `explode`.
        .withColumn(SCORES, F.expr(f"explode(array({scores}))"))
        .withColumn(SCORES, F.expr(f"IF({valid}, {SCORES}, {otherwise})"))
    )


def with_parts(
    scored: DataFrame, field: StructField, scorer: Scorer, shifts: Sequence[float]
) -> DataFrame:
    """Add `PARTS`, the contribution of each selected feature, to rows that have `SCORES`."""
    if _columns.is_vector(field):
        values, value = F.unwrap_udt(_columns.column(field)), _score_sql.stored_value(PARTS)
    else:
        values, value = _as_array(field), f"{PARTS}[j]"
    selected = _score_sql.selected_values(value, scorer.rule, scorer.transform)
    parts = _score_sql.parts(selected, _shifted(shifts), scorer.rule, scorer.known_means())
    parts = _score_sql.by_feature(parts, scorer.rule)
    parts = f"explode(array({_score_sql.with_curves(scorer.transform, parts)}))"
    return scored.withColumn(PARTS, values).withColumn(PARTS, F.expr(parts))


def contributions(scorer: Scorer) -> Column:
    """`PARTS` as a vector of all the features."""
    at = sorted(set(scorer.rule.features.tolist()))
    if scorer.width <= _MAX_MADE_DENSE:
        places = [at.index(j) if j in at else -1 for j in range(scorer.width)]
        listed = f"from_json('{places}', 'array<int>')"
        return array_to_vector(F.expr(f"transform({listed}, p -> IF(p < 0, 0D, {PARTS}[p]))"))
    # Spark's JSON reader is the one function of every version that makes a sparse vector.
    start = f'{{"v":{{"type":0,"size":{scorer.width},"indices":{at},"values":'
    text = F.concat(F.lit(start), F.to_json(F.col(PARTS)), F.lit("}}"))
    return F.from_json(text, StructType().add("v", VectorUDT()))["v"]


def class_scores(classes: int) -> str:
    """An array. With two classes `SCORES` starts with the one score s, and they get 0 and s."""
    return f"array(0D, {SCORES}[0])" if classes == 2 else f"slice({SCORES}, 1, {classes})"


def raw_prediction(classes: int) -> Column:
    return (
        array([f"-{SCORES}[0]", f"{SCORES}[0]"]) if classes == 2 else F.expr(class_scores(classes))
    )


def probability(classes: int) -> Column:
    if classes == 2:
        return array([f"1 / (1 + exp({sign}{SCORES}[0]))" for sign in ("", "-")])
    return F.expr(
        f"transform(array({log_normaliser(classes)}), "
        f"total -> transform({class_scores(classes)}, score -> exp(score - total)))[0]"
    )


def log_normaliser(classes: int) -> str:
    """log Σ exp(score), without overflow."""
    scores = class_scores(classes)
    return (
        f"transform(array(array_max({scores})), "
        f"top -> top + ln(aggregate({scores}, 0D, (total, score) -> total + exp(score - top))))[0]"
    )


def prediction(shifts: Sequence[float]) -> Column:
    """The first class with the highest shifted score."""
    if len(shifts) == 2:
        low, high = map(_score_sql.double, shifts)
        return F.expr(f"IF({SCORES}[0] + {high} > {low}, 1D, 0D)")
    values = _shifted(shifts)
    return F.expr(f"CAST(array_position({values}, array_max({values})) - 1 AS DOUBLE)")


def _shifted(shifts: Sequence[float]) -> str:
    amounts, values = ", ".join(map(_score_sql.double, shifts)), class_scores(len(shifts))
    return (
        f"zip_with({values}, array({amounts}), (score, by) -> score + by)"
        if any(shifts)
        else values
    )


def array(items: Iterable[str]) -> Column:
    return F.expr(f"array({', '.join(items)})")


def _as_array(field: StructField) -> Column:
    features = _columns.column(field)
    if _columns.is_vector(field):
        vector = F.unwrap_udt(features)  # A dense vector's values need no copy.
        dense = F.when(vector["type"] == 1, vector["values"])
        return dense.when(features.isNotNull(), vector_to_array(features))
    return features.cast("array<double>")
