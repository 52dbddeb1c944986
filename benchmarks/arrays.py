"""Arrays as DataFrames, and an estimator's fit on arrays with no Spark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame, SparkSession
from scipy.special import softmax

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._fitting.fit import Outcome, fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark._recipes import grid_of, recipe_of, sharding_of


def fit_each(x: Any, y: Any, sites: Any, choices: Sequence[dict[str, Any]]) -> list[Fit]:
    """A fit for each dictionary of Params, from one first round."""
    recipes = [recipe_of(DistributedSparseLDA(**params)) for params in choices]
    return fit_recipes(ArrayRunner(x, y, sites), Sharding(0, by_site=True), recipes, "path").fits[
        None
    ]


def fit_arrays(estimator: Any, x: Any, y: Any, sites: Any = None) -> Outcome:
    runner, sharding, recipe = (
        ArrayRunner(x, y, sites),
        sharding_of(estimator),
        recipe_of(estimator),
    )
    if sharding.held_out:
        return tune(runner, sharding, recipe, grid_of(estimator))
    return fit_recipes(runner, sharding, [recipe])


def probabilities(outcome: Outcome, x: np.ndarray) -> np.ndarray:
    (fit,) = outcome.fits[None]
    kept = x[:, outcome.screening.features] if outcome.screening else x
    selected = fit.transform.apply(kept)[:, fit.rule.features]
    return softmax(selected @ fit.rule.coefficients.T + fit.rule.intercepts, axis=1)


def sparse_vector(row: np.ndarray) -> Any:
    at = np.flatnonzero(row)
    return Vectors.sparse(len(row), at, row[at])


def frame(spark: SparkSession, x: Any, y: Any, form: Any = Vectors.dense, **more: Any) -> DataFrame:
    columns = [map(form, x), map(float, y), *(values.tolist() for values in more.values())]
    rows = list(zip(*columns, strict=True))
    return spark.createDataFrame(rows, ["features", "label", *more]).cache()
