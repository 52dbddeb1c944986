"""What the coordinator learns of the sites: faults, the cohort, and their evaluations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from pyspark_dslda import DistributedSparseLDA, SiteSummary
from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import NextEvaluation
from pyspark_dslda._federated.evaluation import evaluation_table
from pyspark_dslda._federated.odds import Odds, pooled_odds
from pyspark_dslda._federated.respond import evaluate_rows
from pyspark_dslda._federated.study import Study
from pyspark_dslda._messages import code_of, worded
from pyspark_dslda._summary.odds import refit_table
from pyspark_dslda.cli._wording import COMMAND_LINE
from pyspark_dslda.core._classifier.held_out import _WORST_LOSS
from pyspark_dslda.core._scans.memory import ArrayRunner
from tests.core.test_likelihood import hospitals, with_site_intercepts
from tests.marks import one_in
from tests.oracles import gaussian
from tests.sites.test_disclosure import KINDS, at_one_site, planted
from tests.sites.test_exchange import ROOT, pooled, summary
from tests.spark.frames import assert_same_model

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
    return Study.of(replace(lda._settings(), aggregation="median"), first).faults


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
    assert "--map-label 0=1 --map-label 1=0" in worded(note, COMMAND_LINE)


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
    assert [*map(code_of, faults((x, y, sites)))] == ["site_units"]


@pytest.mark.thorough
def test_sites_whose_shares_mirror_each_other_are_not_stopped_by_noise():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        sites = np.repeat(range(4), rng.integers(60, 500, 4))
        x, y = rng.normal(size=(len(sites), 6)), rng.random(len(sites)) < expit(0.8 * sites - 1.5)
        assert faults((x, y.astype(int), np.array(list("abcd"))[sites])) == []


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


@pytest.mark.parametrize("effect", [2, 0])
def test_a_reversed_flag_stops_a_study_unless_only_its_share_speaks_for_that(effect):
    (x, _, sites, _), rng = cohort([800, 700, 500], 0), np.random.default_rng(1)
    y = (rng.random(2000) < expit(x[:, 0] + effect * x[:, 4] - 1)).astype(int)
    x[sites == "c", 4] = 1 - x[sites == "c", 4]
    first = [summary(lda := DistributedSparseLDA(), (x, y, sites), site) for site in "abc"]
    outcome = pytest.raises if effect else pytest.warns
    with outcome(ValueError if effect else UserWarning, match="'c' seems to have 'x_4' the wrong"):
        lda.combine(first)


@pytest.mark.parametrize("params", [{}, {"featureTransform": "normal", "refine": True}])
def test_a_site_that_the_median_left_out_is_asked_nothing_more(params):
    x, y, sites, _ = cohort([300, 300, 300, 300], 0, base=0)
    rows = np.c_[x, gaussian(1200, 20)[0][::-1]], np.where(sites == "d", 1 - y, y), sites
    lda, sent, asked = DistributedSparseLDA(aggregation="median", screenSize=8, **params), [], None
    for _ in range(2):
        sent += [summary(lda, rows, site, asked) for site in "abcd"]
        asked = lda.nextRequest(sent)
    while asked:
        assert asked.sites == ["a", "b", "c"]
        sent += [summary(lda, rows, site, asked) for site in asked.sites]
        asked = lda.nextRequest(sent)
    later = {each.step for each in sent if each.round > 2}
    assert later == {"screening", "estimate", "moments", *["quantiles"] * bool(params)}
    assert_same_model(model := lda.combine(sent), pooled(lda, rows), 1e-6)
    assert model._fitted.record.cohort["excluded"] == ["d"]


def with_gaps(gaps, d, is_swapped):
    """Four sites, whose classes lie so far apart in 8 features. The last may be swapped."""
    sites, y = np.repeat(list("abcd"), 250), np.arange(1000) % 2
    x = np.random.default_rng(0).normal(size=(1000, d))
    x[:, :8] += (np.repeat(gaps, 250) * y)[:, None]
    return x, np.where((sites == "d") & is_swapped, 1 - y, y), sites


def test_the_median_leaves_out_a_swapped_site_though_the_others_differ_as_much():
    rows = with_gaps([0.2, 0.8, 2, 0.5], 4, is_swapped=True)
    lda = DistributedSparseLDA(aggregation="median", refine=True)
    asked = lda.nextRequest(sent := [summary(lda, rows, site) for site in "abcd"])
    assert asked.sites == ["a", "b", "c"]
    sent += [summary(lda, rows, site, asked) for site in asked.sites]
    assert_same_model(lda.combine(sent), pooled(lda, rows), 1e-6)


@pytest.mark.parametrize("is_swapped", [True, False])
@pytest.mark.parametrize("params", [{"featureTransform": "normal"}, {"screenSize": 10}])
def test_a_swap_that_a_weak_signal_hides_is_named_by_the_first_fit(params, is_swapped):
    rows, lda = with_gaps([0.25] * 4, 16, is_swapped), DistributedSparseLDA(**params)
    asked = lda.nextRequest(sent := [summary(lda, rows, site) for site in "abcd"])
    sent += [summary(lda, rows, site, asked) for site in "abcd"]
    if is_swapped:
        with pytest.raises(ValueError, match="'d' seems to have the labels"):
            lda.nextRequest(sent)
    else:
        assert Study.of(lda._settings(), sent).faults == []


def test_a_fault_in_files_of_an_earlier_release_stops_only_a_study_that_is_not_finished():
    first = [*map(SiteSummary.load, (ROOT / "tests/saved_models/sites1").glob("plain-*.json"))]
    with pytest.warns(UserWarning, match="'d' seems to have other units"):
        DistributedSparseLDA().combine(first)
    with pytest.raises(ValueError, match="'d' seems to have other units"):
        DistributedSparseLDA(refine=True).nextRequest(first)


@pytest.mark.parametrize("refine", [None, True])
@pytest.mark.parametrize("fault", ["the labels", "other units"])
def test_a_faulty_site_stops_a_study_unless_the_median_is_asked_for(fault, refine):
    x, y, sites, _ = cohort([400, 300, 200], 0)
    x[:, 0] *= np.where(sites == "c", 1000 if fault == "other units" else 1, 1)
    rows = x, np.where(sites == "c", 1 - y if fault == "the labels" else y, y), sites
    first = [summary(lda := DistributedSparseLDA(refine=refine), rows, site) for site in "abc"]
    for step in (lda.nextRequest, lda.combine):
        with pytest.raises(ValueError, match=f"'c' seems to have {fault}.*aggregation='median'"):
            step(first)
    with pytest.warns(UserWarning, match=f"'c' seems to have {fault}"):
        asked = DistributedSparseLDA(refine=True, aggregation="median").nextRequest(first)
    assert asked.sites == ["a", "b"]


@pytest.mark.parametrize("sizes", [[300, 200], [100, 300, 200], [300, 60, 300, 100]])
@pytest.mark.parametrize(
    ("mean", "spread", "factor", "shift"),
    [(80, 15, 2.2, 0), (170, 9, 1 / 2.54, 0), (37, 0.7, 1.8, 32), (0, 1, 12, 0), (5, 1, 38.7, 0)],
)
def test_everyday_units_are_named(sizes, mean, spread, factor, shift):
    x, y, sites, _ = cohort(sizes, 1, base=0)
    x[:, 3] = mean + spread * x[:, 3]
    assert faults((x, y, sites)) == []
    x[sites == "b", 3] = factor * x[sites == "b", 3] + shift
    (note,) = faults((x, y, sites))
    assert note.startswith("Site 'b' seems to have other units") and "'x_3'" in note


@pytest.mark.parametrize("params", [{}, {"screenSize": 20}])
def test_heavy_tails_and_rare_counts_are_not_taken_for_units(params):
    rng, (x, y, sites, _) = np.random.default_rng(0), cohort([400, 60, 150], 0, base=0)
    wild = np.exp(2 * rng.normal(size=(610, 60))) * (
        rng.random((610, 60)) < np.geomspace(0.03, 1, 60)
    )
    assert faults((np.c_[x, wild], y, sites), **params) == []


def evaluation(model, x, y, name="a"):
    runner = ArrayRunner(*at_one_site(x, y))
    return evaluate_rows(runner, name, model, np.zeros(x.shape[1]), Limits())


def measures_of(scores, y):
    """Each one's value and standard error, from the log odds of all the rows."""
    p, losses = expit(scores), np.logaddexp(0, np.where(y, -scores, scores)).clip(max=_WORST_LOSS)
    by_row = {"error": (p > 0.5) != y, "logLoss": losses, "observed": y, "expected": p}
    found = {name: (own.mean(), own.std() / len(y) ** 0.5) for name, own in by_row.items()}
    wins = np.sign(scores[y == 1, None] - scores[y == 0]) / 2
    variance = sum(own.var() / len(own) for own in (wins.mean(axis=0), wins.mean(axis=1)))
    fit = LogisticRegression(C=1e9, tol=1e-10, max_iter=1000).fit(scores[:, None], y)
    z, doubts = np.c_[scores, np.ones(len(y))], fit.predict_proba(scores[:, None]).prod(axis=1)
    return found | {
        "areaUnderROC": (roc_auc_score(y, scores), variance**0.5),
        "slope": (fit.coef_[0, 0], np.linalg.inv(z.T * doubts @ z)[0, 0] ** 0.5),
    }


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
    runner, steep = ArrayRunner(*at_one_site(x, y)), NextEvaluation("", np.array([[0.0, 6, 0]]), 2)
    shown, sent = (
        evaluate_rows(runner, "a", model, np.zeros(2), Limits(n), steep).likelihood for n in (1, 3)
    )
    (gradient,) = np.array(shown.gradient)
    assert np.abs(gradient[1:]).min() > 0
    assert sent.withheld == ["x_0", "x_1"] and not np.any(sent.gradient[0][1:])


def evaluated(model, rows, limits=Limits()):  # noqa: B008
    """The table of odds ratios, if there is one, and the last round of evaluations."""
    runners = {
        s: ArrayRunner(*(part[rows[2] == s] for part in rows)) for s in sorted({*rows[2].tolist()})
    }
    odds, fills = Odds(), np.zeros(rows[0].shape[1])
    for _ in range(3):
        sent = [
            evaluate_rows(own, s, model, fills, limits, odds.again) for s, own in runners.items()
        ]
        if not (odds := pooled_odds(model, sent)).again:
            return odds.refit and refit_table(model, model.record, odds.refit), sent
    raise AssertionError("A fourth round was asked for.")


@pytest.mark.parametrize(("classes", "is_weighted"), [(2, False), (2, True), (3, False)])
def test_evaluations_give_the_logistic_regression_with_each_sites_intercept(classes, is_weighted):
    x, y, numbers = hospitals(0, classes, rows=3000)
    y = np.where((numbers == 3) & (y == 0), classes - 1, y)  # One site lacks the first class.
    weights = 1.0 + is_weighted * (np.arange(3000) % 5)
    rows = x.to_numpy(), y, np.array(list("abcd"))[numbers], weights
    lda = DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine(summary(lda, rows, site) for site in "abcd")._described()
    table = evaluated(model, rows)[0]
    logs, z, p = with_site_intercepts(x, y, numbers, weights)
    np.testing.assert_allclose(np.log(table["oddsRatio"]), logs, atol=5e-3)
    spreads = p[:, 1:, None] * (np.eye(classes - 1) - p[:, None, 1:])
    bread, meat = (
        np.einsum("i,iab,ij,ik->ajbk", w, spreads, z, z).reshape(7 * classes - 7, -1)
        for w in (weights, weights**2)
    )
    variances = (np.linalg.inv(bread) @ meat @ np.linalg.inv(bread)).diagonal().reshape(-1, 7)
    found = np.log(table["upper"] / table["oddsRatio"])
    np.testing.assert_allclose(found, 1.96 * np.sqrt(variances[:, :3].ravel()), rtol=0.03)


def test_a_withheld_level_does_not_pass_for_the_reference():
    rng, sites = np.random.default_rng(0), np.repeat(["a", "b"], [600, 1200])
    levels, flag = rng.choice(4, 1800, p=[0.35, 0.3, 0.2, 0.15]), rng.random(1800) < 0.5
    y = (rng.random(1800) < expit(np.array([0, 0.7, 2, 2])[levels] - 0.5)).astype(int)
    is_hidden = (sites == "b") & (levels == 3)
    flag[np.flatnonzero(is_hidden & flag)[1:]] = False  # a small cell
    x = np.c_[levels[:, None] == np.arange(4), flag].astype(float)
    rows, lda = (x, y, sites), DistributedSparseLDA(hardThreshold=0.0)
    first = [summary(lda, rows, site) for site in "ab"]
    table, sent = evaluated(Study.of(lda._settings(), first, (), [[0, 1, 2, 3]]).model(), rows)
    assert sent[1].likelihood.withheld == ["x_2", "x_3"]
    expected = with_site_intercepts(x[:, 1:], y, sites)[0][0]
    error = np.log(table["upper"] / table["oddsRatio"])[1] / 1.96
    assert np.log(table["oddsRatio"][1]) == pytest.approx(expected, abs=error / 2)


def with_a_rare_level(seed, effects, shares, weight=1.0):
    """The ratio of the second level, where a small cell of the third costs each site both."""
    rng, sites = np.random.default_rng(seed), np.repeat(["a", "b"], 1500)
    levels, flag = rng.choice(3, 3000, p=shares), rng.random(3000) < 0.5
    for site in "ab":
        flag[np.flatnonzero((sites == site) & (levels == 2) & flag)[1:]] = False
    x = np.c_[levels[:, None] == np.arange(3), flag, rng.normal(levels / 2)]
    y = (rng.random(3000) < expit(x @ [0, *effects, 0.5, 0.7] - 2)).astype(int)
    rows, lda = (x, y, sites, np.full(3000, weight)), DistributedSparseLDA(hardThreshold=0.0)
    first = [summary(lda, rows, site) for site in "ab"]
    table, sent = evaluated(Study.of(lda._settings(), first, (), [[0, 1, 2]]).model(), rows)
    assert all(each.likelihood.withheld == ["x_1", "x_2"] for each in sent)
    return table.loc[1, ["lower", "oddsRatio", "upper"]].to_numpy(float)


@pytest.mark.parametrize("effects", [(1.2, -0.8), (0, 2), (2, 1)])
@pytest.mark.parametrize("seed", one_in(4, range(4)))
def test_a_level_that_every_site_withheld_has_a_ratio_if_it_is_most_of_its_group(seed, effects):
    lower, _, upper = with_a_rare_level(seed, effects, [0.55, 0.4, 0.05])
    assert lower < np.exp(effects[0]) < upper < 15 * lower


def test_such_a_ratio_ignores_the_unit_of_the_weights_and_is_unknown_for_an_even_mixture():
    one, other = (with_a_rare_level(0, (1, 0), [0.55, 0.4, 0.05], w) for w in (1.0, 50.0))
    assert one == pytest.approx(other, rel=1e-3)
    assert np.isnan(with_a_rare_level(0, (1, 0), [0.5, 0.3, 0.2])[1])


@pytest.mark.parametrize("seed", one_in(3, range(6)))
def test_a_feature_is_not_credited_with_the_effect_of_a_withheld_one(seed):
    rng, sites = np.random.default_rng(seed), np.repeat(["a", "b"], [600, 1200])
    cause, other = rng.random((2, 1800)) < [[0.25], [0.6]]
    other[np.flatnonzero((sites == "b") & cause & other)[1:]] = False  # a small cell
    x = np.c_[rng.normal(1.0 * cause), cause, other]
    rows = x, (rng.random(1800) < expit(2 * cause - 1)).astype(int), sites
    lda = DistributedSparseLDA(hardThreshold=0.0)
    table, sent = evaluated(lda.combine(summary(lda, rows, s) for s in "ab")._described(), rows)
    logs, errors = np.log(table["oddsRatio"]), np.log(table["upper"] / table["oddsRatio"]) / 1.96
    assert sent[1].likelihood.withheld == ["x_1"] and (abs(logs - [0, 2, 0]) < 3 * errors).all()


@pytest.mark.parametrize("seed", range(4))
def test_evaluations_end_in_three_rounds_though_a_flag_separates_the_classes(seed):
    x, y, sites, _ = cohort([500, 300, 200], seed, base=-1)
    x[:, 3] = y * (np.random.default_rng(seed).random(1000) < 0.3)
    lda = DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine(summary(lda, (x, y, sites), site) for site in "abc")._described()
    table, _ = evaluated(model, (x, y, sites))
    assert table is None or table["lower"][0] > 1


def test_an_evaluation_does_not_show_the_one_row_that_has_two_flags():
    x, y, sites, _ = cohort([600], 0, base=-1)
    x[:, 3] = (np.arange(600) % 5 == 0) & (x[:, 4] == 0)
    x[0, 3:], lda = 1, DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine([summary(lda, (x, y, sites), "a")])._described()
    runner = ArrayRunner(x, y, sites)
    shown, sent = (evaluate_rows(runner, "a", model, np.zeros(5), Limits(n)) for n in (1, 3))
    uncentre = np.eye(6) + np.outer(np.r_[0, model.means], np.eye(6)[0])
    p = expit(np.r_[1, x[0] - model.means] @ shown.likelihood.point[0])
    assert (uncentre @ shown.likelihood.hessian @ uncentre.T)[4, 5] == pytest.approx(p * (1 - p))
    assert len({"x_3", "x_4"} & {*sent.likelihood.withheld}) == 1


@given(st.integers(0, 1000), st.sampled_from([1, -1]))
@settings(max_examples=10)
def test_a_measure_is_near_that_of_all_the_rows_or_is_withheld(seed, sign):
    rng, (x, y) = np.random.default_rng(seed), gaussian(400, 4, seed)
    lda = DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine([summary(lda, at_one_site(x, y), "a")])._described()
    x, y = sign * x[:60] * np.exp(2 * rng.normal(size=(60, 4))), y[:60]
    sent = evaluation(model, x, y)
    for name, (value, error) in measures_of(model.score_features(x)[:, 0], y).items():
        if name in sent.withheld_measures:
            assert name not in sent.measures and evaluation_table([sent])[-1][name] is None
        else:
            assert sent.measures[name] == pytest.approx(value, abs=error + 2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_slope_and_its_error_are_those_of_a_logistic_regression(sign):
    (x, y, sites, _), lda = cohort([500], 0), DistributedSparseLDA()
    model = lda.combine([summary(lda, (x, y, sites), "a")])._described()
    sent = evaluation(model, sign * x, y)
    expected = measures_of(model.score_features(sign * x)[:, 0], y)["slope"]
    assert [sent.measures["slope"], sent.std_errors["slope"]] == pytest.approx(expected, abs=3e-3)


def test_an_evaluation_keeps_a_feature_that_a_summary_withholds_and_has_the_same_rows():
    """Two rows fewer would be the count that the summary has withheld."""
    (x, y, sites, _), lda = cohort([900], 0, base=0), DistributedSparseLDA(hardThreshold=0.0)
    model = lda.combine([summary(lda, (x, y, sites), "a")])._described()
    x[:, 4] = np.isin(range(900), [*np.flatnonzero(y)[:6], *np.flatnonzero(1 - y)[:2]])
    first, found = summary(lda, (x, y, sites), "a"), evaluation(model, x, y)
    assert (first.withheld, found.withheld) == (["x_4"], [])
    assert found.class_rows == first.class_rows


def test_an_evaluation_lacks_the_row_that_a_summary_left_out_for_an_unused_feature():
    (x, y), lda = gaussian(200, 3), DistributedSparseLDA(numTopFeatures=1)
    x[:, 0] += 2 * y
    model = pooled(lda, at_one_site(x, y))._described()
    x[0, 2] = 1e3
    first, found = summary(DistributedSparseLDA(), at_one_site(x, y), "a"), evaluation(model, x, y)
    assert first.numRows == 199 and found.class_rows == first.class_rows
    assert found.measures == evaluation(model, x[1:], y[1:]).measures


def test_an_evaluation_counts_no_single_mistake():
    (x, y), lda = gaussian(200, 2), DistributedSparseLDA()
    x[:, 0] += 9 * y
    model = lda.combine([summary(lda, at_one_site(x, y), "a")])._described()
    x[0, 0] = 3.5 if y[0] else 6.5
    assert np.sum((model.score_features(x)[:, 0] > 0) != y) == 1
    sent = evaluation(model, x, y)
    assert "error" in sent.withheld_measures and "error" not in sent.measures | sent.std_errors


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


def fixed_study(seed, count, rows):
    """Sites that differ in their classes and in the first feature, which does nothing in any."""
    rng, numbers = np.random.default_rng(seed), np.arange(rows) % count
    drift = 3 * numbers / (count - 1)
    x = np.c_[rng.normal(0.4 * drift), rng.normal(size=rows)]
    y = (rng.random(rows) < expit(0.6 * x[:, 1] + 0.8 * drift - 1.5)).astype(int)
    rows, lda = (
        (x, y, numbers.astype(str)),
        DistributedSparseLDA(forcedFeatures=[0, 1], solver="highs"),
    )
    sent = [summary(lda, rows, str(site)) for site in range(count)]
    request = lda.nextRequest(sent)
    sent += [summary(lda, rows, str(site), request) for site in range(count)]
    return lda.combine(sent)._described(), rows


@pytest.mark.parametrize("count", [4, 8])
def test_odds_ratios_from_summaries_alone_allow_for_the_sites(count):
    model, (x, y, sites) = fixed_study(0, count, 4000)
    table, (logs, z, p) = model.summary.oddsRatioTable(), with_site_intercepts(x, y, sites)
    errors = np.sqrt(np.linalg.inv(z.T * p.prod(axis=1) @ z).diagonal()[:2])
    assert (np.abs(np.log(table["oddsRatio"]) - logs) < errors / 3).all()
    np.testing.assert_allclose(np.log(table["upper"] / table["oddsRatio"]), 1.96 * errors, rtol=0.1)


@pytest.mark.slow
def test_noise_is_seldom_significant_between_files():
    p_values = []
    for seed in range(300):
        model, rows = fixed_study(seed, 4, 800)
        tables = model.summary.oddsRatioTable(), evaluated(model, rows)[0]
        p_values.append([table["pValue"][0] for table in tables])
    assert np.mean(np.less(p_values, 0.05), axis=0).max() <= 0.07
