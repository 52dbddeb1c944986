"""Inside Spark ML's own meta-estimators, saved and loaded."""

import inspect

import numpy as np
import pytest
from pyspark.ml import Pipeline
from pyspark.ml.classification import OneVsRest
from pyspark.ml.evaluation import MulticlassClassificationEvaluator
from pyspark.ml.feature import StringIndexer, VectorAssembler
from pyspark.ml.tuning import CrossValidator, TrainValidationSplit

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from tests.marks import slow
from tests.spark.frames import column


def reloaded(instance, path):
    instance.save(str(path))
    return type(instance).load(str(path))


@pytest.mark.parametrize("kind", [DistributedSparseLDA, DistributedSparseLDACV])
def test_every_param_has_a_keyword_a_getter_and_a_setter(kind):
    estimator, keywords = kind(), inspect.signature(kind.__init__).parameters
    assert set(keywords) - {"self"} == {param.name for param in estimator.params}
    for param in estimator.params:
        name = param.name[0].upper() + param.name[1:]
        value = getattr(estimator, f"get{name}")()
        assert keywords[param.name].default in (None, value)
        assert getattr(estimator, f"set{name}")(value) is estimator
        assert estimator.isSet(param) == (value is not None)
        assert f"{param.name}: " in estimator.explainParams()


def test_pipeline(spark, rows, tmp_path):
    x, y, _ = rows
    table = spark.createDataFrame(
        [(*row[:3].tolist(), ["well", "ill"][label]) for row, label in zip(x, y, strict=True)],
        ["age", "pulse", "weight", "state"],
    )
    stages = [
        StringIndexer(inputCol="state", outputCol="label", stringOrderType="alphabetDesc"),
        VectorAssembler(inputCols=table.columns[:3], outputCol="features"),
        DistributedSparseLDA(numPartitions=2, hardThreshold=0),
    ]
    fitted = reloaded(Pipeline(stages=stages), tmp_path / "pipeline").fit(table)
    loaded = reloaded(fitted, tmp_path / "model")
    assert loaded.stages[-1].featureNames == ["age", "pulse", "weight"]
    assert loaded.stages[-1].classNames == ["well", "ill"]
    assert loaded.transform(table).collect() == fitted.transform(table).collect()
    assert np.mean(column(loaded.transform(table), "prediction") != y) < 0.3


@pytest.mark.parametrize(
    ("kind", "options"), [(CrossValidator, {"numFolds": 2}), slow(TrainValidationSplit, {})]
)
def test_validators(data, tmp_path, kind, options):
    lda = DistributedSparseLDA()
    grid = [{lda.thresholds: [0.001, 0.999]}, {lda.hardThreshold: 0.1}]
    evaluator = MulticlassClassificationEvaluator(metricName="accuracy")
    validator = kind(
        estimator=lda,
        estimatorParamMaps=grid,
        evaluator=evaluator,
        parallelism=2,
        seed=1,
        **options,
    )
    fitted = reloaded(validator, tmp_path / "validator").fit(data)
    best = reloaded(fitted, tmp_path / "model").bestModel
    assert best.getHardThreshold() == 0.1
    assert best.coefficients == fitted.bestModel.coefficients


@pytest.mark.slow
def test_one_vs_rest(context, three_classes, tmp_path):
    _, y, dataset = three_classes
    fitted = reloaded(OneVsRest(classifier=DistributedSparseLDA()), tmp_path / "ovr").fit(dataset)
    output = reloaded(fitted, tmp_path / "model").transform(dataset)
    assert np.mean(column(output, "prediction") != y) < 0.36
