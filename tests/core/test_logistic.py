"""The logistic step, against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian

HINT = "logisticRefit=True may"


def skewed(n, seed=0, classes=2):
    """The labels follow a logistic model of counts with a long tail."""
    rng = np.random.default_rng(seed)
    x = np.exp(1.3 * rng.normal(size=(n, 8))) * (rng.random((n, 8)) < 0.7)
    scores = (x[:, :4] - 1.5) @ np.random.default_rng(1).normal(size=(4, classes))
    return x, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def log_loss(model, x, y):
    return -np.log(model.predict_proba(x)[np.arange(len(y)), y].clip(min=1e-15)).mean()


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    classes=st.integers(2, 4),
    is_sparse=st.booleans(),
    params=st.sampled_from(
        [{}, {"refine": False, "numPartitions": 2}, {"featureTransform": "sqrt"}]
    ),
)
def test_with_no_pull_it_is_logistic_regression(seed, classes, is_sparse, params):
    x, y = gaussian(500, 12, seed, classes)
    x, weights = x * (x > -0.5) * np.logspace(-1, 1, 12), 1.0 + np.arange(500) % 3
    lda = SparseLDA(logisticRefit=True, logisticPull=0, solver="highs", **params)
    lda.fit(sparse.csr_matrix(x) if is_sparse else x, y, weights=weights)
    used = lda.transform(np.sign(x) * np.abs(x) ** 0.5 if "featureTransform" in params else x)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(used, y, weights)
    ours, theirs = lda.transform(lda.coef_), peer.coef_
    if classes > 2:
        ours, theirs = ours - ours[0], theirs - theirs[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(lda.predict_proba(x), peer.predict_proba(used), atol=1e-5)


def test_priors_move_only_the_intercepts():
    (x, y), priors = skewed(900, classes=3), np.array([0.7, 0.2, 0.1])
    plain, moved = (SparseLDA(logisticRefit=True, priors=p).fit(x, y) for p in (None, priors))
    expected = softmax(plain.decision_function(x) + np.log(priors / np.bincount(y)), axis=1)
    np.testing.assert_allclose(moved.predict_proba(x), expected, atol=1e-8)


@pytest.mark.parametrize("params", [{}, {"logisticPull": 0}, {"tune": True}])
def test_separable_classes_give_finite_coefficients(params):
    x, y = gaussian(120, 5)
    x[:, 0] += 20 * y
    lda = SparseLDA(logisticRefit=True, **params).fit(x, y)
    assert np.abs(lda.coef_).max() < 1e3 and lda.score(x, y) == 1


@pytest.mark.parametrize("params", [{}, {"numPartitions": 2, "refine": False}])
def test_it_is_suggested_where_it_helps_and_tuning_takes_it(params):
    train, test = skewed(4000), skewed(20_000, seed=2)
    plain = SparseLDA(**params).fit(*train)
    tuned = SparseLDA(logisticRefit=True, tune=True, **params).fit(*train)
    assert HINT in " ".join(plain.summary_.notes) and HINT not in " ".join(tuned.summary_.notes)
    assert log_loss(tuned, *test) < 0.95 * log_loss(plain, *test)
    assert tuned.summary_.chosenParams["logisticPull"] <= 10
    assert tuned.summary_.cvError == pytest.approx(1 - tuned.score(*test), abs=0.02)


@pytest.mark.parametrize("classes", [2, 4])
def test_gaussian_rows_get_no_hint_and_tuning_leaves_them(classes):
    x, y = gaussian(1500, classes=classes)
    plain, tuned = (SparseLDA(tune=True, logisticRefit=on).fit(x, y) for on in (False, True))
    assert HINT not in " ".join(plain.summary_.notes)
    assert tuned.summary_.chosenParams["logisticRefit"] is False
    np.testing.assert_allclose(tuned.coef_, plain.coef_, atol=1e-12)
