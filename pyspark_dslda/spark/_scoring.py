"""Adds a model's scores to a DataFrame, and makes the output columns from them.

Only numbers ever enter the SQL text.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from py4j.protocol import Py4JError
from pyspark.ml.classification import LogisticRegressionModel
from pyspark.ml.common import _py2java
from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.ml.linalg import SparseMatrix, Vectors, VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from pyspark_dslda._model.additive import AdditiveModel, wrong_width
from pyspark_dslda._model.terms import Linear, SignedRoot
from pyspark_dslda.spark import _columns, _score_sql, _score_udf
from pyspark_dslda.spark._columns import VECTOR
from pyspark_dslda.spark._score_sql import double, let
from pyspark_dslda.spark._score_udf import Outputs

#: An array, laid out as `Outputs` has it.
SCORES = "__dslda_scores"
_INVALID = "A selected feature is null, NaN or infinite. Fill it, or set handleInvalid to skip."
_MAX_MADE_DENSE = 1000  # Up to this width, the contributions are a dense vector.
_FEW = 40  # weights
_NARROW = 256  # Up to this, a dense copy of a sparse vector is cheap.


def score_vectors(
    dataset: DataFrame, field: StructField, outputs: Outputs, skips: bool
) -> DataFrame:
    """Add `SCORES`. An invalid feature fails the job; or if it `skips`, makes them null."""
    d = outputs.model.features.width
    if (width := _columns.width(dataset, field)) not in (None, d):
        raise ValueError(wrong_width(d, width or 0))
    scored = _by_fastest_route(dataset, field, outputs)
    # A filter on an output gets a copy of each later step for each mention of SCORES in it, so
    # the number of mentions must not grow with the classes. The last test is null if a score is.
    valid = (
        f"0 * array_max({SCORES}) + 0 * array_min({SCORES}) = 0 "
        f"AND NOT array_contains({SCORES}, double('nan'))"
    )
    otherwise = "NULL" if skips else f"raise_error('{_INVALID}')"
    return scored.drop(VECTOR).withColumn(SCORES, F.expr(f"IF({valid}, {SCORES}, {otherwise})"))


def _by_fastest_route(dataset: DataFrame, field: StructField, outputs: Outputs) -> DataFrame:
    """benchmarks/transform.py times them.

    Spark compiles a written-out sum, but a long one is slow to plan. It interprets a loop, at about
    four times MLlib's cost for each weight or non-zero. Sending a value to Python costs as much.
    """
    model, d = outputs.model, outputs.model.features.width
    if outputs.has_more:
        return _in_python(dataset, field, outputs)
    kinds, count = {type(term) for term in model.terms}, model.weights.size
    is_vector = _columns.is_vector(field)
    may_be_sparse = is_vector and d > _NARROW
    if may_be_sparse and 2 * count <= d and (kinds <= {Linear} or kinds == {SignedRoot}):
        return _by_loops(dataset, field, model)
    if is_vector and count > _FEW and kinds == {Linear} and (peer := _mllib(dataset, model)):
        return _by_mllib(dataset, field, model, peer)
    if not may_be_sparse and (steps := _score_sql.unrolled_steps(model, VECTOR, SCORES)):
        return _unrolled(dataset, field, model, steps)
    return _in_python(dataset, field, outputs)


def _unrolled(
    dataset: DataFrame, field: StructField, model: AdditiveModel, steps: list[str]
) -> DataFrame:
    features = _columns.column(field)
    values = features.cast("array<double>")
    if _columns.is_vector(field):
        vector = F.unwrap_udt(features)  # A dense vector's values need no copy.
        dense = F.when(vector["type"] == 1, vector["values"])
        values = dense.when(features.isNotNull(), vector_to_array(features))
    scored = dataset.withColumn(VECTOR, values)
    for step in [_of_width(model, VECTOR, f"size({VECTOR})", steps[0]), *steps[1:]]:
        scored = _with_step(scored, step)
    return scored


def _by_loops(dataset: DataFrame, field: StructField, model: AdditiveModel) -> DataFrame:
    values = f"{VECTOR}.values"
    dense = _score_sql.dense_scores(model, values)
    sparse = _score_sql.sparse_scores(model, f"{VECTOR}.indices", values)
    scores = f"IF({VECTOR}.type = 1, {dense}, {sparse})"
    scores = _of_width(model, values, _score_udf.size_of(VECTOR), scores)
    return _with_step(dataset.withColumn(VECTOR, _unwrapped(field)), scores)


def _mllib(dataset: DataFrame, model: AdditiveModel) -> LogisticRegressionModel | None:
    """MLlib's model of the same weights. Its constructor is not public, and Connect has none."""
    if "_jdf" not in vars(dataset):
        return None
    context: Any = dataset.sparkSession.sparkContext
    count, k = model.weights.shape
    rows = np.arange(count + 1) * k, np.tile(model.in_use, count), model.weights.ravel()
    weights = SparseMatrix(count, model.features.width, *rows, isTransposed=True)
    numbers = (_py2java(context, each) for each in (weights, Vectors.dense(model.intercepts)))
    with suppress(Py4JError):
        make = context._jvm.org.apache.spark.ml.classification.LogisticRegressionModel
        return LogisticRegressionModel(make("dslda", *numbers, count, True))
    return None


def _by_mllib(
    dataset: DataFrame, field: StructField, model: AdditiveModel, peer: LogisticRegressionModel
) -> DataFrame:
    features, d = _columns.column(field), model.features.width
    is_whole = F.expr(_of_width(model, f"{VECTOR}.values", _score_udf.size_of(VECTOR), "true"))
    invalid = array_to_vector(F.array_repeat(F.lit(float("nan")), d))
    checked = dataset.withColumn(VECTOR, _unwrapped(field))
    checked = checked.withColumn(VECTOR, F.when(is_whole, features).otherwise(invalid))
    peer.setFeaturesCol(VECTOR).setRawPredictionCol(SCORES).setProbabilityCol("").setPredictionCol(
        ""
    )
    scored = peer.transform(checked).withColumn(SCORES, F.unwrap_udt(SCORES)["values"])
    return _with_step(scored, SCORES)


def _in_python(dataset: DataFrame, field: StructField, outputs: Outputs) -> DataFrame:
    scores = _score_udf.of_vectors(outputs, VECTOR)
    scored = dataset.withColumn(VECTOR, _unwrapped(field)).withColumn(SCORES, scores)
    return _with_step(scored, SCORES)


def _with_step(frame: DataFrame, scores: str) -> DataFrame:
    """Spark merges projections, and copies them into each filter on them, but not an `explode`."""
    return frame.withColumn(SCORES, F.expr(f"explode(array({scores}))"))


def _of_width(model: AdditiveModel, values: str, size: str, scores: str) -> str:
    d = model.features.width
    refusal = f"raise_error('{wrong_width(d, 'rows of another length')}')"
    return (
        f"CASE WHEN {values} IS NULL THEN NULL WHEN {size} != {d} THEN {refusal} ELSE {scores} END"
    )


def _unwrapped(field: StructField) -> Column:
    """The struct of an ML vector, also for an array."""
    if _columns.is_vector(field):
        return F.unwrap_udt(_columns.column(field))
    nothing = F.expr("int(NULL) AS size"), F.expr("CAST(NULL AS array<int>) AS indices")
    values = _columns.column(field).cast("array<double>").alias("values")
    return F.struct(F.lit(1).alias("type"), *nothing, values)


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
