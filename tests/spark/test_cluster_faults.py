"""What real clusters and real pipelines do to a fit."""

import shutil

import numpy as np
import pytest
from pyspark.ml import PipelineModel
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.evaluation import MulticlassClassificationEvaluator
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import Vectors
from pyspark.mllib.linalg import Vectors as OldVectors
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDAModel
from pyspark_dslda._persistence import stored
from pyspark_dslda.spark import _training
from pyspark_dslda.spark._engine import batch_size
from pyspark_dslda.spark._engine.runner import estimated_bytes
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, column, fit, frame, sparse_vector


@pytest.mark.parametrize("change", ["rows", "values"])
def test_input_that_changes_between_scans(data, tmp_path, change):
    def unsteady(batches):
        from pyspark import TaskContext

        mark = tmp_path / str(TaskContext.get().partitionId())
        again, _ = mark.exists(), mark.touch()
        for batch in batches:
            if again and change == "rows":
                batch = batch.iloc[1:]
            yield batch.assign(w=1.0 + again * (change == "values"))

    weighted = data.select(
        vector_to_array("features").alias("features"), "label", F.lit(1.0).alias("w")
    )
    with pytest.raises(ValueError, match=r"input changed between scans.*checkpoint"):
        fit(
            weighted.mapInPandas(unsteady, weighted.schema),
            weightCol="w",
            numPartitions=2,
            refine=True,
        )


@pytest.mark.slow
def test_repeated_rows_are_dealt_alike_in_any_order(spark):
    x, y = gaussian(2000, 3)
    one, other = (
        frame(spark, 1.0 * (x[at] > 0.5), y[at]).coalesce(1)
        for at in (slice(None), slice(None, None, -1))
    )
    assert_same_model(fit(one, numPartitions=4), fit(other, numPartitions=4))


@pytest.mark.parametrize(
    ("rows", "params", "tasks"),
    [(600, {}, 128), (600, {"method": "naive"}, 130)],
)
def test_only_small_partitions_are_merged_and_never_the_papers(spark, rows, params, tasks):
    columns = "array(id % 2 + randn(0)) AS features", "id % 2 AS label"
    dataset = spark.range(0, rows, numPartitions=130).selectExpr(*columns)
    runner = _training.runner_for(dataset, DistributedSparseLDA(**params))
    assert runner._frame.select(F.spark_partition_id()).tail(1)[0][0] + 1 == tasks
    large = _training.runner_for(spark.range(10**12).selectExpr(*columns), DistributedSparseLDA())
    assert estimated_bytes(large._frame) > 10**12


def test_an_old_spark_gets_fewer_rows_in_a_batch_of_long_ones(spark, monkeypatch):
    monkeypatch.setattr(batch_size, "_LIMITS_BYTES_FROM", (99, 0))
    for form, expected in ((Vectors.dense, "5"), (sparse_vector, "1024")):
        runner = _training.runner_for(
            frame(spark, np.eye(2, 10**5), [0, 1], form), DistributedSparseLDA()
        )
        with batch_size.small_batches(spark, runner._row_entries):
            assert spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch") == expected


def test_a_declared_class_without_rows_is_kept(data, model):
    def declared(*names):
        return data.withMetadata("label", {"ml_attr": {"type": "nominal", "vals": names}})

    with pytest.warns(UserWarning, match="No row has label 2"):
        found = fit(declared("a", "b", "rare"), siteCol="site", thresholds=[1, 1])
    assert found.classNames == ["a", "b", "rare"]
    np.testing.assert_allclose(found.coefficients, model.coefficients)
    expected = np.c_[column(model.transform(data), "probability"), np.zeros(900)]
    np.testing.assert_allclose(column(found.transform(data), "probability"), expected, atol=1e-12)
    scored = found.transform(data.withColumn("label", F.lit(2.0)))
    assert MulticlassClassificationEvaluator(metricName="logLoss").evaluate(scored) > 30
    assert fit(declared("a", "b", "__unknown")).numClasses == 2


def test_outputs_have_mllibs_metadata(data, model):
    theirs = LogisticRegression(maxIter=1).fit(data).transform(data).schema
    for name in ("rawPrediction", "probability", "prediction"):
        assert model.transform(data).schema[name].metadata == theirs[name].metadata


def test_two_outputs_with_one_name_are_refused(data, model):
    with pytest.raises(ValueError, match="probabilityCol and predictionCol are both"):
        fit(data, probabilityCol="out", predictionCol="OUT")
    with pytest.raises(ValueError, match="own name"):
        model.transform(data, {model.discriminantCol: "prediction"})


def test_evaluate_finds_the_weights_in_any_letter_case(data, model):
    weighted = data.withColumn("W", 1 + 9 * F.col("label"))
    matrix = model.copy({model.weightCol: "w"}).evaluate(weighted).confusionMatrix
    np.testing.assert_allclose(matrix, model.evaluate(data).confusionMatrix * [[1], [10]])


def test_sites_named_by_bytes(data, model):
    assert_same_model(fit(data.withColumn("site", F.unhex(F.md5("site"))), siteCol="site"), model)


def test_old_vectors_get_the_remedy(classic):
    with pytest.raises(TypeError, match="convertVectorColumnsToML"):
        fit(classic.createDataFrame([(OldVectors.dense([1.0]), 0.0)], ["features", "label"]))


@pytest.mark.slow
def test_a_filter_on_many_classes_stays_small(classic):
    rng, y = np.random.default_rng(0), np.arange(600) % 100
    data = frame(classic, 3 * rng.normal(size=(100, 8))[y] + rng.normal(size=(600, 8)), y)
    scored = fit(data).transform(data)
    wrong = scored.where("prediction != label")
    plans = [each._jdf.queryExecution().optimizedPlan().toJSON() for each in (scored, wrong)]
    assert len(plans[1]) < 2 * len(plans[0])
    assert wrong.count() == np.sum(column(scored, "prediction") != y)


def test_a_long_model_is_saved_in_pieces(model, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_PIECE", 100)
    path = str(tmp_path / "m")
    PipelineModel([model]).save(f"{path}-pipeline")
    assert_same_model(PipelineModel.load(f"{path}-pipeline").stages[0], model, tolerance=0)
    model.save(path)
    model.write().overwrite().save(path)
    assert_same_model(DistributedSparseLDAModel.load(path), model, tolerance=0)
    (part,) = (tmp_path / "m" / "metadata").glob("part-*")
    lines = part.read_text().splitlines()
    assert len(lines) > 12
    part.write_text("\n".join(lines[:-1]))
    shutil.rmtree(tmp_path / "m" / "previous", ignore_errors=True)  # the copy that Connect keeps
    with pytest.raises(ValueError, match="damaged"):
        DistributedSparseLDAModel.load(path)
