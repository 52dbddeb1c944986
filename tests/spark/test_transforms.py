import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from scipy import sparse, stats

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, DistributedSparseLDAModel
from pyspark_dslda.core._fitting.quantiles import learn_transform
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.core._scans.runner import Batch, Census, Partition
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._scans.view import View
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, column, fit, frame, sparse_vector

LATENT, Y = gaussian(900, classes=3)
X = np.exp(2.5 * LATENT) * (LATENT > -0.5)


def in_runs(x):
    """Each column sorted, with its values but for 0 replaced by the means of runs of about five."""
    x = np.sort(x, axis=0)
    for values in x.T:
        rare = pd.Series(values[values > 0])
        values[values > 0] = rare.groupby(rare.index * (len(rare) // 5) // len(rare)).transform(
            "mean"
        )
    return x


def test_normal_scores_are_near_the_ranks_and_keep_zeros():
    transform = Transform.normal_scores(X, np.ones(X.shape))
    found = transform.apply(X)
    expected = stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / 900)
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(found.T, expected.T, strict=True)) > 0.98
    assert ((found == 0) == (X == 0)).all()
    np.testing.assert_allclose(transform.apply(sparse.csr_matrix(X)).toarray(), found)


def test_a_folds_quantiles_come_from_the_other_rows():
    runner, sharding = ArrayRunner(X, Y), Sharding(0, folds=3)
    others = (
        sharding.assign(Batch(Rows(X, Y, np.ones(900)), None), Partition(0, [], Census()))[2] != 1
    )
    expected = np.quantile(in_runs(X[others]), np.linspace(0, 1, 33), axis=0, method="inverted_cdf")
    np.testing.assert_allclose(
        learn_transform(View(runner, sharding, without=1), "normal").knots, expected.T
    )


def test_sqrt_is_the_fit_on_signed_roots(spark):
    x, sites = LATENT**3, np.arange(900) % 2
    model = fit(frame(spark, x, Y, site=sites), siteCol="site", featureTransform="sqrt")
    roots = frame(spark, np.sign(x) * np.sqrt(np.abs(x)), Y, site=sites)
    expected = fit(roots, siteCol="site")
    assert_same_model(model, expected)
    found = column(model.transform(frame(spark, x, Y)), "probability")
    np.testing.assert_allclose(found, column(expected.transform(roots), "probability"), atol=1e-9)


@pytest.mark.parametrize("form", [Vectors.dense, sparse_vector])
def test_normal_scores_are_saved_and_scored_in_the_jvm(spark, tmp_path, form):
    data = frame(spark, X, Y, form)
    fit(data, featureTransform="normal").save(str(tmp_path / "m"))
    model = DistributedSparseLDAModel.load(str(tmp_path / "m"))
    z = Transform.normal_scores(in_runs(X), np.ones(X.shape)).apply(X)
    expected = z @ model.coefficientMatrix.toArray().T + model.interceptVector.toArray()
    np.testing.assert_allclose(column(model.transform(data), "rawPrediction"), expected, atol=1e-9)
    np.testing.assert_allclose(model.predictRaw(form(X[0])), expected[0])
    assert set(model.summary.coefficientTable()["transform"]) == {"normal"}
    broken = frame(spark, np.array([[np.nan] * 12, [np.inf] * 12]), [0, 0], form)
    assert model.setHandleInvalid("skip").transform(broken).count() == 0


def test_auto_picks_a_transform_for_heavy_tails(spark):
    data = frame(spark, X, Y)
    model = DistributedSparseLDACV(featureTransform="auto", numFolds=2, refine=False).fit(data)
    errors = model.summary.tuningTable().groupby("featureTransform")["error"].min()
    assert model.getFeatureTransform() == model.summary.featureTransform != "none"
    assert model.summary.cvError < errors["none"] - 0.03
    with pytest.raises(ValueError, match="DistributedSparseLDACV"):
        DistributedSparseLDA(featureTransform="auto").fit(data)
