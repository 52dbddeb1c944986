"""The estimator, and the setters that it shares with the self-tuning one."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from pyspark import keyword_only
from pyspark.ml.classification import ProbabilisticClassifier
from pyspark.sql import DataFrame

from pyspark_dslda._sites.disclosure import MIN_ROWS, Limits
from pyspark_dslda._sites.documents import SiteRequest, SiteSummary
from pyspark_dslda.spark import _site_fits
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import MAX_FEATURES, SparseLDAParams
from pyspark_dslda.spark._persistence import Persistent
from pyspark_dslda.spark._training import fit_models

_Self = TypeVar("_Self", bound="SparseLDAEstimator")


class SparseLDAEstimator(SparseLDAParams, ProbabilisticClassifier, Persistent):
    def setParams(self: _Self, **values: Any) -> _Self:
        """Set any of the constructor's Params."""
        if unknown := [name for name in values if not self.hasParam(name)]:
            raise TypeError(f"There is no Param {unknown[0]!r}. explainParams() lists them.")
        return self._set(**values)

    def summarize(
        self,
        dataset: DataFrame,
        site: str,
        request: SiteRequest | None = None,
        minRows: int = MIN_ROWS,
        *,
        allowWideCovariance: bool = False,
    ) -> SiteSummary:
        """At a site: the statistics of its rows, for round 1 or else for `request`.

        It refuses if a class has rows here, but fewer than `minRows`. It withholds each feature in
        which fewer rows than that differ from the rest of their class. A covariance is of at most
        a third as many features as there are rows, unless `allowWideCovariance`.
        """
        return _site_fits.summarize(
            self, dataset, site, request, Limits(minRows, allowWideCovariance)
        )

    def nextRequest(self, summaries: Iterable[SiteSummary]) -> SiteRequest | None:
        """At the coordinator: what to ask of the sites, given all rounds so far; None if done."""
        result = _site_fits.coordinate(self, summaries)[1]
        return result if isinstance(result, SiteRequest) else None

    def combine(self, summaries: Iterable[SiteSummary]) -> DistributedSparseLDAModel:
        """At the coordinator: the model that `fit` with `siteCol` gives on the sites' rows."""
        return _site_fits.model_of(self, *_site_fits.coordinate(self, summaries))

    def setWeightCol(self: _Self, value: str | None) -> _Self:
        return self._set(weightCol=value)

    def setSeed(self: _Self, value: int) -> _Self:
        return self._set(seed=value)

    def setNumPartitions(self: _Self, value: int | None) -> _Self:
        return self._set(numPartitions=value)

    def setSiteCol(self: _Self, value: str | None) -> _Self:
        return self._set(siteCol=value)

    def setRegScale(self: _Self, value: float) -> _Self:
        return self._set(regScale=value)

    def setPrecisionRegScale(self: _Self, value: float) -> _Self:
        return self._set(precisionRegScale=value)

    def setRegParam(self: _Self, value: float | None) -> _Self:
        return self._set(regParam=value)

    def setPrecisionRegParam(self: _Self, value: float | None) -> _Self:
        return self._set(precisionRegParam=value)

    def setHardThreshold(self: _Self, value: float | None) -> _Self:
        return self._set(hardThreshold=value)

    def setFdr(self: _Self, value: float | None) -> _Self:
        return self._set(fdr=value)

    def setStandardization(self: _Self, value: bool) -> _Self:
        return self._set(standardization=value)

    def setPriors(self: _Self, value: list[float] | None) -> _Self:
        return self._set(priors=value)

    def setMethod(self: _Self, value: str) -> _Self:
        return self._set(method=value)

    def setAggregation(self: _Self, value: str) -> _Self:
        return self._set(aggregation=value)

    def setRefine(self: _Self, value: bool) -> _Self:
        return self._set(refine=value)

    def setRefineSize(self: _Self, value: int | None) -> _Self:
        return self._set(refineSize=value)

    def setRefineRidge(self: _Self, value: float | None) -> _Self:
        return self._set(refineRidge=value)

    def setRefinePrune(self: _Self, value: bool) -> _Self:
        return self._set(refinePrune=value)

    def setNumTopFeatures(self: _Self, value: int | None) -> _Self:
        return self._set(numTopFeatures=value)

    def setForcedFeatures(self: _Self, value: Sequence[int | str] | None) -> _Self:
        return self._set(forcedFeatures=value)

    def setFeatureGroups(self: _Self, value: Sequence[Sequence[int | str]] | None) -> _Self:
        return self._set(featureGroups=value)

    def setGroupCol(self: _Self, value: str | None) -> _Self:
        return self._set(groupCol=value)

    def setLogisticRefit(self: _Self, value: bool) -> _Self:
        return self._set(logisticRefit=value)

    def setLogisticPull(self: _Self, value: float | None) -> _Self:
        return self._set(logisticPull=value)

    def setFeatureTransform(self: _Self, value: str) -> _Self:
        return self._set(featureTransform=value)

    def setSolver(self: _Self, value: str) -> _Self:
        return self._set(solver=value)

    def setTransport(self: _Self, value: str) -> _Self:
        return self._set(transport=value)

    def setScreenSize(self: _Self, value: int | None) -> _Self:
        return self._set(screenSize=value)

    def setMaxFeatures(self: _Self, value: int) -> _Self:
        return self._set(maxFeatures=value)


class DistributedSparseLDA(SparseLDAEstimator):
    """Tian and Gu's distributed sparse linear discriminant analysis, for two or more classes.

    Each shard of the rows makes a debiased estimate of the discriminant direction, and the driver
    averages and thresholds them. On one shard, or when asked, forward selection on exact moments
    follows: the path. `explainParams()` describes every Param. Those most often set are:

    - `numTopFeatures`, `forcedFeatures`, `featureGroups`: the list's length, and what is in it.
    - `numPartitions` or `siteCol`: the shards. `refine=True` adds the path to several of them.
    - `regParam`, `precisionRegParam`, `hardThreshold`: the paper's λ, λ' and t.
    - `featureTransform`, `logisticRefit`: for features, or scores, that are far from Gaussian.
    - `groupCol`: where a subject has several rows.

    >>> from pyspark_dslda.datasets import simulate
    >>> model = DistributedSparseLDA(numTopFeatures=8).fit(simulate(spark, 2000, 20))
    >>> model.evaluate(simulate(spark, 2000, 20, seed=1)).error < 0.25
    True
    """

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
        refinePrune: bool = True,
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
    ) -> None:
        super().__init__()
        self._set(**self._input_kwargs)

    def _fit(self, dataset: DataFrame) -> DistributedSparseLDAModel:
        return fit_models(dataset, [self])[0]

    def fitMultiple(
        self, dataset: DataFrame, paramMaps: Sequence[Any]
    ) -> Iterator[tuple[int, DistributedSparseLDAModel]]:
        """Fit a model for each map. Maps that shard the rows alike share one pass over them."""
        return _LazyModels(dataset, [self.copy(extra) for extra in paramMaps])


class _LazyModels(Iterator[tuple[int, DistributedSparseLDAModel]]):
    """Fits everything when the first model is asked for. `CrossValidator` asks from threads."""

    def __init__(self, dataset: DataFrame, estimators: list[DistributedSparseLDA]) -> None:
        self._dataset, self._estimators = dataset, estimators
        self._lock = threading.Lock()
        self._models: Iterator[tuple[int, DistributedSparseLDAModel]] | None = None

    def __next__(self) -> tuple[int, DistributedSparseLDAModel]:
        with self._lock:
            if self._models is None:
                self._models = enumerate(fit_models(self._dataset, self._estimators))
            return next(self._models)
