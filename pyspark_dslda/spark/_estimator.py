"""The estimator, and what it shares with the self-tuning one."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pyspark.ml.classification import ProbabilisticClassifier
from pyspark.sql import DataFrame

from pyspark_dslda._federated.disclosure import MIN_ROWS, Limits
from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
from pyspark_dslda._federated.study import Study
from pyspark_dslda.spark import _site_fits
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import (
    SHARED,
    ByKeyword,
    SparseLDAParams,
    keyword_constructor,
    with_setters,
)
from pyspark_dslda.spark._persistence import Persistent
from pyspark_dslda.spark._training import fit_models


@with_setters([*SHARED, "weightCol"])
class SparseLDAEstimator(ByKeyword, SparseLDAParams, ProbabilisticClassifier, Persistent):
    def _fit(self, dataset: DataFrame) -> DistributedSparseLDAModel:
        return fit_models(dataset, [self])[0]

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

        It refuses if a class has rows here, but fewer than `minRows`. Where fewer rows than that
        stand alone, in a feature or in a sum of features, it leaves out those rows or that feature.
        A covariance is of at most a third as many features as there are rows, unless
        `allowWideCovariance`.
        """
        return _site_fits.summarize(
            self, dataset, site, request, Limits(minRows, allowWideCovariance)
        )

    def nextRequest(self, summaries: Iterable[SiteSummary]) -> SiteRequest | None:
        """At the coordinator: what to ask of the sites, given all rounds so far; None if done."""
        result = Study.of(self._settings(), summaries).result
        return result if isinstance(result, SiteRequest) else None

    def combine(self, summaries: Iterable[SiteSummary]) -> DistributedSparseLDAModel:
        """At the coordinator: the model that `fit` with `siteCol` gives on the sites' rows."""
        study = Study.of(self._settings(), summaries)
        return DistributedSparseLDAModel._of(study.model(), self)


@keyword_constructor
class DistributedSparseLDA(SparseLDAEstimator):
    """Tian and Gu's distributed sparse linear discriminant analysis, for two or more classes.

    `way="paper"` is their Algorithm 1: each shard of the rows solves linear programs for a debiased
    estimate, and the driver averages and thresholds those. With nothing set it takes the path:
    forward selection on exact moments. `explainParams()` describes every Param. Most often set:

    - `way`, and `numPartitions` or `siteCol` for the shards.
    - `regParam`, `precisionRegParam`, `hardThreshold`: the paper's λ, λ' and t.
    - `numTopFeatures`, `forcedFeatures`, `featureGroups`: the list's length, and what is in it.
    - `featureTransform`, `logisticRefit`: for features, or scores, that are far from Gaussian.
    - `groupCol`: where a subject has several rows.

    >>> from pyspark_dslda.datasets import simulate
    >>> model = DistributedSparseLDA(numTopFeatures=8).fit(simulate(spark, 2000, 20))
    >>> model.evaluate(simulate(spark, 2000, 20, seed=1)).error < 0.25
    True
    """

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
