"""Odds ratios, their intervals, and the tables of validation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.error_bars import LOG_ODDS, covered, patients
from pyspark_dslda._summary.validation import Scored, measure
from pyspark_dslda.sklearn import SparseLDA
from tests.core.test_evidence import visits
from tests.core.test_likelihood import with_site_intercepts
from tests.oracles import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fixed(x, y, **more):
    return SparseLDA(forcedFeatures=list(x), solver="highs").fit(x, y, **more).summary_


@pytest.mark.parametrize(("sites", "tolerance"), [(None, 1e-4), (np.arange(1500) % 3, 3e-3)])
def test_odds_ratios_are_a_logistic_regressions_against_the_commonest_level(sites, tolerance):
    x, y = patients(1500, 0)
    summary = fixed(x, y, sites=sites)
    table = summary.oddsRatioTable(0.9).set_index("feature")
    logs, z, p = with_site_intercepts(x[list(LOG_ODDS)], y, 0 * y if sites is None else sites)
    errors = np.sqrt(np.linalg.inv(z.T * p.prod(axis=1) @ z).diagonal()[: len(logs)])
    found = np.log(table.loc[list(LOG_ODDS), ["oddsRatio", "upper"]].to_numpy().T)
    expected = [logs, logs + 1.64485 * errors]
    np.testing.assert_allclose(found, expected, atol=tolerance)
    assert table["reference"].dropna().to_dict() == {
        **dict.fromkeys(["smoker=no", "smoker=yes"], "smoker=no"),
        **dict.fromkeys(["job=a", "job=b", "job=c"], "job=a"),
    }
    assert table.loc["job=a", "oddsRatio"] == 1 and "fixed in advance" in summary.aboutIntervals


def test_a_wild_value_does_not_lead_the_refit_between_sites_astray():
    x, y = patients(4000, 3, base=-3)
    x["crp"] = np.exp(0.7 * x["crp"])
    found, exact = (
        fixed(x, y, sites=sites).coefficientTable().iloc[1] for sites in (np.arange(4000) % 4, None)
    )
    assert found["debiased"] == pytest.approx(exact["debiased"], abs=exact["stdError"] / 4)


def test_many_classes_are_held_against_the_first():
    x, y = gaussian(900, 4, classes=3)
    table = fixed(pd.DataFrame(x).add_prefix("x"), y).oddsRatioTable()
    peer = LogisticRegression(C=1e9, tol=1e-10, max_iter=1000).fit(x, y).coef_
    np.testing.assert_allclose(np.log(table["oddsRatio"]), (peer[1:] - peer[0]).ravel(), atol=1e-4)
    assert table["label"].tolist() == ["1"] * 4 + ["2"] * 4


@pytest.mark.parametrize("transform", ["none", "normal"])
@pytest.mark.parametrize("copies", [1, 3])
def test_a_category_alone_has_the_odds_ratios_of_its_table(copies, transform):
    x, y = patients(4000, 0, base=-3)
    x, y = pd.concat([x.filter(like="job")] * copies), np.tile(y, copies)
    sites = np.repeat(range(copies), 4000) if copies > 1 else None  # Each has the same table.
    lda = SparseLDA(forcedFeatures=list(x), featureTransform=transform, solver="highs")
    table = lda.fit(x, y, sites).summary_.oddsRatioTable()[1:]
    cells = np.array([x[y].sum(), x[~y].sum()])
    logs = np.log(cells[0] / cells[1])
    woolf = np.sqrt((1 / cells).sum(axis=0)[1:] + (1 / cells).sum(axis=0)[0])
    np.testing.assert_allclose(np.log(table["oddsRatio"]), logs[1:] - logs[0], rtol=0.01)
    np.testing.assert_allclose(np.log(table["upper"] / table["oddsRatio"]), 1.96 * woolf, rtol=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize(("rows", "seeds"), [(400, 40), (12_000, 20)])
def test_intervals_of_a_fixed_list_cover_the_truth(rows, seeds):
    """Of the larger number of rows, the refit sees only a sample."""
    assert 0.91 <= np.mean([covered(rows, -1, 0, seed) for seed in range(seeds)]) <= 0.99


@pytest.mark.parametrize(
    "params",
    [{}, {"numTopFeatures": 3}, {"refineRidge": 10.0}, {"logisticRefit": True}, {"way": "paper"}],
)
def test_an_interval_is_that_of_the_unshrunk_estimate(params):
    x, y = patients(3000, 1)
    x.iloc[:2, -3:] = 0  # two rows with no job
    x = x[list(LOG_ODDS)] if "way" in params else x.rename(columns=lambda c: c.replace("=", "_"))
    summary = SparseLDA(solver="highs", **params).fit(x, y).summary_
    table = summary.coefficientTable().query("coefficient != 0")
    assert summary.intervalsHold
    np.testing.assert_allclose(table.lower + table.upper, 2 * table.debiased)
    is_chosen = "way" not in params
    reach = norm.isf(0.025 * (len(table) / x.shape[1] if is_chosen else 1))
    np.testing.assert_allclose(table.upper - table.lower, 2 * reach * table.stdError)
    assert (table.lower * table.upper)[table["feature"].str.match("smoker|job.c")].min() > 0
    assert table["pValue"].isna().all() == ("no p-values" in summary.aboutIntervals) == is_chosen


def test_repeated_visits_do_not_narrow_the_intervals():
    x, y = patients(400, 0)
    once, again = fixed(x, y), np.repeat(np.arange(400), 4)
    noise = 1e-3 * np.random.default_rng(0).normal(size=1600)
    repeated = fixed(
        x.iloc[again].assign(age=x["age"].to_numpy()[again] + noise), y[again], groups=again
    )
    ratios = repeated.coefficientTable()["stdError"] / once.coefficientTable()["stdError"]
    np.testing.assert_allclose(ratios.dropna(), 1, atol=0.25)


@pytest.mark.parametrize("params", [{}, {"precisionRegScale": 1.0}, {"way": "paper"}])
def test_the_advice_on_intervals_works(params):
    (x, y), sites = patients(3000, 0), np.arange(3000) % 3
    lda = SparseLDA(solver="highs", **params)
    (note,) = (each for each in lda.fit(x, y, sites).summary_.notes if "Do not rely" in each)
    advice = {"way": "path"} if "way" in params else {"refine": True}
    assert "With {}={!r}, the list".format(*next(iter(advice.items()))) in note
    assert lda.summary_.oddsRatioTable()["lower"].isna().all()
    assert lda.set_params(**advice).fit(x, y, sites).summary_.intervalsHold


@pytest.mark.parametrize("classes", [2, 4])
def test_measures_and_their_errors_agree_with_scikit_learn_and_the_bootstrap(classes):
    rng = np.random.default_rng(0)
    y, weights = rng.integers(classes, size=400), rng.integers(1, 4, 400).astype(float)
    scores = (np.eye(classes)[y] + rng.normal(size=(400, classes))).round(1 if classes == 2 else 9)

    def peer(at):
        p, given = softmax(scores[at], axis=1).round(12), {"sample_weight": weights[at]}
        area = roc_auc_score(y[at], p[:, 1] if classes == 2 else p, multi_class="ovr", **given)
        return log_loss(y[at], p, **given), area

    found = measure([Scored(scores.T, y, weights)])
    values, errors = np.transpose([found["logLoss"], found["areaUnderROC"]])
    np.testing.assert_allclose(values, peer(...), atol=2e-3)
    spread = np.std([peer(rng.integers(400, size=400)) for _ in range(100)], axis=0)
    np.testing.assert_allclose(errors, spread, rtol=0.2)


def test_validation_foretells_new_rows_and_names_the_runners_up():
    (x, y), (new_x, new_y) = gaussian(500, 60), gaussian(5000, 60, seed=1)
    lda = SparseLDA(numTopFeatures=8, refinePrune=False, tune=True).fit(x, y)
    table, p = lda.summary_.validationTable().set_index("measure"), lda.predict_proba(new_x)
    truth = [1 - lda.score(new_x, new_y), log_loss(new_y, p), roc_auc_score(new_y, p[:, 1])]
    assert (abs(table["value"] - truth) < 2.5 * table["stdError"]).all()
    assert table.loc["error", "value"] == lda.summary_.cvError and table["stdError"].max() < 0.04

    steady = lda.summary_.stabilityTable()
    assert steady["selected"].sum() == 8 < len(steady) and steady[
        "stability"
    ].sum() == pytest.approx(8)
    assert SparseLDA(numPartitions=2, solver="highs").fit(x, y).summary_.validationTable().empty


@pytest.mark.thorough
def test_the_error_of_grouped_rows_has_the_spread_of_the_groups():
    x, y, patient = visits(0)
    table = SparseLDA(tune=True).fit(x, y, groups=patient).summary_.validationTable()
    assert table["stdError"][0] >= np.sqrt(table["value"][0] * (1 - table["value"][0]) / len(y))
