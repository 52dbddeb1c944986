import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import thorough
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, frame


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_of_scikit_learn():
    results = check_estimator(SparseLDA(solver="highs"))
    assert sum(each["status"] == "passed" for each in results) > 40


def test_it_selects_features_by_name_in_a_grid_search():
    x, y = gaussian(600, rho=0)
    table, labels = pd.DataFrame(x).add_prefix("gene "), np.array(["no", "yes"])[y]
    pipeline = make_pipeline(SparseLDA(forcedFeatures=["gene 9"]), LogisticRegression())
    search = GridSearchCV(pipeline, {"sparselda__numTopFeatures": [2, 4]}, cv=3).fit(table, labels)
    names = search.best_estimator_[0].get_feature_names_out()
    assert names.tolist() == ["gene 0", "gene 1", "gene 2", "gene 9"]
    assert search.best_score_ > 0.75


@pytest.mark.parametrize(
    "params", [{}, thorough({"logisticRefit": True, "featureTransform": "normal"})]
)
def test_it_gives_sparks_model_for_the_same_shards(spark, params):
    (x, y), rows = gaussian(900, classes=3), np.arange(900)
    data = frame(spark, x, y, site=rows % 3, weight=1.0 + rows % 2, patient=rows // 3)
    lda = DistributedSparseLDA(siteCol="site", weightCol="weight", **params)
    expected = lda.setGroupCol("patient" if params else None).fit(data)
    more = {"weights": 1.0 + rows % 2, "groups": rows // 3 if params else None}
    assert_same_model(SparseLDA(**params).fit(x, y, rows % 3, **more).model_, expected, 1e-7)


def test_a_gap_that_training_lacked_is_the_mean():
    x, y = gaussian(200, 3)
    lda = SparseLDA(forcedFeatures=[0]).fit(table := pd.DataFrame(x, columns=[*"abc"]), y)
    found = lda.predict_proba(table.assign(a=np.nan))
    np.testing.assert_allclose(found, lda.predict_proba(table.assign(a=table.a.mean())))
    np.testing.assert_allclose(
        lda.transform(table.assign(a=np.nan).astype("Float64"))[:, 0], table.a.mean()
    )
