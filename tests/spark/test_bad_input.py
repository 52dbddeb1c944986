import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from tests.marks import thorough
from tests.spark.frames import assert_same_model, fit

GOOD = Vectors.dense(np.ones(12))


def refused(action, message, kind=ValueError):
    with pytest.raises(kind, match=message) as caught:
        action()
    assert len(str(caught.value)) < 300


def plus(data, *rows):
    more = data.sparkSession.createDataFrame(list(rows), data.schema)
    return data.union(more).coalesce(1)


INVALID = [
    (None, 1.0, "a"),
    (Vectors.dense([np.nan] * 12), 1.0, "a"),
    (Vectors.sparse(12, {2: np.inf}), 1.0, "a"),
    (GOOD, None, "a"),
    (GOOD, 1.0, None),
]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        *zip(INVALID, ["features column"] * 3 + ["label column", "site column"], strict=True),
        ((Vectors.dense([1, 2]), 1.0, "a"), "some have 2 features and some 12"),
        ((Vectors.sparse(13, {}), 1.0, "new"), "some have 12 features and some 13"),
        ((GOOD, 0.5, "a"), "class indices"),
        thorough((GOOD, -1.0, "a"), "class indices"),
        thorough((GOOD, 1e9, "a"), "class indices"),
        ((GOOD * 1e200, 1.0, "a"), "too large"),
    ],
)
def test_a_bad_row(data, row, message):
    refused(lambda: fit(plus(data, row), siteCol="site"), message)


def test_partitions_of_different_widths(data):
    narrow = plus(data.limit(0), (Vectors.dense([1, 2]), 1.0, "a"))
    refused(lambda: fit(data.union(narrow), siteCol="site"), "some have 2 features and some 12")


def test_skipped_rows_are_counted(data, model):
    dirty = plus(data, *INVALID)
    found = fit(dirty, siteCol="site", handleInvalid="skip")
    assert_same_model(found, model)
    assert (found.summary.numRows, found.summary.numSkipped) == (900, 5)
    assert found.transform(dirty).count() == 902
    assert found.evaluate(dirty).numSkipped == 4
    refused(lambda: model.evaluate(dirty), "4 rows hold null")
    with pytest.raises(Exception, match="A selected feature is null"):
        model.transform(dirty).collect()


def test_bad_data_as_a_whole(data):
    refused(lambda: fit(data.limit(0)), "no rows")
    refused(lambda: fit(data.where("label = 1")), "two classes")
    refused(lambda: fit(data, siteCol="label"), "centralized")
    refused(lambda: fit(data.withColumn("w", F.lit(-1)), weightCol="w"), "Weights must")
    refused(lambda: fit(data, priors=[0.2, 0.3, 0.5]), "priors has 3")
    refused(lambda: fit(data, thresholds=[0.5]), "thresholds has 1")
    holed = data.withColumn("features", F.array(F.lit(1.0), F.lit(None)))
    refused(lambda: fit(holed), "features column holds null")


def test_bad_columns(data):
    for param in ("featuresCol", "labelCol", "siteCol", "weightCol"):
        refused(lambda param=param: fit(data, **{param: "absent"}), f"'absent'. Set {param}")
    refused(lambda: fit(data, featuresCol="label"), "VectorAssembler", TypeError)
    refused(lambda: fit(data, labelCol="site"), "StringIndexer", TypeError)
    refused(lambda: fit(data, siteCol="features"), "text or a number", TypeError)
    refused(lambda: fit(np.eye(2)), "Spark DataFrame", TypeError)


@pytest.mark.parametrize(
    "params",
    [
        {"numPartitions": 0},
        {"regScale": -1},
        {"regParam": np.nan},
        {"hardThreshold": np.inf},
        {"fdr": 1},
        {"priors": [0, 1]},
        {"thresholds": [0, 0]},
        {"method": "best"},
        {"solver": "cplex"},
        {"siteCol": "site", "numPartitions": 2},
        {"fdr": 0.1, "hardThreshold": 0.1},
        {"fdr": 0.1, "method": "naive"},
        {"numFolds": 1},
        {"regScaleGrid": []},
        {"refineSizeGrid": [0]},
    ],
    ids=str,
)
def test_a_param_out_of_range(data, params):
    name = next(iter(params))
    kind = DistributedSparseLDA if hasattr(DistributedSparseLDA, name) else DistributedSparseLDACV
    refused(lambda: kind(**params).fit(data), name)


def test_too_many_features_are_refused_with_the_memory_needed(spark, data):
    wide = spark.createDataFrame([(Vectors.sparse(10**6, {1: 1}), 1.0)], ["features", "label"])
    refused(lambda: fit(wide, screenSize=0), "20,000.00 GB")
    declared = data.withMetadata("features", {"ml_attr": {"num_attrs": 12}})
    refused(
        lambda: fit(declared.where("raise_error('read') IS NULL"), maxFeatures=5),
        "maxFeatures is 5",
    )


def test_the_wrong_width_at_transform(data, model):
    narrow = (Vectors.dense([1, 2]), 1.0, "a")
    refused(lambda: model.transform(plus(data.limit(0), narrow)), "12 features, but the data has 2")
    refused(lambda: model.predict(narrow[0]), "12 features, but the data has 2")
    with pytest.raises(Exception, match="rows of another length"):
        model.transform(plus(data, narrow)).collect()
    refused(lambda: model.transform(model.transform(data)), "already exists")
    refused(lambda: model.evaluate(plus(data, (GOOD, 2.0, "a"))), "outside 0 to 1")


def test_connect_refuses_the_rdd_transport(spark, data):
    if hasattr(spark, "sparkContext"):
        pytest.skip("needs Spark Connect")
    refused(lambda: fit(data, transport="rdd"), "transport='arrow'")
