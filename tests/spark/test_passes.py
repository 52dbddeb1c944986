"""How often a fit reads its input, what it moves, and how it picks the shards."""

import pickle

import numpy as np
import pytest
from pyspark.ml.functions import vector_to_array
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.core._scans import spool
from pyspark_dslda.datasets import simulate, simulation_truth
from pyspark_dslda.spark._engine import runner, wire
from pyspark_dslda.spark._engine.runner import SparkRunner
from tests.marks import slow, thorough
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, error, fit, frame


@pytest.fixture(scope="module")
def simulated(spark):
    return simulate(spark, 8000, 20, num_partitions=4).cache()


def scans(context, dataset, action):
    seen = context.accumulator(0)

    def count(batches):
        for batch in batches:
            seen.add(batch.num_rows)
            yield batch

    action(dataset.mapInArrow(count, dataset.schema))
    return seen.value / dataset.count()


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (DistributedSparseLDA(), 1),
        (DistributedSparseLDA(numPartitions=6), 1),
        thorough(DistributedSparseLDA(way="paper"), 1),
        (DistributedSparseLDA(numPartitions=3, refine=True), 2),
        thorough(DistributedSparseLDACV(numFolds=3), 1),
    ],
)
def test_scans_of_the_input(context, simulated, estimator, expected):
    assert scans(context, simulated, estimator.fit) == expected


@pytest.mark.slow
def test_no_scan_is_lost_in_finding_that_rows_are_wide(context, simulated):
    lda, models = DistributedSparseLDA(screenSize=15), []
    count = scans(context, simulated, lambda dataset: models.append(lda.fit(dataset)))
    assert count == models[0].summary.screening["scans"] + 1  # and the path's
    declared = simulated.withMetadata("features", {"ml_attr": {"num_attrs": 20}})
    assert_same_model(models[0], lda.fit(declared))


def test_a_grid_is_one_scan(context, simulated):
    lda = DistributedSparseLDA()
    grid = [{lda.regScale: c, lda.hardThreshold: t} for c in (0.5, 1, 2) for t in (0.1, 0.2)]
    assert scans(context, simulated, lambda dataset: lda.fit(dataset, grid)) == 1


@pytest.mark.parametrize(
    ("params", "numbers"),
    [({}, 33), ({"regScale": 1, "precisionRegScale": 2, "hardThreshold": 0.1}, 7)],
)
def test_the_driver_gets_order_d_numbers_once_a_shard(spark, monkeypatch, params, numbers):
    received, exchange = [], SparkRunner.run

    def recording(*arguments):
        for key, result in exchange(*arguments):
            received.extend([len(pickle.dumps(result))] if result else [])
            yield key, result

    monkeypatch.setattr(SparkRunner, "run", recording)
    fit(simulate(spark, 3000, 200), numPartitions=3, **params)
    assert len(received) == 3 + 1  # and the census, which comes last
    assert max(received[:3]) < 8 * numbers * 200 + 100 * numbers + 1000


def test_good_partitions_are_the_shards(simulated):
    assert fit(simulated, way="paper").summary.shardTable()["rows"].tolist() == [2000] * 4


@pytest.mark.parametrize("shards", [4, thorough(12)])
def test_a_large_cached_input_stays_where_it_is(simulated, monkeypatch, shards):
    monkeypatch.setattr(runner, "_SMALL", 1000)
    simulated.count()  # Only now does Spark know its size.
    model = fit(simulated, way="paper", numPartitions=shards)
    sizes = model.summary.shardTable()["rows"].to_numpy()
    assert sizes.reshape(4, -1).sum(axis=1).tolist() == [2000] * 4


def test_on_one_machine_the_sums_of_a_large_cached_input_need_no_shuffle(simulated, monkeypatch):
    simulated.count()
    expected = fit(simulated.repartition(7))
    monkeypatch.setattr(runner, "_SMALL", 1000)
    monkeypatch.setattr(runner, "_by_key", None)
    assert_same_model(fit(simulated), expected, 1e-9)


def test_the_partitions_have_no_say_in_the_default_model(simulated):
    assert_same_model(fit(simulated), fit(simulated.repartitionByRange(7, "label")), 1e-9)


@pytest.mark.parametrize("layout", ["label", slow("feature"), "tiny", slow("empty")])
def test_bad_partitions_are_not(simulated, layout):
    arranged = {
        "label": lambda: simulated.repartitionByRange(4, "label"),
        "feature": lambda: simulated.repartitionByRange(4, vector_to_array("features")[9]),
        "tiny": lambda: simulated.repartition(40),
        "empty": lambda: simulated.repartition(6, F.lit(1)),
    }[layout]()
    model = fit(arranged, way="one round")
    assert model.summary.numRows == 8000
    assert_same_model(model, fit(simulated, way="one round", numPartitions=1))
    assert np.linalg.norm(model.coefficients - simulation_truth(20).coefficients) < 0.5


@pytest.mark.slow
def test_thousands_of_tiny_partitions(simulated):
    assert_same_model(fit(simulated.repartition(3000).cache()), fit(simulated, numPartitions=1))


def test_few_distinct_rows_are_still_dealt_evenly(spark):
    x, y = gaussian(4000, 3)
    x = (x > 0.5) * 1.0
    dataset = frame(spark, x, y)
    model = fit(dataset, numPartitions=8)
    assert model.summary.shardTable()["rows"].between(400, 600).all()
    tuned = DistributedSparseLDACV(numFolds=3).fit(dataset)
    assert tuned.summary.cvError == pytest.approx(error(model, x, y), abs=0.015)


def test_records_that_spill_to_disk_give_the_same_model(data, model, monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 2000)
    assert_same_model(fit(data, siteCol="site"), model, tolerance=0)


def test_large_objects_cross_the_wire_in_small_batches():
    records = [("a", np.arange(2e6).reshape(2000, -1)), ("a", "text"), ("b", np.zeros(0))]
    batches = list(wire.encode(records, task=3))
    assert max(batch.nbytes for batch in batches) < 5e6
    found = [(key, item) for key, items in wire.decode(wire.rows_of(batches)) for item in items]
    np.testing.assert_equal(found, records)


def test_jobs_are_described_and_the_users_settings_kept(spark, context, data):
    def descriptions(batches):
        from pyspark import TaskContext

        assert TaskContext.get().getLocalProperty("spark.job.description").startswith("dslda: ")
        yield from batches

    settings = [f"spark.sql.execution.arrow.max{unit}PerBatch" for unit in ("Records", "Bytes")]
    before = [spark.conf.get(setting, None) for setting in settings]
    context.setJobDescription("mine")
    fit(data.mapInArrow(descriptions, data.schema))
    assert context.getLocalProperty("spark.job.description") == "mine"
    assert [spark.conf.get(setting, None) for setting in settings] == before
    context.setJobDescription(None)


@pytest.mark.parametrize("params", [{}, thorough({"screenSize": 15})])
def test_sums_in_a_tree_give_the_same_model(simulated, monkeypatch, params):
    expected, spread = fit(simulated, **params), simulated.repartition(7)
    for name, value in {"_FAN_IN": 2, "_SMALL": 0}.items():
        monkeypatch.setattr(runner, name, value)
    assert_same_model(fit(spread, **params), expected, 1e-9)
