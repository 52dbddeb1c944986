import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from pyspark_dslda._inference.contrasts import discriminant_axes
from pyspark_dslda._inference.debiased import standard_errors
from pyspark_dslda.core._algorithm import inference
from pyspark_dslda.core._algorithm import robust as medians
from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import FALLBACK_RIDGE, Penalty
from tests import oracles
from tests.core.arrays import error, estimate_of, fit, fit_params, scores
from tests.marks import cases
from tests.oracles import gaussian

few = settings(max_examples=cases(6))
seeds = st.integers(0, 1000)
UNPENALISED = Penalties(Penalty(0.0, True), Penalty(0.0, True))


def beta(result):
    return np.diff(result.round.average.coefficients, axis=0)[0]


@few
@given(seed=seeds, classes=st.integers(2, 4))
def test_without_penalties_it_is_scikit_learns_lda(seed, classes):
    x, y = gaussian(400, seed=seed, classes=classes)
    result = fit(x, y, np.zeros(400), UNPENALISED, threshold=0)
    peer = LinearDiscriminantAnalysis(solver="eigen").fit(x, y)
    odds = np.exp(scores(result.model, x))
    np.testing.assert_allclose(odds / odds.sum(axis=1)[:, None], peer.predict_proba(x), atol=1e-7)
    ours = scores(discriminant_axes(result.model, result.round.average.marginals), x)
    theirs = peer.transform(x) - peer.transform(x).mean(axis=0)
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-6)


@few
@given(seed=seeds, refine=st.booleans())
def test_units_and_offsets_change_no_score(seed, refine):
    x, y = gaussian(600, seed=seed)
    moved, shards = (x + 1e4) * np.logspace(-6, 6, 12), np.arange(600) % 3
    choices = {"refine": True} if refine else {"way": "paper"}
    expected = scores(fit_params(x, y, shards, **choices).model, x)
    found = scores(fit_params(moved, y, shards, **choices).model, moved)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


@few
@given(seed=seeds, order=st.permutations(range(4)), robust=st.booleans())
def test_the_numbering_of_classes_does_not_matter(seed, order, robust):
    x, y = gaussian(1600, seed=seed, classes=4)
    shards = np.arange(1600) % 5
    shards[(shards == 0) & (y > 1)] = 1  # Shard 0 holds two classes, and shard 2 three.
    shards[(shards == 2) & (y == 0)] = 3
    choices = {"robust": robust}
    one, other = fit(x, y, shards, **choices), fit(x, np.array(order)[y], shards, **choices)
    np.testing.assert_allclose(scores(other.model, x)[:, order], scores(one.model, x), atol=1e-7)
    best = fit(x, y, np.zeros(1600), UNPENALISED, threshold=0)
    assert error(one.model, x, y) < error(best.model, x, y) + 0.025


def test_shards_that_share_no_class_are_refused():
    x, y = gaussian(400, classes=4)
    with pytest.raises(UnusableShards, match="centralized"):
        fit(x, y, y // 2)


def test_an_infeasible_program_is_solved_with_the_ridge_and_counted():
    x, y = gaussian(200, 6)
    x[:, 5] = x[:, 4]
    setting = Penalties(Penalty(0.1, True), Penalty(0.2, True))
    found = estimate_of(x, y, RoundSettings(setting, standardize=False)).directions[setting]
    sigma, shrunken = oracles.pooled_covariance(x, y), oracles.dantzig(x, y, 0.1)
    ridged = sigma + FALLBACK_RIDGE * np.diag(sigma.diagonal())
    theta = [oracles.plain_lp(ridged if j > 3 else sigma, np.eye(6)[j], 0.2) for j in range(6)]
    expected = shrunken - np.array(theta) @ (sigma @ shrunken - oracles.mean_gap(x, y))
    merge = np.vstack([np.eye(5), np.eye(5)[4]])  # How duplicates share their weight is free.
    assert found.relaxed == 2
    np.testing.assert_allclose(
        np.diff(found.coefficients, axis=0)[0] @ merge, expected @ merge, atol=1e-7
    )


def test_on_wide_data_only_default_penalties_rise():
    x, y = gaussian(30, 400)
    asked = Penalties(Penalty(0.5), Penalty(2.0))
    default = Penalties(Penalty(0.5, may_rise=True), Penalty(2.0))
    grid = [RoundSettings(each, solver="highs") for each in (asked, default)]
    found = estimate_of(x, y, *grid).directions
    assert found[asked].lams[0] == pytest.approx(0.5 * np.sqrt(np.log(400) / 30))
    assert found[asked].relaxed == 1
    assert found[default].lams[0] > found[asked].lams[0]


@pytest.mark.parametrize("classes", [2, 4])
def test_a_shard_sends_order_kd_numbers(classes):
    for d in (50, 400):
        record = estimate_of(*gaussian(2000, d, classes=classes), RoundSettings(solver="highs"))
        assert len(pickle.dumps(record)) < 8 * (2 * classes + 3) * d + 1500


def test_the_median_is_the_median_of_the_shards(monkeypatch):
    monkeypatch.setattr(medians, "_STACK_ENTRIES", 40)  # several blocks of columns
    x, y = gaussian(1000)
    shards = np.arange(1000) % 5
    each = [beta(fit(x[shards == s], y[shards == s], np.zeros(200))) for s in range(5)]
    np.testing.assert_allclose(beta(fit(x, y, shards, robust=True)), np.median(each, axis=0))


def test_standard_errors_match_the_closed_form():
    x, y = gaussian(2000)
    result = fit(x, y, np.zeros(2000), UNPENALISED)
    theta, gap = np.linalg.inv(oracles.pooled_covariance(x, y)), oracles.mean_gap(x, y)
    factor = (1 / np.bincount(y)).sum() + gap @ theta @ gap / 2000
    expected = np.sqrt(theta.diagonal() * factor + (theta @ gap) ** 2 / 2000)
    found = standard_errors(result.round.average, np.array([[-1.0, 1.0]]))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("classes", [2, 3])
def test_p_values_of_idle_features_are_uniform_or_larger(classes):
    p = []
    for seed in range(8):
        x, y = gaussian(8000, 60, seed, classes)
        p += inference.p_values(fit(x, y, np.arange(8000) % 4).round.average)[7:].tolist()
    assert 0.01 < np.mean(np.array(p) < 0.05) < 0.065


@given(p=st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_discoveries_are_benjamini_and_hochbergs(p):
    from scipy.stats import false_discovery_control

    expected = false_discovery_control(p) <= 0.1234
    assert inference.discoveries(np.array(p), 0.1234).tolist() == np.ravel(expected).tolist()
