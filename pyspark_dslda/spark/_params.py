"""The Params that the estimators and the model share."""

from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import (
    HasFeaturesCol,
    HasLabelCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasSeed,
    HasThresholds,
    HasWeightCol,
)

MAX_FEATURES = 2**22

_Self = TypeVar("_Self", bound="SparseLDAParams")


def param(name: str, doc: str, converter: Callable[[Any], Any]) -> Param[Any]:
    return Param(Params._dummy(), name, doc, converter)


def _features(value: Any) -> list[int | str]:
    if isinstance(value, str):
        raise TypeError(f"Expected a list of names or indices; write [{value!r}].")
    items = TypeConverters.toList(value)
    return [str(each) if isinstance(each, str) else TypeConverters.toInt(each) for each in items]


def _groups(value: Any) -> list[list[int | str]]:
    return [_features(group) for group in TypeConverters.toList(value)]


class SparseLDAParams(
    HasProbabilityCol,
    HasThresholds,
    HasRawPredictionCol,
    HasLabelCol,
    HasFeaturesCol,
    HasPredictionCol,
    HasWeightCol,
    HasSeed,
):
    """A Param with no default reads as None until it is set, and setting it to None unsets it."""

    numPartitions = param(
        "numPartitions",
        "m: the rows are dealt at random into this many shards. Unset, the data decide.",
        TypeConverters.toInt,
    )
    siteCol = param("siteCol", "each value of this column is one shard.", TypeConverters.toString)
    regScale = param(
        "regScale",
        "C in lambda = C * sqrt(log d / n), with n the shard's rows.",
        TypeConverters.toFloat,
    )
    precisionRegScale = param(
        "precisionRegScale",
        "C' in lambda' = C' * sqrt(log d / n), for CLIME.",
        TypeConverters.toFloat,
    )
    regParam = param("regParam", "lambda itself; overrides regScale.", TypeConverters.toFloat)
    precisionRegParam = param(
        "precisionRegParam", "lambda' itself; overrides precisionRegScale.", TypeConverters.toFloat
    )
    hardThreshold = param(
        "hardThreshold",
        "t: coefficients up to this size, on the fit's scale, become 0. Unset, the data decide.",
        TypeConverters.toFloat,
    )
    fdr = param(
        "fdr",
        "select features at this false discovery rate, in place of hardThreshold.",
        TypeConverters.toFloat,
    )
    standardization = param(
        "standardization",
        "fit on features of unit variance within classes. Coefficients come back on the original "
        "scale.",
        TypeConverters.toBoolean,
    )
    priors = param(
        "priors",
        "each class's prior probability; moves only the intercepts. Unset, the class shares.",
        TypeConverters.toListFloat,
    )
    method = param(
        "method",
        "'debiased' (Algorithm 1), or the baselines 'naive' and 'centralized'.",
        TypeConverters.toString,
    )
    aggregation = param(
        "aggregation",
        "'mean', the paper's; 'precision', which suits uneven shards; or 'median', which survives "
        "bad sites. Unset, 'precision' unless both penalties are set.",
        TypeConverters.toString,
    )
    refine = param(
        "refine",
        "select and refit on the exact moments of the candidate features: the path. Unset, it runs "
        "where the rows are one shard or are screened, and no penalty or threshold is set.",
        TypeConverters.toBoolean,
    )
    refineSize = param(
        "refineSize",
        "how many candidates the path looks at. Unset, the data decide.",
        TypeConverters.toInt,
    )
    refineRidge = param(
        "refineRidge",
        "the path's ridge, as a share of each variance. Unset, the data decide.",
        TypeConverters.toFloat,
    )
    refinePrune = param(
        "refinePrune",
        "whether the path picks its size, or keeps all its candidates (up to numTopFeatures).",
        TypeConverters.toBoolean,
    )
    numTopFeatures = param(
        "numTopFeatures",
        "select at most this many features. A group counts as one, and forced features count.",
        TypeConverters.toInt,
    )
    forcedFeatures = param(
        "forcedFeatures", "indices or names of features that are always in the model.", _features
    )
    featureGroups = param(
        "featureGroups", "lists of indices or names of features that enter together.", _groups
    )
    groupCol = param(
        "groupCol",
        "rows with one value of this column, such as a patient's visits, share a fold. If it is "
        "the siteCol, each site is left out in turn.",
        TypeConverters.toString,
    )
    logisticRefit = param(
        "logisticRefit",
        "move the selected features' coefficients towards those of logistic regression.",
        TypeConverters.toBoolean,
    )
    logisticPull = param(
        "logisticPull",
        "the ridge that pulls the logistic step back to the LDA rule; 0 gives plain logistic "
        "regression. Unset, 10, or when tuning the folds decide.",
        TypeConverters.toFloat,
    )
    contributionCol = param(
        "contributionCol",
        "output column for each feature's part in the log odds. Unset, there is none.",
        TypeConverters.toString,
    )
    featureTransform = param(
        "featureTransform",
        "fit on the signed 'sqrt' or the 'normal' scores of the features; 'none', or when tuning "
        "'auto'. Coefficients then refer to the transformed features.",
        TypeConverters.toString,
    )
    solver = param(
        "solver", "'auto', 'highs', or 'path' (needs the fast extra).", TypeConverters.toString
    )
    transport = param(
        "transport", "'arrow' (mapInArrow) or 'rdd' (mapPartitions).", TypeConverters.toString
    )
    handleInvalid = param(
        "handleInvalid",
        "'error', or 'skip' to leave out rows with null, NaN or infinity.",
        TypeConverters.toString,
    )
    maxFeatures = param("maxFeatures", "wider data is refused.", TypeConverters.toInt)
    screenSize = param(
        "screenSize",
        "fit on at most this many screened features; 0 never screens. Unset, the fit screens where "
        "that is quicker; with penalties, fdr or sites, only above 15,000 features.",
        TypeConverters.toInt,
    )
    discriminantCol = param(
        "discriminantCol",
        "output column for the discriminant coordinates. Unset, there is none.",
        TypeConverters.toString,
    )

    def __init__(self) -> None:
        super().__init__()
        # Spark's default seed is a string's hash, which differs from one process to the next.
        self._setDefault(
            seed=0,
            regScale=1.0,
            precisionRegScale=2.0,
            standardization=True,
            method="debiased",
            aggregation="mean",
            refine=False,
            refinePrune=True,
            logisticRefit=False,
            featureTransform="none",
            solver="auto",
            transport="arrow",
            handleInvalid="error",
            maxFeatures=MAX_FEATURES,
        )

    def _set(self: _Self, **values: Any) -> _Self:
        # Spark would keep a None, and then fail to load what it saved.
        for name in [name for name, value in values.items() if value is None]:
            del values[name]
            self.clear(self.getParam(name))
        return super()._set(**values)

    def _optional(self, which: Param[Any]) -> Any:
        return self.getOrDefault(which) if self.isDefined(which) else None

    def getWeightCol(self) -> str | None:  # type: ignore[override]
        return self._optional(self.weightCol)

    def getThresholds(self) -> list[float] | None:  # type: ignore[override]
        return self._optional(self.thresholds)

    def getNumPartitions(self) -> int | None:
        return self._optional(self.numPartitions)

    def getSiteCol(self) -> str | None:
        return self._optional(self.siteCol)

    def getRegScale(self) -> float:
        return self.getOrDefault(self.regScale)

    def getPrecisionRegScale(self) -> float:
        return self.getOrDefault(self.precisionRegScale)

    def getRegParam(self) -> float | None:
        return self._optional(self.regParam)

    def getPrecisionRegParam(self) -> float | None:
        return self._optional(self.precisionRegParam)

    def getHardThreshold(self) -> float | None:
        return self._optional(self.hardThreshold)

    def getFdr(self) -> float | None:
        return self._optional(self.fdr)

    def getStandardization(self) -> bool:
        return self.getOrDefault(self.standardization)

    def getPriors(self) -> list[float] | None:
        return self._optional(self.priors)

    def getMethod(self) -> str:
        return self.getOrDefault(self.method)

    def getAggregation(self) -> str:
        return self.getOrDefault(self.aggregation)

    def getRefine(self) -> bool:
        return self.getOrDefault(self.refine)

    def getRefineSize(self) -> int | None:
        return self._optional(self.refineSize)

    def getRefineRidge(self) -> float | None:
        return self._optional(self.refineRidge)

    def getRefinePrune(self) -> bool:
        return self.getOrDefault(self.refinePrune)

    def getNumTopFeatures(self) -> int | None:
        return self._optional(self.numTopFeatures)

    def getForcedFeatures(self) -> list[int | str] | None:
        return self._optional(self.forcedFeatures)

    def getFeatureGroups(self) -> list[list[int | str]] | None:
        return self._optional(self.featureGroups)

    def getGroupCol(self) -> str | None:
        return self._optional(self.groupCol)

    def getLogisticRefit(self) -> bool:
        return self.getOrDefault(self.logisticRefit)

    def getLogisticPull(self) -> float | None:
        return self._optional(self.logisticPull)

    def getContributionCol(self) -> str | None:
        return self._optional(self.contributionCol)

    def getFeatureTransform(self) -> str:
        return self.getOrDefault(self.featureTransform)

    def getSolver(self) -> str:
        return self.getOrDefault(self.solver)

    def getTransport(self) -> str:
        return self.getOrDefault(self.transport)

    def getHandleInvalid(self) -> str:
        return self.getOrDefault(self.handleInvalid)

    def getMaxFeatures(self) -> int:
        return self.getOrDefault(self.maxFeatures)

    def getScreenSize(self) -> int | None:
        return self._optional(self.screenSize)

    def getDiscriminantCol(self) -> str | None:
        return self._optional(self.discriminantCol)

    def setHandleInvalid(self: _Self, value: str) -> _Self:
        return self._set(handleInvalid=value)

    def setDiscriminantCol(self: _Self, value: str | None) -> _Self:
        return self._set(discriminantCol=value)

    def setContributionCol(self: _Self, value: str | None) -> _Self:
        return self._set(contributionCol=value)
