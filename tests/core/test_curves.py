"""Curves, against the known truth and against scikit-learn's LDA on the same terms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import log_loss

from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import cases
from tests.oracles import gaussian


def bent(n, seed=0, d=8):
    """A U in feature 0, a line in 1, a flag in 2 and a step in the mostly zero 3; and the odds."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    x[:, 2], x[:, 3] = x[:, 2] > 0.5, rng.poisson(3, n) * (x[:, 3] > 0.6)
    odds = 2 * np.abs(x[:, 0]) + x[:, 1] + x[:, 2] + 1.5 * (x[:, 3] > 0) - 2.3
    return x, (rng.random(n) < expit(odds)).astype(int), odds


def curves(**params):
    return SparseLDA(featureTransform="curves", **params)


@pytest.mark.parametrize("params", [{}, {"tune": True}, {"screenSize": 6}])
def test_they_come_near_the_true_odds(params):
    (x, y, _), (new, truth, odds) = bent(5000), bent(20_000, seed=1)
    lda = curves(**params).fit(x, y)
    assert set(range(4)) <= set(np.flatnonzero(lda.coef_)) and lda.coef_.shape == (1, 8)
    assert log_loss(truth, lda.predict_proba(new)) < log_loss(truth, expit(odds)) + 0.012


def test_auto_takes_them_where_they_help():
    x, y, _ = bent(3000)
    x[:, 0] += 0.7 * (x[:, 0] > 0) * x[:, 0]  # A line then sees something of the U.
    assert SparseLDA(featureTransform="auto").fit(x, y).summary_.featureTransform == "curves"


def test_gaussian_columns_stay_straight():
    model = curves().fit(*gaussian(500, 40)).model_
    table = model.curveTable()
    assert (table.groupby("column").size() == 2).mean() > 0.7


def test_it_is_lda_on_the_terms():
    x, y, _ = bent(2000)
    lda = curves(refineRidge=0, logisticRefit=False).fit(x, y)
    terms = lda._fitted.basis(lda._fitted.select(x))
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(terms, y).decision_function(terms)
    assert np.corrcoef(peer, lda.decision_function(x))[0, 1] > 1 - 1e-9


@pytest.mark.parametrize("classes", [2, 3])
def test_the_table_gives_the_scores(classes):
    x, y, _ = bent(2000)
    y = y + (classes == 3) * (x[:, 4] ** 2 > 2) * (2 - y)
    lda = curves().fit(x, y)
    model, scores = lda.model_, lda.decision_function(x).reshape(len(y), -1)
    found = np.tile(model.contributionBase.toArray(), (len(y), 1))
    for (column, label), points in model.curveTable().groupby(["column", "class"]):
        values = x[:, model.featureNames.index(column)]
        found[:, int(label) * (classes > 2)] += np.interp(values, points["knot"], points["logOdds"])
    np.testing.assert_allclose(found, scores, atol=1e-9)
    assert "The strongest curves" in render_report(model)
    assert model.selectedFeatures == np.flatnonzero(lda.coef_.any(axis=0)).tolist()
    assert list(model.toLocal().contributions(x))[:-1] == model.toLocal().columns


@settings(max_examples=cases(8))
@given(seed=st.integers(0, 100), top=st.integers(2, 4), wide=st.booleans(), tune=st.booleans())
def test_the_list_counts_columns_and_sparse_rows_fit_alike(seed, top, wide, tune):
    x, y, _ = bent(1000, seed, d=12)
    x, weights = np.c_[x, np.zeros((1000, 1200 * wide))], 1 + np.arange(1000) % 3
    params = {"numTopFeatures": top, "forcedFeatures": [7], "featureGroups": [[0, 9]], "tune": tune}
    dense, stored = (
        curves(**params).fit(rows, y, weights=weights, groups=np.arange(1000) // 4)
        for rows in (x, sparse.csr_matrix(x))
    )
    used = dense.get_support()
    assert used[7] and used[0] == used[9] and used.sum() <= top + used[9]
    np.testing.assert_allclose(stored.predict_proba(x), dense.predict_proba(x), atol=1e-6)


def test_shards_and_sites_are_refused_by_name():
    x, y, _ = bent(300)
    with pytest.raises(ValueError, match=r"curves.*numPartitions"):
        curves(numPartitions=2).fit(x, y)
    with pytest.raises(ValueError, match=r"curves.*siteCol"):
        curves().fit(x, y, np.arange(300) % 2)
    with pytest.raises(ValueError, match="no curves"):
        SparseLDA().fit(x, y).model_.curveTable()
