"""The fit on Spark is the paper's, however the rows are stored, ordered or carried."""

from importlib.util import find_spec

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA
from tests import oracles
from tests.marks import thorough
from tests.spark.frames import assert_same_model, fit, frame, sparse_vector

PAPER = {"standardization": False, "regParam": 0.1, "precisionRegParam": 0.15, "siteCol": "site"}


def site_average(rows, estimator):
    x, y, sites = rows
    return sum(np.mean(sites == s) * estimator(x[sites == s], y[sites == s]) for s in "abc")


@pytest.mark.parametrize("solver", ["highs", "path"] if find_spec("numba") else ["highs"])
def test_algorithm_1(data, rows, solver):
    x, y, _ = rows
    model = fit(data, **PAPER, hardThreshold=0.1, solver=solver, priors=[0.5, 0.5])
    average = site_average(rows, lambda x, y: oracles.debiased(x, y, 0.1, 0.15))
    expected = average * (np.abs(average) > 0.1)
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-7)
    np.testing.assert_allclose(model.summary.coefficientTable()["debiased"], average, atol=1e-7)
    midpoint = (x[y == 0].mean(axis=0) + x[y == 1].mean(axis=0)) / 2
    assert model.intercept == pytest.approx(-expected @ midpoint)
    assert model.selectedFeatures == np.flatnonzero(expected).tolist()
    assert 0 < len(model.selectedFeatures) < 12


def test_each_shard_is_standardized_and_scales_lambda_by_its_rows(data, rows):
    model = fit(data, siteCol="site", regScale=1, precisionRegScale=2)

    def standardized(x, y):
        scales = np.sqrt(oracles.pooled_covariance(x, y).diagonal())
        unit = np.sqrt(np.log(12) / len(y))
        return oracles.debiased(x / scales, y, unit, 2 * unit) / scales

    debiased = model.summary.coefficientTable()["debiased"]
    np.testing.assert_allclose(debiased, site_average(rows, standardized), atol=1e-7)
    assert model.summary.shardTable()[["shard", "rows"]].values.tolist() == [
        ["a", 150],
        ["b", 300],
        ["c", 450],
    ]


def test_the_baselines(data, rows):
    naive = fit(data, **PAPER, method="naive")
    expected = site_average(rows, lambda x, y: oracles.dantzig(x, y, 0.1))
    np.testing.assert_allclose(naive.coefficients, expected, atol=1e-7)
    assert naive.summary.coefficientTable()["pValue"].isna().all()
    centralized = fit(data, **PAPER, method="centralized")
    np.testing.assert_allclose(centralized.coefficients, oracles.dantzig(*rows[:2], 0.1), atol=1e-7)


def test_priors_move_only_the_intercept(data, model, rows):
    moved, share = fit(data, siteCol="site", priors=[0.9, 0.1]), rows[1].mean()
    assert moved.coefficients == model.coefficients
    assert moved.intercept - model.intercept == pytest.approx(np.log(1 / 9 * (1 - share) / share))


@pytest.fixture(scope="module")
def with_zeros(spark, rows):
    x = rows[0] * (np.abs(rows[0]) > 0.5)
    return x, rows[1], fit(frame(spark, x, rows[1]), numPartitions=4)


@pytest.mark.parametrize(
    "form",
    [
        sparse_vector,
        lambda row: sparse_vector(row) if row[0] > 0 else Vectors.dense(row),
        np.ndarray.tolist,
    ],
    ids=["sparse", "mixed", "array"],
)
def test_every_form_of_features_gives_one_model(spark, with_zeros, form):
    x, y, expected = with_zeros
    assert_same_model(fit(frame(spark, x, y, form), numPartitions=4), expected)


def test_the_rdd_transport_gives_the_same_model(spark, context, with_zeros):
    x, y, expected = with_zeros
    found = fit(frame(spark, x, y, sparse_vector), numPartitions=4, transport="rdd")
    assert_same_model(found, expected)


def test_shards_follow_the_seed_and_not_the_layout(data):
    expected = fit(data, numPartitions=4, seed=7)
    assert expected.summary.numShards == 4
    assert_same_model(fit(data, numPartitions=4, seed=7), expected, tolerance=0)
    assert_same_model(fit(data.orderBy("label").repartition(5), numPartitions=4, seed=7), expected)
    assert fit(data, numPartitions=4, seed=8).coefficients != expected.coefficients


@pytest.mark.parametrize("sharding", [{"siteCol": "site"}, thorough({"numPartitions": 3})])
def test_an_integer_weight_repeats_the_row(spark, rows, sharding):
    x, y, sites = rows
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    fixed = {"regParam": 0.1, "precisionRegParam": 0.15, "hardThreshold": 0.1, **sharding}
    weighted = frame(spark, x, y, site=sites, w=weights)
    repeated = weighted.withColumn("copy", F.explode(F.array_repeat("w", F.col("w").cast("int"))))
    model, expected = fit(weighted, weightCol="w", **fixed), fit(repeated, **fixed)
    assert_same_model(model, expected)
    assert model.evaluate(weighted).error == pytest.approx(expected.evaluate(repeated).error)


def test_the_unit_of_the_weights_does_not_matter(data, model):
    assert_same_model(fit(data.withColumn("w", F.lit(1e-3)), siteCol="site", weightCol="w"), model)


def test_fit_multiple_gives_what_single_fits_do(data):
    estimator = DistributedSparseLDA(numPartitions=3)
    maps = [
        {estimator.regScale: 0.5, estimator.hardThreshold: 0.2},
        {estimator.precisionRegScale: 1.0, estimator.refine: True},
        {estimator.method: "naive"},
        {estimator.numPartitions: 2},
    ]
    for model, extra in zip(estimator.fit(data, maps), maps, strict=True):
        assert_same_model(model, estimator.fit(data, extra))
        assert model.uid == estimator.uid


def test_the_papers_average_is_kept_when_it_is_asked_for(data, rows):
    def debiased(**params):
        return fit(data, siteCol="site", **params).summary.coefficientTable()["debiased"]

    penalties = {"regScale": 1, "precisionRegScale": 2}
    papers = debiased(**penalties, hardThreshold=0.1)
    np.testing.assert_allclose(debiased(regScale=1, aggregation="mean"), papers)
    np.testing.assert_allclose(debiased(**penalties, aggregation="precision"), debiased(regScale=1))
    assert np.abs(debiased(regScale=1) - papers).max() > 1e-4
