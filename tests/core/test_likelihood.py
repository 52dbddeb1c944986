"""The log loss, Newton's method, and the exact logistic regression of a list."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import approx_fprime
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.cohort import folds_text
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.core._classifier.loss import LogLoss, Quadratic, newton, one_hot
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.datasets._heart import heart_table
from pyspark_dslda.sklearn import SparseLDA
from tests.core.arrays import Partitioned
from tests.marks import one_in, thorough

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@given(st.integers(0, 1000), st.integers(2, 4))
def test_the_loss_is_scikit_learns_and_has_its_derivatives(seed, classes):
    rng = np.random.default_rng(seed)
    z, weights, y = rng.normal(size=(30, 3)), rng.random(30), np.arange(30) % classes
    point = rng.normal(size=3 * classes - 3)

    def at(b):
        return LogLoss(np.r_[0, 0, 0, b].reshape(-1, 3) @ z.T, one_hot(y, classes), weights)

    loss, p = at(point), softmax(z @ np.r_[0, 0, 0, point].reshape(-1, 3).T, axis=1)
    assert loss.value == pytest.approx(log_loss(y, p, sample_weight=weights, normalize=False))
    slopes = approx_fprime(point, lambda b: at(b).value)
    np.testing.assert_allclose(loss.gradient(z)[1:].ravel(), slopes, atol=1e-4)
    curves = approx_fprime(point, lambda b: at(b).gradient(z)[1:].ravel())
    np.testing.assert_allclose(loss.hessian(z), curves, atol=1e-4)


def test_newtons_method_halves_a_step_that_overshoots():
    def loss_at(x):  # Whole steps diverge from beyond 1.
        root = np.sqrt(1 + x**2)
        return Quadratic(root[0], x / root, np.diag(root**-3))

    found = newton(loss_at, np.array([5.0]), lambda _, step: abs(step[0]) < 1e-8)
    assert found.converged and found.point == pytest.approx(0, abs=1e-8)


def hospitals(seed, classes=2, rows=2400):
    """Four sites that differ in their classes and in `idle`, which does nothing within a site."""
    rng, sites = np.random.default_rng(seed), np.arange(rows) % 4
    x = {"idle": rng.normal(0.4 * sites), "dose": rng.exponential(size=rows)}
    x = pd.DataFrame({**x, "flag": 1.0 * (rng.random(rows) < 0.2)})
    scores = np.outer(0.7 * x["dose"] + x["flag"] + 0.8 * sites - 2, [0, 1, 0.5])
    return x, (scores + rng.gumbel(size=scores.shape))[:, :classes].argmax(axis=1), sites


def with_site_intercepts(x, y, sites, weights=None):
    """scikit-learn's log odds ratios against the first class, and its probabilities."""
    design = np.c_[x, pd.get_dummies(sites, drop_first=True)].astype(float)
    peer = LogisticRegression(C=1e8, solver="newton-cholesky", tol=1e-10).fit(design, y, weights)
    logs = peer.coef_ if len(peer.coef_) == 1 else peer.coef_[1:] - peer.coef_[0]
    return logs[:, : x.shape[1]].ravel(), np.c_[design, np.ones(len(y))], peer.predict_proba(design)


def odds(x, y, *more, tune=False, **named):
    lda = SparseLDA(forcedFeatures=[*range(x.shape[1])], solver="highs", tune=tune)
    return lda.fit(x, y, *more, **named).summary_.oddsRatioTable()


@pytest.mark.parametrize(("classes", "tune"), [(2, False), (2, True), (3, False)])
def test_each_site_has_its_own_intercept_though_it_lacks_a_class(classes, tune):
    x, y, sites = hospitals(0, classes)
    is_kept = (sites > 0) | (y > 0)
    x, y, sites = x[is_kept], y[is_kept], sites[is_kept]
    found = np.log(odds(x, y, sites, tune=tune)["oddsRatio"])
    np.testing.assert_allclose(found, with_site_intercepts(x, y, sites)[0], atol=3e-3)


def test_the_errors_of_patients_within_sites_are_the_sandwichs():
    x, y, sites = hospitals(0, rows=400)
    again = np.repeat(np.arange(400), 3)
    x, y, sites = x.iloc[again].copy(), y[again], sites[again]
    x["dose"] += 0.1 * np.random.default_rng(0).normal(size=1200)
    logs, z, p = with_site_intercepts(x, y, sites)
    scores = (z * (y - p[:, 1])[:, None]).reshape(400, 3, -1).sum(axis=1)
    moves = scores @ np.linalg.inv(z.T * p.prod(axis=1) @ z)
    expected = np.exp(logs + 1.96 * np.linalg.norm(moves, axis=0)[:3])
    np.testing.assert_allclose(odds(x, y, sites, groups=again)["upper"], expected, rtol=0.02)


def test_a_very_rare_class_in_more_rows_than_a_sample():
    rng = np.random.default_rng(0)
    x = np.c_[rng.exponential(size=200_000), rng.random(200_000) < 0.004]
    y = rng.random(200_000) < expit(x @ [0.4, 3] - 8.2)
    assert y.mean() < 1e-3
    expected = with_site_intercepts(x, y, np.zeros(len(y)))[0]
    np.testing.assert_allclose(np.log(odds(x, y)["oddsRatio"]), expected, atol=5e-3)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_chosen_list_in_many_rows_takes_few_more_scans(is_weighted):
    x, y, _ = hospitals(0, rows=60_000)
    weights = 1.0 + is_weighted * (np.arange(60_000) % 3)
    fitted = fit(
        runner := Partitioned(x.to_numpy(), y, weights=weights), Settings(logisticRefit=False)
    )
    table = FittedModel.of(fitted, Settings(), Features(list(x), 3), []).record.settled().refit
    assert len(runner.passes) <= 3 and table["isChosen"]
    logs, z, p = with_site_intercepts(x, y, 0 * y, weights)
    bread, meat = (z.T * (w * p.prod(axis=1)) @ z for w in (weights, weights**2))
    errors = np.sqrt((np.linalg.inv(bread) @ meat @ np.linalg.inv(bread)).diagonal()[:3])
    assert (np.abs(table["logOdds"][0] - logs) < errors / 4).all()
    np.testing.assert_allclose(table["logOddsErrors"][0], errors, rtol=0.01)


def long_list():
    """Twenty skewed numbers and a rare flag, in more rows than a sample."""
    rng = np.random.default_rng(0)
    x = np.c_[rng.exponential(size=(60_000, 20)), rng.random(60_000) < 0.002]
    return x, (rng.random(60_000) < expit(x.sum(axis=1) / 3 + 3 * x[:, -1] - 7)).astype(int)


def test_a_long_chosen_list_costs_the_fit_no_scan_and_is_exact_when_it_is_read():
    x, y = long_list()
    fitted = fit(runner := Partitioned(x, y), Settings(logisticRefit=False))
    model = FittedModel.of(fitted, Settings(), Features("x", 21), [])
    assert model.summary.numRows == 60_000 and len(runner.passes) == 1
    logs, z, p = with_site_intercepts(x, y, 0 * y)
    errors = np.sqrt(np.linalg.inv(z.T * p.prod(axis=1) @ z).diagonal()[:21])
    for summary in (pickle.loads(pickle.dumps(model)).summary, model.summary):
        np.testing.assert_allclose(summary.oddsRatioTable()["oddsRatio"], np.exp(logs), rtol=5e-3)
        np.testing.assert_allclose(summary.coefficientTable()["stdError"], errors, rtol=0.03)
    assert len(runner.passes) <= 3 and "sample" not in summary.aboutIntervals


def test_rows_that_change_after_the_fit_leave_the_samples_odds_ratios():
    x, y = long_list()
    summary = SparseLDA(logisticRefit=False).fit(x, y).summary_
    x[:, 0] *= 1.01
    with pytest.warns(UserWarning, match=r"not those of all the training rows.*values differ"):
        table = summary.oddsRatioTable(0.999)[:20]
    assert "on a sample of the rows" in summary.aboutIntervals
    assert table["lower"].max() < np.exp(1 / 3) < table["upper"].min()


@pytest.mark.thorough
def test_noise_is_seldom_significant_where_sites_differ():
    p_values = [odds(*hospitals(seed, rows=600))["pValue"][0] for seed in range(120)]
    assert np.mean(np.less(p_values, 0.05)) <= 0.07


@pytest.mark.parametrize("gaps", [1, 8, 30])
@pytest.mark.parametrize("has_sites", [False, True])
def test_rows_that_lack_a_category_do_not_join_its_reference(gaps, has_sites):
    x, y, sites = hospitals(0, rows=300)
    arm = np.where(np.arange(300) < gaps, None, np.where(x["flag"], "drug", "placebo"))
    y[:gaps], sites = np.arange(gaps) % 8 < 7, sites if has_sites else None
    lda = SparseLDA(forcedFeatures=["arm", "dose"], solver="highs")
    lda.fit(pd.DataFrame({"arm": arm, "dose": x["dose"]}), y, sites)
    table = lda.summary_.oddsRatioTable().set_index("feature")
    design = np.c_[arm == "drug", x["dose"], pd.isna(arm)]
    expected = with_site_intercepts(design, y, 0 * y if sites is None else sites)[0][:2]
    np.testing.assert_allclose(
        np.log(table["oddsRatio"][["arm=drug", "dose"]]), expected, atol=3e-3
    )


def test_a_reference_of_unselected_levels_says_that_it_holds_gaps():
    rng = np.random.default_rng(0)
    arm = rng.choice(np.array(["a", "b", "c", None]), 2000)
    y = rng.random(2000) < np.where(arm == "a", 0.8, 0.3)
    lda = SparseLDA(featureTransform="none").fit(pd.DataFrame({"arm": arm}), y)
    table = lda.summary_.oddsRatioTable()
    assert table["reference"].tolist() == ["arm=b or arm=c or arm=(missing)"]


@pytest.mark.thorough
def test_a_chosen_list_has_no_p_values_and_its_intervals_seldom_call_noise():
    tables = []
    for seed in range(100):
        x, y = np.random.default_rng(seed).normal(size=(300, 40)), np.arange(300) % 2
        tables.append(
            SparseLDA(numTopFeatures=3, refinePrune=False).fit(x, y).summary_.oddsRatioTable()
        )
    table = pd.concat(tables)
    assert table["pValue"].isna().all()
    assert np.mean((table["lower"] > 1) | (table["upper"] < 1)) <= 0.07


@pytest.mark.parametrize("params", [{"refine": True}, thorough({"tune": True})])
def test_validation_by_site_is_near_that_of_leaving_each_out_by_hand(data_dir, params):
    x, y, sites = heart_table(data_dir / "heart")
    lda, wrong = SparseLDA(**params), 0
    for is_out in (sites == name for name in np.unique(sites)):
        wrong += np.sum(
            lda.fit(x[~is_out], y[~is_out], sites[~is_out]).predict(x[is_out]) != y[is_out]
        )
    error = lda.fit(x, y, sites).summary_.validationTable()["value"][0]
    assert error == pytest.approx(wrong / len(y), abs=0.03)


@pytest.mark.parametrize("count", [2, 4, 12])
def test_tuning_leaves_whole_sites_out_if_there_are_three(count):
    (x, y, _), sites = hospitals(0, rows=900), np.arange(900) // 4 % count
    summary = SparseLDA(tune=True, featureTransform="none").fit(x, y, sites).summary_
    assert ("whole sites" in folds_text(summary._record)) == (count > 2)
    assert len(summary.groupErrors) == (4 if count == 4 else 0)


@pytest.mark.filterwarnings("error:The odds ratios are not")
@pytest.mark.parametrize(
    "case",
    one_in(
        4,
        [
            ({"featureTransform": "sqrt"}, "weights"),
            ({"screenSize": 8}, "sparse"),
            ({"numPartitions": 3, "refine": True}, "offset"),
            ({"numTopFeatures": 4}, "sites"),
            ({"tune": True, "featureTransform": "none"}, "weights"),
            ({"numTopFeatures": 4}, "classes"),
            ({"refine": True, "aggregation": "median"}, "sites"),
        ],
    ),
)
def test_the_refit_on_more_rows_than_a_sample_is_exact_under_other_options(case):
    params, extra = case
    x, y, sites = hospitals(0, 3 if extra == "classes" else 2, rows=70_000)
    x = np.c_[x.abs(), np.random.default_rng(1).poisson(0.3, (len(y), 9))]
    weights = 1.0 + (extra == "weights") * (np.arange(len(y)) % 3)
    given = sparse.csr_matrix(x) if extra == "sparse" else x + 1e6 * (extra == "offset")
    lda = SparseLDA(solver="highs", **params)
    lda.fit(given, y, sites=sites if extra == "sites" else None, weights=weights)
    x = (np.sqrt(x) if "sqrt" in params.values() else x)[:, lda.get_support()]
    expected = with_site_intercepts(x, y, sites * (extra == "sites"), weights)[0]
    np.testing.assert_allclose(
        np.log(lda.summary_.oddsRatioTable()["oddsRatio"]), expected, atol=3e-3
    )
