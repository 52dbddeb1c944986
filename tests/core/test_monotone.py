"""`increasingFeatures`, `decreasingFeatures` and steps, on arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear, minimize
from scipy.special import expit

from pyspark_dslda.sklearn import SparseLDA

pytestmark = pytest.mark.filterwarnings("ignore:These features clearly go against")

SIGNS = {"increasingFeatures": [0, 1, 2], "decreasingFeatures": [3]}


def wavy(rows, seed=0):
    """Column 0 rises with a dip, 1 falls, 2 rises only on its own, 3 is a U, and 4 is free."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 6))
    x[:, 2] = 0.8 * x[:, 4] + 0.6 * x[:, 2]
    odds = x[:, 0] + np.sin(3 * x[:, 0]) - x[:, 1] - x[:, 2] / 2 + x[:, 3] ** 2 / 2 + 2 * x[:, 4]
    return x, 1 * (rng.random(rows) < expit(odds - x[:, 3] / 2 - 1))


def changes(lda, column):
    grid = np.zeros((400, lda.n_features_in_))
    grid[:, column] = np.linspace(-5, 5, len(grid))
    return np.diff(lda.decision_function(grid))


def assert_monotone(lda):
    for column, sign in enumerate([1, 1, 1, -1]):
        assert (sign * changes(lda, column)).min() > -1e-13
    for term in lda._fitted.terms:  # The weights themselves have no trace of the wrong sign.
        assert term.input > 3 or (term.weights * (-1 if term.input == 3 else 1)).min() > 0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 99),
    rows=st.sampled_from([60, 600]),
    transform=st.sampled_from(["none", "sqrt", "normal", "curves", "steps"]),
    logistic=st.sampled_from([None, True, False]),
    more=st.sampled_from(
        [
            {},
            {"numTopFeatures": 3},
            {"refinePrune": False},
            {"forcedFeatures": [1, 2], "featureGroups": [[0, 3]]},
            {"priors": [0.9, 0.1], "screenSize": 5},
        ]
    ),
)
def test_the_limit_holds_with_any_options(seed, rows, transform, logistic, more):
    lda = SparseLDA(featureTransform=transform, logisticRefit=logistic, **SIGNS, **more)
    assert_monotone(lda.fit(*wavy(rows, seed)))
    assert lda.summary_.coefficientTable().coefficient[1] >= 0


@pytest.mark.parametrize(
    "more", [{"numPartitions": 3}, {"tune": True}, {"featureTransform": "auto"}, {"sites": 3}]
)
def test_the_limit_holds_in_shards_and_when_tuned(more):
    (x, y), more = wavy(1500), dict(more)
    sites = np.arange(len(y)) % more.pop("sites") if "sites" in more else None
    lda = SparseLDA(logisticRefit=True, **SIGNS, **more).fit(x, y, sites)
    assert_monotone(lda)
    assert lda.get_support()[[0, 4]].all() and not lda.get_support()[1]


def test_the_ridge_fit_is_bounded_least_squares():
    x, y = wavy(2000)
    options = {"forcedFeatures": range(6), "refineRidge": 0.0, "logisticRefit": False}
    found = SparseLDA(**options, **SIGNS).fit(x, y).coef_[0]
    bounds = [0, 0, 0, *[-np.inf] * 3], [np.inf] * 3 + [0, np.inf, np.inf]
    expected = lsq_linear(x - x.mean(axis=0), y - y.mean(), bounds, "bvls").x
    assert (expected[1:3] == 0).all()
    np.testing.assert_allclose(found / found[4], expected / expected[4], atol=1e-7)


@pytest.mark.parametrize("rows", [2000, 150_000])
def test_the_logistic_step_is_bounded_logistic_regression(rows):
    """Column 0 follows the probabilities, so it is positive in LDA; in the truth it is not."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    x[:, 0] = np.tanh(2 * x[:, 1])
    y = 1 * (rng.random(rows) < expit(x @ [-1, 5, 1]))
    options = {"forcedFeatures": range(3), "increasingFeatures": [0, 2]}
    assert SparseLDA(**options, logisticRefit=False).fit(x, y).coef_[0, 0] > 0
    lda = SparseLDA(**options, logisticRefit=True, logisticPull=0).fit(x, y)

    def loss(beta):
        scores = x @ beta[:3] + beta[3]
        residuals = (expit(scores) - y) / rows
        return np.mean(np.logaddexp(0, scores) - y * scores), np.r_[residuals @ x, residuals.sum()]

    bounds = [(0, None), (None, None)] * 2
    expected = minimize(loss, np.zeros(4), jac=True, bounds=bounds, method="SLSQP", tol=1e-14).x
    assert lda.coef_[0, 0] == 0 and not lda.get_support()[0]
    np.testing.assert_allclose(np.r_[lda.coef_[0], lda.intercept_], expected, atol=1e-4)


def test_a_true_limit_leaves_the_true_curve():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24_000, 3))
    odds = 2 * np.tanh(3 * x[:, 0]) - np.maximum(x[:, 1], 0)
    y = 1 * (rng.random(len(x)) < expit(odds))
    signs = {"increasingFeatures": [0], "decreasingFeatures": [1]}
    truth = np.c_[expit(-odds), expit(odds)]

    def excess_loss(transform, **more):
        risks = SparseLDA(featureTransform=transform, **more).fit(x, y).predict_proba(x)
        return np.sum(truth * np.log(truth / risks)) / len(x)

    assert excess_loss("curves", **signs) < min(2 * excess_loss("curves"), excess_loss("none") / 5)


@pytest.mark.parametrize("transform", ["none", "curves", "steps"])
def test_columns_that_all_go_the_other_way_leave_no_model(transform):
    x, y = wavy(500)
    with pytest.warns(UserWarning, match="No features are left.*sign"):
        lda = SparseLDA(featureTransform=transform, decreasingFeatures=[0]).fit(x[:, [4]], y)
    np.testing.assert_allclose(lda.predict_proba(x[:, [4]])[:, 1], y.mean(), atol=0.01)


def test_a_column_that_clearly_goes_the_other_way_draws_a_warning():
    with pytest.warns(UserWarning, match="get no weight: features_1. Those"):
        SparseLDA(increasingFeatures=[0, 1, 5]).fit(*wavy(1000))


@pytest.mark.filterwarnings("ignore:No features")
def test_noise_has_the_sign_in_only_some_folds():
    rng = np.random.default_rng(0)
    for _ in range(12):
        x, y = rng.normal(size=(40, 1)), np.arange(40) % 2
        assert SparseLDA(increasingFeatures=[0]).fit(x, y).coef_[0, 0] >= 0


@pytest.mark.parametrize("as_rows", [np.asarray, sparse.csr_matrix])
def test_steps_find_the_edges_and_count_the_rows(as_rows):
    rng = np.random.default_rng(0)
    x = np.c_[rng.integers(-3, 3, 9000), rng.random((9000, 2)) < 0.3, rng.normal(size=9000)]
    y = 1 * (rng.random(9000) < expit(2 * (x[:, 0] >= -1) - 3 * (x[:, 0] >= 2) + x[:, 1] - 1))
    lda = SparseLDA(featureTransform="steps").fit(as_rows(x), y)
    card = lda.model_.scorecardTable().query("rows > 0")
    assert card.bin.tolist() == ["(-inf, -1)", "[-1, 2)", "[2, inf)", "(-inf, 1)", "[1, inf)"]
    masks = [x[:, 0] < -1, (x[:, 0] >= -1) & (x[:, 0] < 2), x[:, 0] == 2, x[:, 1] < 1, x[:, 1] > 0]
    assert card.rows.tolist() == [each.sum() for each in masks]
    assert card.events.tolist() == [y[each].sum() for each in masks]
    np.testing.assert_allclose(np.diff(card.logOdds)[[0, 1, 3]], [2, -3, 1], atol=0.25)
    np.testing.assert_allclose(lda.decision_function(as_rows(x)), lda.decision_function(x))


def test_steps_serve_three_classes_but_give_no_card():
    x = np.random.default_rng(0).integers(0, 6, (900, 3))
    lda = SparseLDA(featureTransform="steps").fit(x, x[:, 1] // 2)
    assert lda.score(x, x[:, 1] // 2) == 1
    with pytest.raises(ValueError, match="two classes"):
        lda.model_.scorecardTable()


@pytest.mark.parametrize(
    ("params", "classes", "message"),
    [
        (SIGNS, 3, "need two classes, not 3"),
        ({**SIGNS, "way": "paper"}, 2, "increasingFeatures needs the path"),
        ({**SIGNS, "fdr": 0.1}, 2, "Set only one"),
        ({**SIGNS, "decreasingFeatures": [0]}, 2, "is in both"),
        ({"increasingFeatures": ["x"]}, 2, "no feature has that name"),
        ({"featureTransform": "steps", "numPartitions": 2}, 2, "'steps' needs the path on pooled"),
    ],
)
def test_what_cannot_hold_is_refused(params, classes, message):
    with pytest.raises(ValueError, match=message):
        SparseLDA(**params).fit(wavy(90)[0], np.arange(90) % classes)
