"""The self-tuning estimator."""

from collections.abc import Sequence
from typing import Any, TypeVar

from pyspark import keyword_only
from pyspark.ml.param import TypeConverters
from pyspark.sql import DataFrame

from pyspark_dslda.core._algorithm.recipe import RIDGES
from pyspark_dslda.spark._estimator import SparseLDAEstimator
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import MAX_FEATURES, param
from pyspark_dslda.spark._training import tune_model

_Self = TypeVar("_Self", bound="DistributedSparseLDACV")


class DistributedSparseLDACV(SparseLDAEstimator):
    """`DistributedSparseLDA`, with the Params that are left unset picked by cross-validation.

    It picks the path's size and ridge on `numFolds` folds of all the rows, in two passes, and with
    `featureTransform="auto"` the transform. Where a penalty, a threshold or one of their grids is
    set, it also tries fits of one round. The model's summary holds the scores.

    >>> from pyspark_dslda.datasets import simulate
    >>> summary = DistributedSparseLDACV().fit(simulate(spark, 2000, 20)).summary
    >>> summary.cvError < 0.2, "refineRidge" in summary.chosenParams
    (True, True)
    """

    numFolds = param("numFolds", "how many folds.", TypeConverters.toInt)
    foldCol = param(
        "foldCol",
        "a column of fold numbers from 0 to numFolds - 1. Unset, folds are random.",
        TypeConverters.toString,
    )
    regScaleGrid = param("regScaleGrid", "values of regScale to try.", TypeConverters.toListFloat)
    precisionRegScaleGrid = param(
        "precisionRegScaleGrid", "values of precisionRegScale to try.", TypeConverters.toListFloat
    )
    hardThresholdGrid = param(
        "hardThresholdGrid",
        "values of hardThreshold to try. Unset, 0.5 to 3 times the one that the data choose.",
        TypeConverters.toListFloat,
    )
    refineSizeGrid = param(
        "refineSizeGrid", "values of refineSize to try, if set.", TypeConverters.toListInt
    )
    refineRidgeGrid = param(
        "refineRidgeGrid", "values of refineRidge to try.", TypeConverters.toListFloat
    )

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        featuresCol: str = "features",
        labelCol: str = "label",
        weightCol: str | None = None,
        predictionCol: str = "prediction",
        rawPredictionCol: str = "rawPrediction",
        probabilityCol: str = "probability",
        thresholds: list[float] | None = None,
        seed: int = 0,
        numPartitions: int | None = None,
        siteCol: str | None = None,
        regScale: float | None = None,
        precisionRegScale: float | None = None,
        regParam: float | None = None,
        precisionRegParam: float | None = None,
        hardThreshold: float | None = None,
        fdr: float | None = None,
        standardization: bool = True,
        priors: list[float] | None = None,
        method: str = "debiased",
        aggregation: str | None = None,
        refine: bool | None = None,
        refineSize: int | None = None,
        refineRidge: float | None = None,
        refinePrune: bool | None = None,
        numTopFeatures: int | None = None,
        forcedFeatures: Sequence[int | str] | None = None,
        featureGroups: Sequence[Sequence[int | str]] | None = None,
        groupCol: str | None = None,
        logisticRefit: bool = False,
        logisticPull: float | None = None,
        featureTransform: str = "none",
        solver: str = "auto",
        transport: str = "arrow",
        handleInvalid: str = "error",
        maxFeatures: int = MAX_FEATURES,
        screenSize: int | None = None,
        discriminantCol: str | None = None,
        contributionCol: str | None = None,
        numFolds: int = 5,
        foldCol: str | None = None,
        regScaleGrid: list[float] | None = None,
        precisionRegScaleGrid: list[float] | None = None,
        hardThresholdGrid: list[float] | None = None,
        refineSizeGrid: list[int] | None = None,
        refineRidgeGrid: list[float] | None = None,
    ) -> None:
        super().__init__()
        self._setDefault(
            numFolds=5,
            regScaleGrid=[0.5, 1.0, 2.0],
            precisionRegScaleGrid=[1.5, 2.0, 3.0],
            refineSizeGrid=[5, 10, 20, 50, 100, 200, 500, 1000, 2000],
            refineRidgeGrid=list(RIDGES),
        )
        self._set(**self._input_kwargs)

    def _fit(self, dataset: DataFrame) -> DistributedSparseLDAModel:
        return tune_model(dataset, self)

    def getNumFolds(self) -> int:
        return self.getOrDefault(self.numFolds)

    def getFoldCol(self) -> str | None:
        return self._optional(self.foldCol)

    def getRegScaleGrid(self) -> list[float]:
        return self.getOrDefault(self.regScaleGrid)

    def getPrecisionRegScaleGrid(self) -> list[float]:
        return self.getOrDefault(self.precisionRegScaleGrid)

    def getHardThresholdGrid(self) -> list[float] | None:
        return self._optional(self.hardThresholdGrid)

    def getRefineSizeGrid(self) -> list[int]:
        return self.getOrDefault(self.refineSizeGrid)

    def getRefineRidgeGrid(self) -> list[float]:
        return self.getOrDefault(self.refineRidgeGrid)

    def setNumFolds(self: _Self, value: int) -> _Self:
        return self._set(numFolds=value)

    def setFoldCol(self: _Self, value: str | None) -> _Self:
        return self._set(foldCol=value)

    def setRegScaleGrid(self: _Self, value: list[float]) -> _Self:
        return self._set(regScaleGrid=value)

    def setPrecisionRegScaleGrid(self: _Self, value: list[float]) -> _Self:
        return self._set(precisionRegScaleGrid=value)

    def setHardThresholdGrid(self: _Self, value: list[float] | None) -> _Self:
        return self._set(hardThresholdGrid=value)

    def setRefineSizeGrid(self: _Self, value: list[int]) -> _Self:
        return self._set(refineSizeGrid=value)

    def setRefineRidgeGrid(self: _Self, value: list[float]) -> _Self:
        return self._set(refineRidgeGrid=value)
