"""The logistic step, against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._fitting import logistic_step
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.sklearn import SparseLDA
from tests.core import arrays
from tests.core.arrays import Partitioned, fit_params
from tests.marks import cases, one_in
from tests.oracles import gaussian


def skewed(n, seed=0, classes=2):
    """The labels follow a logistic model of counts with a long tail."""
    rng = np.random.default_rng(seed)
    x = np.exp(1.3 * rng.normal(size=(n, 8))) * (rng.random((n, 8)) < 0.7)
    scores = (x[:, :4] - 1.5) @ np.random.default_rng(1).normal(size=(4, classes))
    return x, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def log_loss(model, x, y):
    return -np.log(model.predict_proba(x)[np.arange(len(y)), y].clip(min=1e-15)).mean()


@settings(max_examples=cases(12))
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


@pytest.mark.parametrize(
    "params", [{}, {"tune": True}, {"way": "one round", "tune": True, "logisticRefit": True}]
)
def test_it_is_taken_where_it_helps(params):
    train, test = skewed(4000), skewed(20_000, seed=2)
    plain, lda = (SparseLDA(**each).fit(*train) for each in ({"logisticRefit": False}, params))
    assert log_loss(lda, *test) < 0.95 * log_loss(plain, *test)
    if lda.tune:
        assert lda.summary_.chosenParams["logisticRefit"] is True
        assert lda.summary_.cvError == pytest.approx(1 - lda.score(*test), abs=0.02)


@pytest.mark.parametrize("classes", [2, 4])
def test_gaussian_rows_spend_no_scan_on_it(classes):
    runner = Partitioned(*gaussian(30_000, classes=classes))
    assert fit(runner, Settings()).logistic is None and len(runner.passes) == 1


@pytest.mark.parametrize("seed", one_in(2, range(4)))
def test_a_sample_foretells_the_gain_where_a_step_on_it_would_be_noise(seed):
    """With 8 classes and 150 features, a step has 1,200 coefficients."""
    rng = np.random.default_rng(seed)
    x = (rng.random((90_000, 150)) < 0.03).astype(float)
    y = (x @ rng.normal(0, 2, (150, 8)) + rng.gumbel(size=(90_000, 8))).argmax(axis=1)
    fitted = fit_params(sparse.csr_matrix(x[:80_000]), y[:80_000])
    before, after = (
        arrays.log_loss(model, x[80_000:], y[80_000:])
        for model in (fitted.logistic.start, fitted.model)
    )
    assert after < 0.97 * before


def test_it_is_not_taken_by_itself_where_rows_stay_at_their_sites():
    x, y = skewed(4000)
    assert fit_params(x, y, np.arange(4000) % 4, refine=True).logistic is None


@pytest.mark.parametrize("classes", [2, 3])
def test_a_sample_and_two_scans_come_near_the_optimum(classes, monkeypatch):
    monkeypatch.setattr(logistic_step, "_SAMPLE_ROWS", 2000)
    x, y = skewed(30_000, classes=classes)
    x = np.c_[x, (np.arange(len(y)) < 30) & (y == 1)]  # a flag that the sample may lack
    forced = {"forcedFeatures": range(9)}
    quick = fit(runner := Partitioned(x, y), Settings(**forced))
    exact = fit_params(x, y, logisticRefit=True, logisticPull=0, **forced)
    assert len(runner.passes) == 3
    start, found, least = (
        arrays.log_loss(model, x, y) for model in (quick.logistic.start, quick.model, exact.model)
    )
    assert found - least < 0.1 * (start - least)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(x, y)
    assert arrays.log_loss(exact.model, x, y) == pytest.approx(log_loss(peer, x, y), abs=1e-6)


@pytest.mark.parametrize("seed", one_in(3, range(3)))
def test_on_few_rows_tuning_gives_the_untuned_model(seed):
    x, y = gaussian(40, 60, seed)
    plain, tuned = (SparseLDA(tune=tune).fit(x, y) for tune in (False, True))
    np.testing.assert_allclose(tuned.coef_, plain.coef_, atol=1e-9)
