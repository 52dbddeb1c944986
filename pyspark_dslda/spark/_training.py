"""From an estimator and a DataFrame, through the core's fit, to a model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._algorithm.rule import discriminant_axes
from pyspark_dslda.core._fitting.findings import describe
from pyspark_dslda.core._fitting.fit import Outcome, fit_recipes
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark import _columns
from pyspark_dslda.spark._engine.batches import BatchReader
from pyspark_dslda.spark._engine.runner import SparkRunner, is_cached
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._recipes import grid_of, recipe_of, sharding_of, width_limit

# Estimators that agree on these, and on their sharding, can share their passes.
_READING_PARAMS = (
    *("featuresCol", "labelCol", "weightCol", "siteCol", "handleInvalid", "maxFeatures"),
    *("standardization", "featureTransform", "screenSize", "solver", "transport"),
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
        how = params.getSolver(), params.getScreenSize()
        outcome = fit_recipes(runner_for(dataset, params), sharding, group, *how)
        for index, fit in zip(indices, outcome.fits[None], strict=True):
            models[index] = _model(dataset, estimators[index], outcome, fit)
    return [models[index] for index in range(len(estimators))]


def tune_model(dataset: DataFrame, params: SparseLDAParams) -> DistributedSparseLDAModel:
    search = sharding_of(params), recipe_of(params), grid_of(params), params.getSolver()
    outcome = tune(runner_for(dataset, params), *search, params.getScreenSize())
    model = _model(dataset, params, outcome, outcome.fits[None][0])
    return model._set(**model.summary.chosenParams)


def runner_for(dataset: DataFrame, params: SparseLDAParams) -> SparkRunner:
    features = _columns.features_field(dataset, params.getFeaturesCol())
    reader = BatchReader(params.getHandleInvalid() == "skip", *width_limit(params))
    width = _columns.declared_width(features)
    reader.check_width(width or 0)
    frame = _columns.training_columns(dataset, params)
    label = _columns.find(dataset, params.getLabelCol(), "labelCol")
    classes = len(_columns.declared_classes(label))
    return SparkRunner(frame, reader, params.getTransport(), width, classes, is_cached(dataset))


def _model(
    dataset: DataFrame, params: SparseLDAParams, outcome: Outcome, fit: Fit
) -> DistributedSparseLDAModel:
    d = outcome.screening.d if outcome.screening else len(outcome.first.total.variances)
    names = _columns.feature_names(_columns.features_field(dataset, params.getFeaturesCol()), d)
    label = _columns.find(dataset, params.getLabelCol(), "labelCol")
    return build_model(params, outcome, fit, names, _columns.declared_classes(label))


def build_model(
    params: SparseLDAParams, outcome: Outcome, fit: Fit, names: list[str] | str, classes: list[str]
) -> DistributedSparseLDAModel:
    """`names` are those of the features, and `classes` those that the label column declares."""
    first, screening = outcome.first, outcome.screening
    labels, d = _columns.class_names(classes, first.total.rows.tolist()), len(first.total.variances)
    first, fit = replace(first, total=first.total.padded(len(labels))), fit.padded(len(labels))
    kept = screening.features if screening else np.arange(d)
    summary, alarms = describe(first, fit, screening, _columns.pick_names(names, kept), labels)
    if screening:
        facts = {"numFeatures": screening.d, "scans": screening.scans, "clean": screening.clean}
        summary.screening = {**facts, "features": kept.tolist(), "allNames": names}
    rule, axes = fit.rule, discriminant_axes(fit.rule, fit.consensus.marginals)
    transform = fit.transform.columns(rule.features)
    rule, axes = (replace(each, features=kept[rule.features]) for each in (rule, axes))
    model = DistributedSparseLDAModel._fitted(rule, axes, summary, transform)
    # With another uid, the overrides that CrossValidator passes to `transform` would be ignored.
    params._copyValues(model._resetUid(params.uid))
    model._threshold_shifts()  # Refuses `thresholds` of the wrong length now, not at `transform`.
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=6)
    return model
