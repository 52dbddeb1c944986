"""Columns, shards and classes that have misled a fit."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import log_loss

from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian

WAYS = [{}, {"numPartitions": 3}, {"way": "paper", "numPartitions": 3}]


@pytest.mark.parametrize("params", WAYS)
@pytest.mark.parametrize("seed", range(4))
def test_a_copy_of_the_label_classifies_every_row_and_gets_a_note(params, seed):
    x, y = gaussian(700, seed=seed, shares=[0.8, 0.2])
    x[:, 7] = 50 * y
    lda = SparseLDA(**params).fit(x, y)
    assert lda.score(x, y) == 1
    assert any("copies of the label: features_7" in note for note in lda.summary_.notes)


@pytest.mark.parametrize("params", WAYS)
def test_a_column_that_is_constant_but_for_rounding_draws_no_note(params):
    x, y = gaussian(700)
    x[:, 7], x[:, 8] = np.where(x[:, 7] > 0, 0.1 + 0.2, 0.3), 4.0
    notes = " ".join(SparseLDA(**params).fit(x, y).summary_.notes)
    assert not any(word in notes for word in ("batch effect", "uneven", "infeasible"))


@pytest.mark.parametrize("seed", range(3))
def test_copies_of_a_feature_cost_shards_little(seed):
    x, y = gaussian(6600, 15, seed, rho=0)
    losses = [
        log_loss(y[600:], SparseLDA(numPartitions=4).fit(t[:600], y[:600]).predict_proba(t[600:]))
        for t in (x, np.c_[x, np.tile(x[:, 1:2], 10)])
    ]
    assert losses[1] < losses[0] + 0.02


def test_tiny_sites_do_better_than_a_coin():
    (x, y), (new, truth) = gaussian(180, 20, rho=0), gaussian(4000, 20, seed=1, rho=0)
    lda = SparseLDA().fit(x, y, np.arange(180) % 36)
    assert log_loss(truth, lda.predict_proba(new)) < np.log(2)


@pytest.mark.parametrize("params", [{}, {"tune": True}, {"forcedFeatures": [5, 6]}])
def test_a_start_and_an_end_time_keep_their_difference(params):
    (x, y), rng = gaussian(4000, 8), np.random.default_rng(1)
    x[:, 5] = 1.6e9 + 4e7 * rng.random(4000)
    x[:, 6] = x[:, 5] + 500 * x[:, 6] + 1500 * y
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(x[:1500], y[:1500])
    ours = SparseLDA(**params).fit(x[:1500], y[:1500])
    assert ours.score(x[1500:], y[1500:]) > peer.score(x[1500:], y[1500:]) - 0.02


def test_forced_features_count_towards_the_screen_size():
    lda = SparseLDA(screenSize=3, forcedFeatures=[9, 10]).fit(*gaussian(400))
    assert lda.get_support().sum() == 3 and lda.get_support()[9:11].all()


@pytest.mark.thorough
def test_nested_cross_validation_does_not_flatter_noise():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    errors = [SparseLDA(tune=True).fit(x, y).summary_.cvError for x in rng.normal(size=(25, 40, 6))]
    assert np.mean(errors) == pytest.approx(0.5, abs=0.035)


@pytest.mark.thorough
def test_a_thousand_classes_and_one_large_group_are_fitted():
    rng, y = np.random.default_rng(0), np.arange(3000) % 1000
    x = 4 * rng.normal(size=(1000, 6))[y] + rng.normal(size=(3000, 6))
    assert SparseLDA().fit(x, y).score(x, y) > 0.8
    x, y = gaussian(1000, 320)
    lda = SparseLDA(featureGroups=[range(20, 320)]).fit(x, y)
    assert lda.get_support()[:3].all() and not lda.get_support()[20:].any()
