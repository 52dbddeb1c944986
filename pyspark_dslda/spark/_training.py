"""From an estimator and a DataFrame, through the core's fit, to a model."""

import warnings
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame

from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._algorithm.rule import discriminant_axes
from pyspark_dslda.core._fitting.findings import describe
from pyspark_dslda.core._fitting.rounds import FirstRound, fit_recipes
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark import _columns
from pyspark_dslda.spark._engine.batches import BatchReader, check_width_limit
from pyspark_dslda.spark._engine.runner import SparkRunner
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._recipes import grid_of, recipe_of, sharding_of

# Estimators that agree on these, and on their sharding, can share their passes.
_READING_PARAMS = (
    *("featuresCol", "labelCol", "weightCol", "siteCol", "handleInvalid", "maxFeatures"),
    *("standardization", "featureTransform", "solver", "transport"),
)


def fit_models(
    dataset: DataFrame, estimators: Sequence[SparseLDAParams]
) -> list[DistributedSparseLDAModel]:
    recipes = [recipe_of(estimator) for estimator in estimators]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, estimator in enumerate(estimators):
        values = [estimator._optional(estimator.getParam(name)) for name in _READING_PARAMS]
        groups.setdefault((sharding_of(estimator), *values), []).append(index)

    models = {}
    for (sharding, *_), indices in groups.items():
        params, group = estimators[indices[0]], [recipes[index] for index in indices]
        first, fits = fit_recipes(_runner(dataset, params), sharding, group, params.getSolver())
        for index, fit in zip(indices, fits, strict=True):
            models[index] = _model(dataset, estimators[index], first, fit)
    return [models[index] for index in range(len(estimators))]


def tune_model(dataset: DataFrame, params: SparseLDAParams) -> DistributedSparseLDAModel:
    search = sharding_of(params), recipe_of(params), grid_of(params), params.getSolver()
    model = _model(dataset, params, *tune(_runner(dataset, params), *search))
    return model._set(**model.summary.chosenParams)


def _runner(dataset: DataFrame, params: SparseLDAParams) -> SparkRunner:
    features = _columns.features_field(dataset, params.getFeaturesCol())
    check_width_limit(_columns.declared_width(features) or 0, params.getMaxFeatures())
    reader = BatchReader(params.getHandleInvalid() == "skip", params.getMaxFeatures())
    return SparkRunner(_columns.training_columns(dataset, params), reader, params.getTransport())


def _model(
    dataset: DataFrame, params: SparseLDAParams, first: FirstRound, fit: Fit
) -> DistributedSparseLDAModel:
    classes, d = first.total.means.shape
    features = _columns.feature_names(_columns.features_field(dataset, params.getFeaturesCol()), d)
    labels = _columns.class_names(_columns.find(dataset, params.getLabelCol(), "labelCol"), classes)
    summary, alarms = describe(first, fit, features, labels)
    axes = discriminant_axes(fit.rule, fit.consensus.marginals)
    model = DistributedSparseLDAModel._fitted(fit.rule, axes, summary, fit.transform)
    # With another uid, the overrides that CrossValidator passes to `transform` would be ignored.
    params._copyValues(model._resetUid(params.uid))
    model._threshold_shifts()  # Refuses `thresholds` of the wrong length now, not at `transform`.
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=5)
    return model
