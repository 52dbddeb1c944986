import numpy as np
import pytest
from pyspark.ml.feature import VectorAssembler

from pyspark_dslda import DistributedSparseLDA
from tests.oracles import gaussian
from tests.sites.test_disclosure import at_one_site, planted
from tests.sites.test_exchange import summary
from tests.spark.frames import assert_same_model, frame


@pytest.mark.parametrize(
    "params",
    [
        {"weightCol": "w", "refine": False},
        pytest.param({"screenSize": 6, "refine": True}, marks=pytest.mark.slow),
    ],
)
def test_summaries_give_the_model_of_a_site_column(spark, params):
    x, y = gaussian(300, 40, classes=3, rho=0.9)
    data = frame(spark, x, y, site=np.where(np.arange(300) < 120, "a", "b"), w=1.0 + y % 2)
    lda, summaries, request = DistributedSparseLDA(**params), [], None
    while request or not summaries:
        for site in "ba":
            summaries.append(
                lda.summarize(data.where(data.site == site).drop("site"), site, request)
            )
        request = lda.nextRequest(summaries)
    assert_same_model(lda.combine(summaries), lda.fit(data, {lda.siteCol: "site"}))


def test_the_check_on_partitions_reaches_the_verdict_of_rows_in_memory(spark):
    x, y, _ = planted("total", 0, 3, 37.5)
    lda = DistributedSparseLDA()
    with pytest.warns(UserWarning, match="left out 1 row|withheld"):
        found = lda.summarize(frame(spark, x, y).repartition(3), "a")._to_json()
    expected = summary(lda, at_one_site(x, y), "a")._to_json()
    assert (found["rowsLeftOut"], found["withheld"]) == (1, [])
    means = [each["result"]["marginals"]["means"] for each in (found, expected)]
    np.testing.assert_allclose(*means, atol=1e-12)


def test_a_site_refuses_to_describe_a_class_of_two_rows(spark):
    data, lda = frame(spark, gaussian(22)[0], np.arange(22) < 2), DistributedSparseLDA()
    with pytest.raises(ValueError, match=r"'north' has only 2 row.*class '1'.*minRows"):
        lda.summarize(data, "north")
    assert lda.summarize(data, "north", minRows=2).numRows == 22


def test_features_in_another_order_are_refused(spark):
    x, y = gaussian(40, 2)
    table, lda = (
        spark.createDataFrame(np.c_[x, y].tolist(), ["p", "q", "label"]),
        DistributedSparseLDA(),
    )
    north, south = (
        lda.summarize(
            VectorAssembler(inputCols=list(order), outputCol="features").transform(table), site
        )
        for site, order in (("north", "pq"), ("south", "qp"))
    )
    with pytest.raises(ValueError, match="'south' has 'q' as feature 0"):
        lda.combine([north, south])
