"""Thousands of features, where a shard keeps its rows and never forms the whole covariance."""

import numpy as np
import pytest

from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._moments import moments as accumulation
from pyspark_dslda.datasets import simulate
from tests.core import arrays as in_memory
from tests.spark.frames import arrays, assert_same_model, fit, frame, sparse_vector


@pytest.fixture(scope="module")
def wide(spark):
    return arrays(simulate(spark, 200, accumulation.WIDE))


def test_the_model_is_that_of_the_whole_covariance(spark, wide, monkeypatch):
    x, y = wide
    sites = np.arange(len(y)) // 100
    model = fit(
        frame(spark, x, y, site=sites),
        siteCol="site",
        regScale=1,
        precisionRegScale=2,
        hardThreshold=0.5,
    )
    monkeypatch.setattr(accumulation, "WIDE", 10**6)  # in this process only
    rule = in_memory.fit(
        x, y, sites, Penalties(Penalty(1.0), Penalty(2.0)), "auto", threshold=0.5
    ).rule
    assert list(model.selectedFeatures) == rule.features.tolist() != []
    expected = rule.coefficients[1] - rule.coefficients[0]
    np.testing.assert_allclose(model.coefficients.toArray()[rule.features], expected, atol=1e-10)


def test_sparse_rows_in_another_order_give_the_same_model(spark, wide):
    x, y = wide
    x = np.where(np.abs(x) > 0.5, x, 0)
    dense = fit(frame(spark, x, y), numPartitions=2)
    assert len(dense.selectedFeatures)
    assert_same_model(dense, fit(frame(spark, x[::-1], y[::-1], sparse_vector), numPartitions=2))
