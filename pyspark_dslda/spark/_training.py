"""From an estimator and a DataFrame, through the core's fit, to a model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame

from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.rule import discriminant_axes
from pyspark_dslda.core._fitting.findings import describe
from pyspark_dslda.core._fitting.fit import fit_recipes
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.core._fitting.plan import SCREENED_ABOVE
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.spark import _columns
from pyspark_dslda.spark._chosen_features import Features
from pyspark_dslda.spark._engine.batches import BatchReader
from pyspark_dslda.spark._engine.runner import SparkRunner, is_cached
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._recipes import grid_of, recipe_of, request_of, sharding_of, width_limit

# Estimators that agree on these, and on their sharding, can share their passes.
_READING_PARAMS = (
    *(
        "featuresCol",
        "labelCol",
        "weightCol",
        "siteCol",
        "groupCol",
        "handleInvalid",
        "maxFeatures",
    ),
    *("standardization", "featureTransform", "screenSize", "solver", "transport"),
)


def fit_models(
    dataset: DataFrame, estimators: Sequence[SparseLDAParams]
) -> list[DistributedSparseLDAModel]:
    recipes = [_recipe(dataset, estimator) for estimator in estimators]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, estimator in enumerate(estimators):
        values = [estimator._optional(estimator.getParam(name)) for name in _READING_PARAMS]
        recipe = recipes[index]  # These of its choices settle the plan.
        values += [recipe.calibrated, recipe.adaptive, recipe.adaptive and recipe.refine == "no"]
        groups.setdefault((sharding_of(estimator), *values), []).append(index)

    models = {}
    for (sharding, *_), indices in groups.items():
        params, group = estimators[indices[0]], [recipes[index] for index in indices]
        outcomes = fit_recipes(runner_for(dataset, params), sharding, group, request_of(params))
        for index, outcome in zip(indices, outcomes, strict=True):
            models[index] = _model(dataset, estimators[index], outcome)
    return [models[index] for index in range(len(estimators))]


def tune_model(dataset: DataFrame, params: SparseLDAParams) -> DistributedSparseLDAModel:
    recipe = _recipe(dataset, params)
    return _model(dataset, params, outcome_of(runner_for(dataset, params), params, recipe))


def outcome_of(runner: Runner, params: SparseLDAParams, recipe: Recipe) -> Outcome:
    """One estimator's fit, tuned if it is the kind that tunes."""
    sharding, request = sharding_of(params), request_of(params)
    if params.hasParam("numFolds"):
        return tune(runner, sharding, recipe, grid_of(params, recipe), request)
    return fit_recipes(runner, sharding, [recipe], request)[0]


def _recipe(dataset: DataFrame, params: SparseLDAParams) -> Recipe:
    """Only features that the Params name are worth a look at the first row, for the width."""
    recipe = recipe_of(params)
    if params.getForcedFeatures() or params.getFeatureGroups():
        field = _columns.features_field(dataset, params.getFeaturesCol())
        if width := _columns.width(dataset, field):
            return recipe_of(params, Features(_columns.feature_names(field, width), width))
    return recipe


def runner_for(dataset: DataFrame, params: SparseLDAParams) -> SparkRunner:
    features = _columns.features_field(dataset, params.getFeaturesCol())
    reader = BatchReader(params.getHandleInvalid() == "skip", *width_limit(params))
    width = _columns.declared_width(features)
    reader.check_width(width or 0)
    frame = _columns.training_columns(dataset, params)
    label = _columns.find(dataset, params.getLabelCol(), "labelCol")
    classes = len(_columns.declared_classes(label))
    # With the penalties set, the partitions are the paper's machines, and its result is exact.
    may_merge = recipe_of(params).calibrated or not sharding_of(params).in_place
    transport, cached = params.getTransport(), is_cached(dataset)
    return SparkRunner(frame, reader, transport, width, classes, cached, may_merge)


def _model(
    dataset: DataFrame, params: SparseLDAParams, outcome: Outcome
) -> DistributedSparseLDAModel:
    field = _columns.features_field(dataset, params.getFeaturesCol())
    features = Features(_columns.feature_names(field, outcome.width), outcome.width)
    label = _columns.find(dataset, params.getLabelCol(), "labelCol")
    return build_model(params, outcome, features, _columns.declared_classes(label))


def build_model(
    params: SparseLDAParams,
    outcome: Outcome,
    features: Features,
    classes: list[str],
    remarks: Sequence[str] = (),
) -> DistributedSparseLDAModel:
    """`classes` are those that the label column declares."""
    labels = _columns.class_names(classes, outcome.first.total.rows.tolist())
    summary, alarms = describe(outcome, features.named, labels)
    summary.notes += remarks
    kept = outcome.columns
    if screening := outcome.screening:
        facts = {"numFeatures": features.width, "scans": screening.scans, "clean": screening.clean}
        facts["listsAll"] = features.width <= SCREENED_ABOVE and not params.isSet("screenSize")
        summary.screening = {**facts, "features": kept.tolist(), "allNames": features.names}
    rule = outcome.rule.padded(len(labels))
    fisher = outcome.logistic.start.padded(len(labels)) if outcome.logistic else rule
    axes = discriminant_axes(fisher, outcome.marginals.padded(len(labels)))
    transform = outcome.transform.columns(rule.features)
    rule, axes = (replace(each, features=kept[rule.features]) for each in (rule, axes))
    model = DistributedSparseLDAModel._fitted(rule, axes, summary, transform)
    # With another uid, the overrides that CrossValidator passes to `transform` would be ignored.
    params._copyValues(model._resetUid(params.uid))
    model._set(**model.summary.chosenParams)
    model._threshold_shifts()  # Refuses `thresholds` of the wrong length now, not at `transform`.
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=6)
    return model
