"""Spark and arrays in memory run the same passes, and so give the same model."""

import numpy as np
import pytest

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.spark import _training
from tests.marks import one_in
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, frame

BY_SITE = DistributedSparseLDA(siteCol="site", weightCol="w")
GRID = [{BY_SITE.regScale: 0.5}, {BY_SITE.refine: True}, {BY_SITE.aggregation: "median"}]
FITS = {
    "plain": lambda data: [DistributedSparseLDA(numPartitions=3).fit(data)],
    "centralized": lambda data: [BY_SITE.fit(data, {BY_SITE.method: "centralized"})],
    "second round": lambda data: [BY_SITE.fit(data, {BY_SITE.refine: True})],
    "grid": lambda data: BY_SITE.fit(data, GRID),
    "tuned": lambda data: [DistributedSparseLDACV(numPartitions=2, numFolds=3).fit(data)],
}


@pytest.mark.parametrize("kind", one_in(2, FITS))
def test_both_runners_give_one_model(spark, monkeypatch, kind):
    x, y = gaussian(900, classes=3)
    sites, weights = np.arange(900) % 4, 1.0 + np.arange(900) % 3
    data = frame(spark, x, y, site=sites, w=weights)
    on_spark = FITS[kind](data)

    def in_memory(_, params):
        return ArrayRunner(x, y, sites, weights if params.getWeightCol() else None)

    monkeypatch.setattr(_training, "runner_for", in_memory)
    for one, other in zip(on_spark, FITS[kind](data), strict=True):
        assert one.selectedFeatures
        assert_same_model(one, other)
        assert one.summary.notes == other.summary.notes
        assert one.summary.cvError == pytest.approx(other.summary.cvError)
