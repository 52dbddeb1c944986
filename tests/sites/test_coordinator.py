"""What the coordinator learns of the sites: faults, the cohort, and their evaluations."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.evaluation import evaluation_table
from pyspark_dslda._sites.likelihood import Odds, pooled_odds
from pyspark_dslda._sites.roster import Roster
from pyspark_dslda._sites.study import Study
from pyspark_dslda._sites.turn import evaluate_turn
from pyspark_dslda.core._scans.memory import ArrayRunner
from tests.oracles import gaussian
from tests.sites.test_disclosure import KINDS, at_one_site, planted
from tests.sites.test_exchange import summary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cohort(sizes, seed, base=-2.2):
    """Sites with their own share of events and their own level. The last feature is a flag."""
    rng, sites = np.random.default_rng(seed), np.repeat(list("abcd")[: len(sizes)], sizes)
    level = np.repeat(rng.normal(0, 0.3, len(sizes)), sizes)
    x = np.c_[rng.normal(size=(len(sites), 4)) + level[:, None], rng.random(len(sites)) < 0.2]
    y = rng.random(len(sites)) < expit(base + x @ [1, 0.8, -0.6, 0, 1])
    return x, y.astype(int), sites, np.ones(len(sites))


def faults(rows, **params):
    lda = DistributedSparseLDA(**params)
    first = [summary(lda, rows, site) for site in np.unique(rows[2]).tolist()]
    return Study.of(lda._settings(), Roster(first)).faults()


@pytest.mark.parametrize(
    ("sizes", "base", "params"),
    [
        ([600, 400, 250, 45], -2.2, {}),
        ([150, 150, 900], -2.2, {"numTopFeatures": 2}),
        ([300, 300, 120], 0, {}),
        ([400, 300, 200], -2.2, {"featureTransform": "normal"}),
        ([500, 200], -2.2, {}),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_swapped_labels_are_named_in_round_one(sizes, base, params, seed):
    x, y, sites, weights = cohort(sizes, seed, base)
    assert faults((x, y, sites, weights), **params) == []
    (note,) = faults((x, np.where(sites == sites[-1], 1 - y, y), sites, weights), **params)
    assert note.startswith(f"Site '{sites[-1]}' seems to have the labels '0' and '1' the wrong")
    assert note.endswith("--map-label 0=1 --map-label 1=0")


@pytest.mark.parametrize("seed", range(3))
def test_swapped_labels_are_named_where_a_few_rows_of_one_class_show_no_gap(seed):
    rng, sites = np.random.default_rng(seed), np.repeat(list("abc"), [300, 300, 80])
    y = np.r_[np.arange(600) % 2, np.arange(80) > 4]
    x = rng.normal(size=(680, 6)) + 0.8 * y[:, None]
    x[600:605] += x[605:].mean(axis=0) - x[600:605].mean(axis=0)
    assert faults((x, y, sites)) == []
    (note,) = faults((x, np.where(sites == "c", 1 - y, y), sites))
    assert note.startswith("Site 'c' seems to have the labels") and "look like the opposite" in note
    x[600:, 0] = 10 * x[600:, 0] - 100  # Other units are another fault.
    assert faults((x, y, sites)) == []


def test_two_swapped_classes_among_three_are_named():
    (x, y), sites = gaussian(900, 6, classes=3), np.array(list("abc"))[np.arange(900) % 3]
    y = np.where((sites == "b") & (y > 0), 3 - y, y)
    assert any("'b' seems to have the labels '1' and '2'" in each for each in faults((x, y, sites)))


@pytest.mark.parametrize("sizes", [[600, 400, 250, 60], [200, 200, 700], [500, 200]])
def test_a_reversed_flag_is_named_and_not_its_sites_labels(sizes):
    x, y, sites, weights = cohort(sizes, 0, base=-1)
    x[sites == sites[-1], 4] = 1 - x[sites == sites[-1], 4]
    (note,) = faults((x, y, sites, weights))
    assert note.startswith(f"Site '{sites[-1]}' seems to have 'x_4' the wrong way round")


def test_a_program_is_warned_before_it_asks_for_a_second_round():
    (x, y, sites, weights), lda = cohort([400, 300, 200], 0), DistributedSparseLDA(refine=True)
    rows = x, np.where(sites == "c", 1 - y, y), sites, weights
    with pytest.warns(UserWarning, match="'c' seems to have the labels"):
        assert lda.nextRequest(summary(lda, rows, site) for site in "abc").round == 2


def evaluation(model, x, y, name="a"):
    runner = ArrayRunner(*at_one_site(x, y))
    return evaluate_turn(runner, name, model, np.zeros(x.shape[1]), Limits())


def test_evaluations_agree_with_scikit_learn():
    (x, y, sites, _), lda = cohort([600, 400], 0), DistributedSparseLDA()
    model = lda.combine(summary(lda, (x, y, sites), site) for site in "ab")._described()
    x, y, sites, _ = cohort([500, 250], 1)
    *rows, overall = evaluation_table(
        [evaluation(model, x[sites == name], y[sites == name], name) for name in "ba"]
    )
    scores = model.score_features(x)
    for row in rows:
        own, p = y[at := sites == row["site"]], expit(scores[at, 0])
        slope = LogisticRegression(C=1e9).fit(scores[at], own).coef_[0, 0]
        expected = [np.mean((p > 0.5) != own), log_loss(own, p), roc_auc_score(own, p)]
        names = ("error", "logLoss", "areaUnderROC", "observed", "expected", "slope")
        found = [row[name] for name in names]
        assert found == pytest.approx([*expected, own.mean(), p.mean(), slope], abs=3e-3)
    assert overall["rows"] == 750
    assert overall["error"] == pytest.approx(np.mean((scores[:, 0] > 0) != y), abs=1e-3)


@pytest.mark.parametrize(
    "kind", [each for each in KINDS if each not in ("tiny weights", "wild, wide")]
)
def test_no_evaluation_changes_when_an_odd_patients_value_does(kind):
    tables = [planted(kind, 0, 3, value)[:2] for value in (37.5, 91.25)]
    lda = DistributedSparseLDA(hardThreshold=0.0)
    rows = at_one_site(*gaussian(300, tables[0][0].shape[1]))
    model = lda.combine([summary(lda, rows, "a")])._described()
    one, other = (evaluation(model, *each) for each in tables)
    assert one._to_bytes() == other._to_bytes() and one.likelihood


def test_the_likelihood_does_not_show_the_one_row_that_the_model_gets_wrong():
    (x, y), lda = gaussian(200, 2), DistributedSparseLDA(hardThreshold=0.0)
    x[:, 0] += 9 * y
    model = lda.combine([summary(lda, at_one_site(x, y), "a")])._described()
    x[0, 0] = 3.5 if y[0] else 6.5
    runner, steep = ArrayRunner(*at_one_site(x, y)), [[0, 6, 0]]
    shown, sent = (
        evaluate_turn(runner, "a", model, np.zeros(2), Limits(n), steep).likelihood for n in (1, 3)
    )
    (gradient,) = np.array(shown["gradient"])
    assert gradient[1:] / gradient[0] + model.means == pytest.approx(x[0], abs=0.1)
    assert sent["withheld"] == ["x_0", "x_1"] and not np.any(sent["gradient"][0][1:])


@pytest.mark.parametrize(("classes", "is_weighted"), [(2, False), (2, True), (3, False)])
def test_evaluations_give_the_logistic_regression_of_the_pooled_rows(classes, is_weighted):
    rng, sites = np.random.default_rng(0), np.repeat(["a", "b"], 1500)
    x, weights = rng.exponential(size=(3000, 2)), 1.0 + is_weighted * (np.arange(3000) % 4)
    scores = x @ np.array([[0, 0.6, -0.3], [0, -0.5, 0.4]]) + [0, -2, -1]
    y = (scores + rng.gumbel(size=(3000, 3)))[:, :classes].argmax(axis=1)
    lda, rows = DistributedSparseLDA(hardThreshold=0.0), (x, y, sites, weights)
    model, odds = lda.combine(summary(lda, rows, site) for site in "ab")._described(), Odds()
    runners = {site: ArrayRunner(*(part[sites == site] for part in rows)) for site in "ab"}
    for _ in range(3):
        how = model, np.zeros(2), Limits(), odds.point
        odds = pooled_odds(model, [evaluate_turn(runners[s], s, *how).likelihood for s in "ab"])
        if odds.table is not None:
            break
    peer = LogisticRegression(C=1e9, tol=1e-10, max_iter=1000).fit(x, y, weights)
    logs = peer.coef_[0] if classes == 2 else (peer.coef_[1:] - peer.coef_[0]).ravel()
    np.testing.assert_allclose(np.log(odds.table["oddsRatio"]), logs, atol=5e-3)
    z, p = np.c_[x, np.ones(3000)], peer.predict_proba(x)[:, 1:]
    spreads = p[:, :, None] * (np.eye(classes - 1) - p[:, None])
    bread, meat = (
        np.einsum("i,iab,ij,ik->ajbk", w, spreads, z, z).reshape(3 * classes - 3, -1)
        for w in (weights, weights**2)
    )
    variances = (np.linalg.inv(bread) @ meat @ np.linalg.inv(bread)).diagonal().reshape(-1, 3)
    found = np.log(odds.table["upper"] / odds.table["oddsRatio"])
    np.testing.assert_allclose(found, 1.96 * np.sqrt(variances[:, :2].ravel()), rtol=0.03)


def test_an_evaluation_keeps_a_feature_that_a_summary_would_withhold():
    (x, y, sites, _), lda = cohort([900], 0, base=0), DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine([summary(lda, (x, y, sites), "a")])._described()
    x[:, 4] = np.isin(range(900), [*np.flatnonzero(y)[:6], *np.flatnonzero(1 - y)[:2]])
    assert summary(lda, (x, y, sites), "a").withheld == ["x_4"]
    found = evaluation(model, x, y)
    assert (found.withheld, found.numRows) == ([], 898)


def test_an_evaluation_counts_no_single_mistake():
    (x, y), lda = gaussian(200, 2), DistributedSparseLDA()
    x[:, 0] += 9 * y
    model = lda.combine([summary(lda, at_one_site(x, y), "a")])._described()
    x[0, 0] = 3.5 if y[0] else 6.5
    assert np.sum((model.score_features(x)[:, 0] > 0) != y) == 1
    assert evaluation(model, x, y)._fields["measures"]["error"] == 3 / 200


@pytest.mark.parametrize("is_skewed", [False, True])
def test_summaries_vouch_for_intervals_only_where_moments_give_them(is_skewed):
    (x, y), sites = gaussian(2000, 3), np.array(list("ab"))[np.arange(2000) % 2]
    x[:, 1] = np.exp(x[:, 1] / 2) if is_skewed else x[:, 1]
    lda, rows = DistributedSparseLDA(forcedFeatures=[0, 1, 2]), (x, y, sites)
    first = [summary(lda, rows, site) for site in "ab"]
    second = [summary(lda, rows, site, lda.nextRequest(first)) for site in "ab"]
    found = lda.combine(first + second).summary
    assert found.intervalsHold != is_skewed
    assert ("far from Gaussian: x_1. On the command line" in " ".join(found.notes)) == is_skewed
