"""Arrays as DataFrames, and an estimator's fit on arrays with no Spark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame, SparkSession
from scipy.special import softmax

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.core._fitting.fit import Outcome, Request, fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark._chosen_features import Features
from pyspark_dslda.spark._recipes import grid_of, recipe_of, request_of, sharding_of


def fit_each(x: Any, y: Any, sites: Any, choices: Sequence[dict[str, Any]]) -> list[Outcome]:
    """A fit for each dictionary of Params, from one first round."""
    recipes = [recipe_of(DistributedSparseLDA(**params)) for params in choices]
    return fit_recipes(ArrayRunner(x, y, sites), Sharding(0, True), recipes, Request("path"))


def fit_arrays(estimator: Any, x: Any, y: Any, sites: Any = None) -> Outcome:
    runner, sharding = ArrayRunner(x, y, sites), sharding_of(estimator)
    recipe, request = recipe_of(estimator, Features("x", x.shape[1])), request_of(estimator)
    if sharding.held_out:
        return tune(runner, sharding, recipe, grid_of(estimator, recipe), request)
    return fit_recipes(runner, sharding, [recipe], request)[0]


def probabilities(outcome: Outcome, x: np.ndarray) -> np.ndarray:
    rule = outcome.rule
    selected = outcome.transform.columns(rule.features).apply(x[:, outcome.columns[rule.features]])
    return softmax(selected @ rule.coefficients.T + rule.intercepts, axis=1)


def sparse_vector(row: np.ndarray) -> Any:
    at = np.flatnonzero(row)
    return Vectors.sparse(len(row), at, row[at])


def frame(spark: SparkSession, x: Any, y: Any, form: Any = Vectors.dense, **more: Any) -> DataFrame:
    columns = [map(form, x), map(float, y), *(values.tolist() for values in more.values())]
    rows = list(zip(*columns, strict=True))
    return spark.createDataFrame(rows, ["features", "label", *more]).cache()
