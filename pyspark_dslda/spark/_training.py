"""From an estimator and a DataFrame, through the core's fit, to a model."""

from collections.abc import Hashable, Sequence

from pyspark.sql import DataFrame

from pyspark_dslda._settings.features import with_indices
from pyspark_dslda._settings.settings import FEATURE_LISTS, Settings
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.core._fitting.fit import check_settings, fit_grid
from pyspark_dslda.core._fitting.screening import width_limit
from pyspark_dslda.core._fitting.stages import reading_of
from pyspark_dslda.spark import _columns
from pyspark_dslda.spark._engine.batches import BatchReader
from pyspark_dslda.spark._engine.runner import SparkRunner, frame_runner, is_cached
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import SparseLDAParams

# These say which rows the runner gives.
_READING_PARAMS = (
    *("featuresCol", "labelCol", "weightCol", "siteCol", "groupCol"),
    *("handleInvalid", "maxFeatures", "transport"),
)


def fit_models(
    dataset: DataFrame, estimators: Sequence[SparseLDAParams]
) -> list[DistributedSparseLDAModel]:
    """Estimators that read the rows alike share their scans."""
    grid = [_settings(dataset, estimator) for estimator in estimators]
    alike: dict[Hashable, list[int]] = {}
    for at, (estimator, settings) in enumerate(zip(estimators, grid, strict=True)):
        key = reading_of(settings), *map(estimator._optional, _READING_PARAMS)
        alike.setdefault(key, []).append(at)

    models = {}
    for places in alike.values():
        params = estimators[places[0]]
        fits = fit_grid(runner_for(dataset, params), [grid[at] for at in places])
        field = _columns.features_field(dataset, params.getFeaturesCol())
        features = _columns.features(field, fits[0].view.width or 0)
        classes = _columns.declared_classes(
            _columns.find(dataset, params.getLabelCol(), "labelCol")
        )
        for at, fit in zip(places, fits, strict=True):
            fitted = FittedModel.of(fit, grid[at], features, classes)
            models[at] = DistributedSparseLDAModel._of(fitted, estimators[at])
    return [models[at] for at in range(len(estimators))]


def _settings(dataset: DataFrame, params: SparseLDAParams) -> Settings:
    """Only features that the Params name are worth a look at the first row, for the width."""
    check_settings(settings := params._settings())
    if settings.given("featureGroups", *FEATURE_LISTS):
        field = _columns.features_field(dataset, params.getFeaturesCol())
        if width := _columns.width(dataset, field):
            return with_indices(settings, _columns.features(field, width))
    return settings


def runner_for(dataset: DataFrame, params: SparseLDAParams) -> SparkRunner:
    settings, features = (
        params._settings(),
        _columns.features_field(dataset, params.getFeaturesCol()),
    )
    reader = BatchReader(settings.handleInvalid == "skip", *width_limit(settings))
    width = _columns.declared_width(features)
    reader.check_width(width or 0)
    frame = _columns.training_columns(dataset, params)
    label = _columns.find(dataset, params.getLabelCol(), "labelCol")
    classes = len(_columns.declared_classes(label))
    return frame_runner(frame, reader, settings, width, classes, is_cached(dataset))
