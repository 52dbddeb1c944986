"""Shards that differ as real sites do, against scikit-learn's LDA on the pooled rows."""

import gc
import weakref
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from pyspark_dslda._summary.unevenness import oddities
from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.local import LocalEstimate, Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import kurtosis
from pyspark_dslda.core._scans.spool import Spool
from tests.core.arrays import described, error, fit, fit_params, log_loss
from tests.marks import crossed, thorough
from tests.oracles import debiased, gaussian, pooled_covariance

WARNINGS = {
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


@pytest.mark.parametrize("by_site", [True, thorough(False)])
@pytest.mark.parametrize(
    ("fault", "classes"), crossed(["none", "two cases", "sizes", "wild cell", *WARNINGS], [2, 4])
)
def test_the_error_is_that_of_pooled_rows(fault, classes, by_site):
    (x, y, sites), (new_x, new_y, _) = draw(fault, classes, 0), draw(fault, classes, 1)
    shards = {"sites": sites} if by_site else {"numPartitions": 5}
    found = fit_params(x, y, refine=False, **shards)
    pooled = 1 - LinearDiscriminantAnalysis().fit(x, y).score(new_x, new_y)
    assert error(found.model, new_x, new_y) < pooled + 0.02
    summary, alarms = described(found)
    assert summary.notes[: len(alarms)] == alarms
    if fault in WARNINGS and by_site:
        assert WARNINGS[fault] in " ".join(alarms)
    else:
        assert not alarms
    assert any("far outside" in note for note in summary.notes) == (fault == "wild cell")


@given(
    seed=st.integers(0, 1000),
    shards=st.sampled_from([0, 1, 2, 5]),
    n=st.sampled_from([600, 4000, 12_000]),
    feature=st.sampled_from([0, 9]),
    value=st.sampled_from([-999, 99999, 1e12]),
)
def test_one_wild_cell_does_not_spoil_the_calibration(seed, shards, n, feature, value):
    (x, y), (new_x, new_y) = gaussian(n, 10, seed, rho=0), gaussian(5000, 10, seed + 1, rho=0)
    x[5, feature] = value
    model = fit_params(x, y, np.arange(n) % shards if shards else None).model
    pooled = LinearDiscriminantAnalysis().fit(x, y)
    assert error(model, new_x, new_y) < 1 - pooled.score(new_x, new_y) + 0.02
    slope = np.diff(model.coefficients, axis=0)[0, np.isin(model.features, [1, 2])].mean()
    assert slope == pytest.approx(pooled.coef_[0, 1:3].mean(), rel=0.35)


def test_flipped_labels_are_not_taken_for_a_batch_effect():
    (x, y), sites = gaussian(4000, 20), np.arange(4000) % 10
    y = np.where(sites < 2, 1 - y, y)
    weighted, plain = (
        np.diff(fit(x, y, sites, threshold=0.0, weighted=each).model.coefficients, axis=0)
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
        model = fit(
            x, y, sites, penalties, standardize=False, threshold=0.0, weighted=weighted
        ).model
        expected = np.average(betas, axis=0, weights=weights)
        np.testing.assert_allclose(
            model.coefficients[1] - model.coefficients[0], expected, atol=1e-6
        )


@pytest.mark.thorough
def test_alike_shards_seldom_have_oddities():
    rng, alarms = np.random.default_rng(0), []
    kinds = "gaussian", "rare", "skewed"
    for shards, n, d, kind in product([2, 3, 12], [6, 20, 300], [2, 3000], kinds):
        estimates = []
        for _ in range(shards):
            x = rng.exponential(size=(n, d))
            x = {"gaussian": rng.normal(size=(n, d)), "rare": 1.0 * (x > 4), "skewed": x}[kind]
            own = marginals_of(rows := Rows(x, np.zeros(n, int), np.ones(n)))
            estimates.append(LocalEstimate(own, kurtosis=kurtosis(rows, own)))
        alarms.append(bool(oddities(estimates)))
    assert sum(alarms) <= 1


@pytest.mark.parametrize("way", ["paper", "one round"])
def test_the_driver_holds_few_shards_estimates_at_once(way, monkeypatch):
    read, alive, counts = Spool.__getitem__, weakref.WeakValueDictionary(), []

    def counting(spool, index):
        estimate = read(spool, index)
        first = next(iter(estimate.directions.values()))
        alive[id(first)] = first
        counts.append(len(alive))
        return estimate

    monkeypatch.setattr(Spool, "__getitem__", counting)
    summary, _ = described(fit_params(*gaussian(2000, 5, 0)[:2], way=way, numPartitions=20))
    assert 0 < max(counts) < len(summary.shards) / 2


@pytest.mark.parametrize("seed", range(6))
def test_a_feature_that_few_rows_have_at_most_sites_does_not_flatten_the_scores(seed):
    rng, sites = np.random.default_rng(seed), np.arange(600) % 4
    y = rng.integers(0, 2, 600)
    x = rng.normal(size=(600, 8)) + 0.6 * y[:, None]
    # Elsewhere its gaps hold the mean, and its few values lie just beside that, the other way.
    x[sites > 0, 0] = 0.3 - 0.01 * (rng.random(450) < 0.1) * (2 * y[sites > 0] - 1)
    assert log_loss(fit_params(x, y, sites, way="one round").model, x, y) < 0.55


@pytest.mark.parametrize(
    "params",
    [{"method": "naive", "regScale": 3.0}, {"way": "paper"}, {"way": "one round"}, {"tune": True}],
)
def test_a_shards_covariance_is_freed_without_the_garbage_collector(params, monkeypatch):
    alive, counts, init = weakref.WeakValueDictionary(), [], Shard.__init__

    def counting(self, sigma, *rest):
        counts.append(len(alive))
        alive[len(counts)] = sigma
        init(self, sigma, *rest)

    monkeypatch.setattr(Shard, "__init__", counting)
    gc.disable()
    try:
        fit_params(*gaussian(1200, 40), numPartitions=4, **params)
    finally:
        gc.enable()
    assert len(counts) >= 4 and not any(counts)
