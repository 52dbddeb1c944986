"""Arrays as DataFrames, and an estimator's fit on arrays with no Spark."""

import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType
from scipy.special import softmax

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.core._fitting.fit import Request, fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark._chosen_features import Features
from pyspark_dslda.spark._recipes import grid_of, recipe_of, request_of, sharding_of


def fit_each(x: Any, y: Any, sites: Any, choices: Sequence[dict[str, Any]]) -> list[Outcome]:
    """A fit for each dictionary of Params, from one first round."""
    recipes = [recipe_of(DistributedSparseLDA(**params)) for params in choices]
    return fit_recipes(ArrayRunner(x, y, sites), Sharding(0, True), recipes, Request("path"))


def fit_arrays(estimator: Any, x: Any, y: Any, sites: Any = None, **more: Any) -> Outcome:
    runner, sharding = ArrayRunner(x, y, sites, **more), sharding_of(estimator)
    recipe, request = recipe_of(estimator, Features("x", x.shape[1])), request_of(estimator)
    if sharding.held_out:
        return tune(runner, sharding, recipe, grid_of(estimator, recipe), request)
    return fit_recipes(runner, sharding, [recipe], request)[0]


def probabilities(outcome: Outcome, x: np.ndarray) -> np.ndarray:
    rule = outcome.rule
    selected = outcome.transform.columns(rule.features).apply(x[:, outcome.columns[rule.features]])
    return softmax(selected @ rule.coefficients.T + rule.intercepts, axis=1)


def frame(spark: SparkSession, x: Any, y: np.ndarray, partitions: int = 4) -> DataFrame:
    """Cached ML vectors: sparse ones for a CSR matrix, and dense ones for an array."""
    is_dense, d = isinstance(x, np.ndarray), x.shape[1]
    with tempfile.TemporaryDirectory() as folder:  # Parquet is far quicker than a list of rows.
        for number, at in enumerate(np.array_split(np.arange(len(y)), partitions)):
            rows, count = x[at], len(at)
            starts = np.arange(count + 1, dtype=np.int32) * d if is_dense else rows.indptr
            parts = {
                "type": pa.array(np.full(count, is_dense, np.int8)),
                "size": pa.array(np.full(count, d, np.int32), mask=np.full(count, is_dense)),
                "indices": pa.nulls(count, pa.list_(pa.int32()))
                if is_dense
                else pa.ListArray.from_arrays(starts, rows.indices.astype(np.int32)),
                "values": pa.ListArray.from_arrays(starts, rows.ravel() if is_dense else rows.data),
            }
            vectors = pa.StructArray.from_arrays(list(parts.values()), list(parts))
            table = pa.table({"features": vectors, "label": y[at].astype(float)})
            parquet.write_table(table, f"{folder}/{number}", use_dictionary=False)
        reader = spark.read.schema(StructType().add("features", VectorUDT()).add("label", "double"))
        dataset = reader.parquet(folder).repartition(partitions).cache()
        dataset.count()
    return dataset
