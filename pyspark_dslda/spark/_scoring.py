"""Adds a model's scores to a DataFrame, and makes the output columns from them.

Only numbers ever enter the SQL text.
"""

from collections.abc import Sequence

from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import SparseVector, VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from pyspark_dslda._model.additive import AdditiveModel, wrong_width
from pyspark_dslda.spark import _columns, _score_sql, _score_udf
from pyspark_dslda.spark._score_sql import double, let
from pyspark_dslda.spark._score_udf import Outputs

#: An array, laid out as `Outputs` has it.
SCORES = "__dslda_scores"
_INVALID = "A selected feature is null, NaN or infinite. Fill it, or set handleInvalid to skip."
_MAX_MADE_DENSE = 1000  # Up to this width, the contributions are a dense vector.


def score_vectors(
    dataset: DataFrame, field: StructField, outputs: Outputs, skips: bool
) -> DataFrame:
    """Add `SCORES`. An invalid feature fails the job; or if it `skips`, makes them null.

    SQL scores few weights, and sparse rows, faster than they could be sent to Python.
    """
    model, d = outputs.model, outputs.model.features.width
    is_plain = outputs.axes is None and outputs.shifts is None and _score_sql.is_elementwise(model)
    is_long = model.weights.size > _score_sql.MOST_UNROLLED
    width, first = _columns.declared_width(field), None
    if width is None or (is_plain and is_long and _columns.is_vector(field)):
        first = _columns.first_row(dataset, field)
    if (width := width if first is None else len(first)) not in (None, d):
        raise ValueError(wrong_width(d, width or 0))
    in_sql = is_plain and (isinstance(first, SparseVector) or not is_long)
    scores = F.expr(_in_sql(model)) if in_sql else _score_udf.of_vectors(outputs, SCORES)
    # A filter on an output gets a copy of each later step for each mention of SCORES in it, so
    # the number of mentions must not grow with the classes. The last test is null if a score is.
    valid = (
        f"0 * array_max({SCORES}) + 0 * array_min({SCORES}) = 0 "
        f"AND NOT array_contains({SCORES}, double('nan'))"
    )
    otherwise = "NULL" if skips else f"raise_error('{_INVALID}')"
    return (
        dataset.withColumn(SCORES, _unwrapped(field))  # the features, until scores replace them
        .withColumn(SCORES, scores)
        # Spark copies an expression into each filter on it, but cannot copy one out of `explode`.
        .withColumn(SCORES, F.expr(f"explode(array(IF({valid}, {SCORES}, {otherwise})))"))
    )


def _unwrapped(field: StructField) -> Column:
    """The struct of an ML vector, also for an array."""
    if _columns.is_vector(field):
        return F.unwrap_udt(_columns.column(field))
    nothing = F.expr("int(NULL) AS size"), F.expr("CAST(NULL AS array<int>) AS indices")
    values = _columns.column(field).cast("array<double>").alias("values")
    return F.struct(F.lit(1).alias("type"), *nothing, values)


def _in_sql(model: AdditiveModel) -> str:
    d, values = model.features.width, f"{SCORES}.values"
    # The loop keeps this step out of whole-stage code, where a long sum would be one method that
    # is too long for the JVM to compile.
    refusal = let(values, "_", f"raise_error('{wrong_width(d, 'rows of another length')}')")
    return (
        f"CASE WHEN {values} IS NULL THEN NULL "
        f"WHEN {_score_udf.size_of(SCORES)} != {d} THEN {refusal} "
        f"WHEN {SCORES}.type = 1 THEN {_score_sql.dense_scores(model, values)} "
        f"ELSE {_score_sql.sparse_scores(model, f'{SCORES}.indices', values)} END"
    )


def as_features(start: int, model: AdditiveModel) -> Column:
    """The contributions, which `SCORES` has after `start` entries, as a vector of all features."""
    at, d = model.in_use.tolist(), model.features.width
    if d <= _MAX_MADE_DENSE:
        places = {j: place for place, j in enumerate(at, start)}
        listed = f"from_json('{[places.get(j, -1) for j in range(d)]}', 'array<int>')"
        return array_to_vector(F.expr(f"transform({listed}, p -> IF(p < 0, 0D, {SCORES}[p]))"))
    # Spark's JSON reader is the one function of every version that makes a sparse vector.
    head = f'{{"v":{{"type":0,"size":{d},"indices":{at},"values":'
    text = F.concat(F.lit(head), F.to_json(F.slice(SCORES, start + 1, len(at))), F.lit("}}"))
    return F.from_json(text, StructType().add("v", VectorUDT()))["v"]


def class_scores(classes: int) -> str:
    """An array. With two classes `SCORES` starts with the one score s, and they get 0 and s."""
    return f"array(0D, {SCORES}[0])" if classes == 2 else f"slice({SCORES}, 1, {classes})"


def raw_prediction(classes: int) -> Column:
    return F.expr(f"array(-{SCORES}[0], {SCORES}[0])" if classes == 2 else class_scores(classes))


def probability(classes: int) -> Column:
    if classes == 2:
        return F.expr(f"array(1 / (1 + exp({SCORES}[0])), 1 / (1 + exp(-{SCORES}[0])))")
    each = f"transform({class_scores(classes)}, score -> exp(score - total))"
    return F.expr(let(log_normaliser(classes), "total", each))


def log_normaliser(classes: int) -> str:
    """log Σ exp(score), without overflow."""
    scores = class_scores(classes)
    total = f"aggregate({scores}, 0D, (total, score) -> total + exp(score - top))"
    return let(f"array_max({scores})", "top", f"top + ln({total})")


def prediction(shifts: Sequence[float]) -> Column:
    """The first class with the highest shifted score."""
    amounts, values = [*map(double, shifts)], class_scores(len(shifts))
    if len(shifts) == 2:
        return F.expr(f"IF({SCORES}[0] + {amounts[1]} > {amounts[0]}, 1D, 0D)")
    if any(shifts):
        values = f"zip_with({values}, array({', '.join(amounts)}), (score, by) -> score + by)"
    return F.expr(f"CAST(array_position({values}, array_max({values})) - 1 AS DOUBLE)")
