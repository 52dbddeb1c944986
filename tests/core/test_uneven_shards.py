"""Shards that differ as real sites do, against scikit-learn's LDA on the pooled rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from pyspark_dslda.core._adaptive.shard import shard_estimate
from pyspark_dslda.core._algorithm.driver import Recipe
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty, ShardOptions
from pyspark_dslda.core._algorithm.unevenness import oddities
from pyspark_dslda.core._fitting.findings import describe
from pyspark_dslda.core._fitting.fit import fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import gaussian_sample
from tests.core.arrays import DEFAULT, error, fit, moments_of
from tests.oracles import debiased, gaussian, pooled_covariance

RECIPE = Recipe(DEFAULT, adaptive=True, calibrated=True, weighted=True)
WARNINGS = {
    "wild cell": "'x0' at site '0' has",
    "quiet": "'x9' at site '4' has 0.00",
    "units": "'x0' at site '4' has 0.05",
    "batch": "level of 'x0' (a batch effect), so one round can miss",
}


def draw(fault, classes, seed):
    """Seed 0 gives the training rows. New rows have no wild cell, and enough cases."""
    rng = np.random.default_rng(seed)
    sizes = {"sizes": [3000, 600, 150, 40, 15], "two cases": [8000, 400, 400, 400, 400]}
    sites = np.repeat(range(5), sizes.get(fault, [800] * 5))
    tilts = np.linspace(-1.1, 1.1, 5) * (fault in ("sizes", "batch"))
    odds = np.exp(np.outer(tilts, np.linspace(-1, 1, classes))).cumsum(axis=1)
    y = (rng.random((len(sites), 1)) > (odds / odds[:, -1:])[sites]).sum(axis=1)
    if fault == "two cases" and not seed:
        y[:8000] = np.arange(8000) < 2
    x = gaussian(len(y), 10, seed + 5, classes=1, rho=0.3)[0]
    for label in range(1, classes):
        x[y == label, 2 * label - 2 : 2 * label + 1] += 1.2
    x[5, 0] += 99999 * (fault == "wild cell" and not seed)
    x[sites == 4, 9] *= 1e-3 if fault == "quiet" else 1
    if fault == "units":
        x[:, 0] = (x[:, 0] + 10) / np.where(sites == 4, 18, 1)
    x[:, 0] -= 3 * sites * (fault == "batch")
    return x, y, sites


@pytest.mark.parametrize("by_site", [True, False])
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("fault", ["none", "two cases", "sizes", *WARNINGS])
def test_the_error_is_that_of_pooled_rows(fault, classes, by_site):
    (x, y, sites), (new_x, new_y, _) = draw(fault, classes, 0), draw(fault, classes, 1)
    sharding = Sharding(0, by_site, None if by_site else 5)
    outcome = fit_recipes(ArrayRunner(x, y, sites), sharding, [RECIPE], "highs")
    (found,) = outcome.fits[None]
    pooled = 1 - LinearDiscriminantAnalysis().fit(x, y).score(new_x, new_y)
    assert error(found.rule, new_x, new_y) < pooled + 0.02
    summary, alarms = describe(outcome.first, found, None, [f"x{j}" for j in range(10)], [])
    assert summary.notes[: len(alarms)] == alarms
    if fault in WARNINGS and by_site:
        assert WARNINGS[fault] in " ".join(alarms)
    else:
        assert len(alarms) == (fault == "wild cell")


@given(
    seed=st.integers(0, 1000),
    shards=st.sampled_from([1, 2, 5]),
    n=st.sampled_from([600, 4000, 12_000]),
    feature=st.sampled_from([0, 9]),
    value=st.sampled_from([-999, 99999, 1e12]),
)
def test_one_wild_cell_does_not_spoil_the_calibration(seed, shards, n, feature, value):
    (x, y), (new_x, new_y) = gaussian(n, 10, seed, rho=0), gaussian(5000, 10, seed + 1, rho=0)
    x[5, feature] = value
    rule = fit(x, y, np.arange(n) % shards, adaptive=True, calibrated=True, weighted=True).rule
    pooled = LinearDiscriminantAnalysis().fit(x, y)
    assert error(rule, new_x, new_y) < 1 - pooled.score(new_x, new_y) + 0.02
    slope = np.diff(rule.coefficients, axis=0)[0, np.isin(rule.features, [1, 2])].mean()
    assert slope == pytest.approx(pooled.coef_[0, 1:3].mean(), rel=0.35)


def test_flipped_labels_are_not_taken_for_a_batch_effect():
    (x, y), sites = gaussian(4000, 20), np.arange(4000) % 10
    y = np.where(sites < 2, 1 - y, y)
    weighted, plain = (
        np.diff(fit(x, y, sites, threshold=0.0, weighted=each).rule.coefficients, axis=0)
        for each in (True, False)
    )
    assert np.linalg.norm(weighted - plain) < 0.1 * np.linalg.norm(plain)


def test_each_average_is_its_formula():
    x, y, sites = (part[::4] for part in draw("sizes", 2, 0))
    x, y, sites = x[sites < 3], y[sites < 3], sites[sites < 3]
    shards = [(x[sites == site], y[sites == site]) for site in range(3)]
    betas = np.array([debiased(*shard, 0.1, 0.2) for shard in shards])
    sizes = np.array([len(labels) + np.zeros(10) for _, labels in shards])
    precisions = sizes * [
        labels.var() * pooled_covariance(rows, labels).diagonal() for rows, labels in shards
    ]
    penalties = Penalties(Penalty(0.1, absolute=True), Penalty(0.2, absolute=True))
    for weighted, weights in ((False, sizes), (True, precisions)):
        rule = fit(x, y, sites, penalties, standardize=False, threshold=0.0, weighted=weighted).rule
        expected = np.average(betas, axis=0, weights=weights)
        np.testing.assert_allclose(rule.coefficients[1] - rule.coefficients[0], expected, atol=1e-6)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    shards=st.sampled_from([2, 3, 12]),
    n=st.sampled_from([6, 20, 300]),
    d=st.sampled_from([2, 3000]),
    kind=st.sampled_from(["gaussian", "rare", "skewed"]),
)
def test_alike_shards_have_no_oddities(seed, shards, n, d, kind):
    rng, estimates = np.random.default_rng(seed), []
    for _ in range(shards):
        x = rng.exponential(size=(n, d))
        x = {"gaussian": rng.normal(size=(n, d)), "rare": 1.0 * (x > 4), "skewed": x}[kind]
        moments = Moments(d, 500)
        moments.add(Rows(x, np.zeros(n, int), np.ones(n)))
        estimates.append(shard_estimate(moments, [], ShardOptions()))
    assert oddities(estimates) == []


@pytest.mark.parametrize("shape", [(200, 10), (30, 80)])
def test_stand_in_rows_have_the_very_moments(shape):
    x, y = gaussian(*shape, classes=3)
    moments = moments_of(x, y)
    marginals = moments.marginals
    rows = gaussian_sample(moments.into_covariance(marginals.scales()), marginals, 500).rows()[0]
    expected = pooled_covariance(x, y)
    np.testing.assert_allclose(pooled_covariance(rows.x, rows.labels), expected, atol=1e-10)
    np.testing.assert_allclose(rows.x.mean(axis=0), x.mean(axis=0), atol=1e-10)
