"""Folds by group, the stability of the list, and the intervals' coverage."""

import numpy as np
import pytest
from sklearn.metrics import log_loss

from pyspark_dslda.sklearn import SparseLDA
from tests.marks import slow, thorough
from tests.oracles import gaussian


def visits(seed, patients=60):
    """Pure noise, with five alike rows for each patient."""
    rng, patient = np.random.default_rng(seed), np.repeat(np.arange(patients), 5)
    x = rng.normal(size=(patients, 80))[patient] + 0.3 * rng.normal(size=(len(patient), 80))
    return x, patient % 2, patient


@pytest.mark.thorough
@pytest.mark.parametrize("params", [{}, slow({"refine": False}), slow({"logisticRefit": True})])
def test_noise_with_repeated_subjects_scores_as_chance_by_group(params):
    lda, studies = SparseLDA(tune=True, solver="highs", **params), [*map(visits, range(3))]
    errors = [lda.fit(x, y, groups=patient).summary_.cvError for x, y, patient in studies]
    assert np.mean(errors) == pytest.approx(0.5, abs=0.07)
    assert lda.fit(*studies[0][:2]).summary_.cvError < 0.2


@pytest.mark.parametrize("params", [{}, {"refine": False}])
def test_a_fit_that_is_not_tuned_holds_out_groups_too(params):
    (x, y, patient), (new, labels, _) = visits(0), visits(1, 400)
    by_group, by_row = (
        log_loss(labels, SparseLDA(**params).fit(x, y, groups=groups).predict_proba(new))
        for groups in (patient, None)
    )
    assert by_group < min(by_row / 2, 0.8)


@pytest.mark.parametrize("params", [{}, {"tune": True}, thorough({"tune": True, "refine": False})])
def test_each_site_is_scored_by_a_model_that_never_saw_it(params):
    (x, y), sites = gaussian(2800), np.array(list("abcdefg"))[np.arange(2800) % 7]
    y[np.flatnonzero(sites == "c")[::3]] ^= 1
    summary = SparseLDA(**params).fit(x, y, sites, groups=sites).summary_
    for site, error in summary.groupErrors.items():
        others = SparseLDA(refine=True).fit(x[sites != site], y[sites != site])
        assert error == pytest.approx(
            1 - others.score(x[sites == site], y[sites == site]), abs=0.04
        )
    assert summary.shardTable().set_index("shard")["leftOutError"].idxmax() == "c"
    assert len(summary.groupErrors) == 7


@pytest.mark.parametrize(
    ("groups", "params", "message"),
    [
        (np.zeros(200), {}, "only 1 group"),
        (np.arange(200) % 4, {"tune": True, "numFolds": 5}, "only 4 group.*Lower numFolds"),
        ([None, *range(199)], {}, "groups holds None"),
        (np.where(np.arange(200) % 2, 0, np.arange(200) % 8 + 1), {}, "only one class is left"),
    ],
)
def test_groups_that_cannot_make_folds_are_refused(groups, params, message):
    with pytest.raises(ValueError, match=message):
        SparseLDA(**params).fit(gaussian(200)[0], np.arange(200) % 2, groups=groups)


def test_a_near_copy_shares_the_folds_and_is_named():
    x, y = gaussian(600, rho=0)
    x[:, 11] = x[:, 0] + 0.1 * np.random.default_rng(5).normal(size=600)
    lda = SparseLDA(numTopFeatures=3, refinePrune=False, tune=True).fit(x, y)
    table = lda.summary_.coefficientTable()
    kept, copy = (0, 11) if lda.get_support()[0] else (11, 0)
    assert table["stability"][[1, 2]].tolist() == [1, 1] and 0 < table["stability"][kept] < 1
    assert table["standIn"].dropna().to_dict() == {kept: f"features_{copy}"}
    assert table["stability"][copy] == pytest.approx(1 - table["stability"][kept])


@pytest.mark.thorough
def test_intervals_that_are_said_to_hold_cover_the_truth():
    sigma = 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    truth, covered = np.linalg.solve(sigma, np.arange(12) < 3), []
    for seed in range(30):
        summary = (
            SparseLDA(numPartitions=2, solver="highs").fit(*gaussian(4000, seed=seed)).summary_
        )
        table = summary.coefficientTable(level=0.9)
        if summary.intervalsHold:
            covered += [*((table["lower"] < truth) & (truth < table["upper"]))]
    assert len(covered) >= 240 and np.mean(covered) == pytest.approx(0.9, abs=0.045)
