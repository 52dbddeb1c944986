"""What the data choose in shards: the paper's unset penalties, and one round or two."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.solve import solve_falling
from pyspark_dslda.core._solvers.warm_start import Dictionary
from pyspark_dslda.sklearn import SparseLDA
from tests import oracles
from tests.core.arrays import Partitioned, error, fit_params
from tests.marks import cases
from tests.oracles import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def factor_rows(n, d=30, seed=0):
    """Three factors drive all the features, and the classes differ in a small direction."""
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(9).normal(size=(3, d))
    y = rng.integers(0, 2, n)
    x = rng.normal(size=(n, 3)) @ loadings + 0.1 * rng.normal(size=(n, d))
    x[:, :4] += 0.1 * y[:, None]
    return x, y


@settings(max_examples=cases(5), deadline=None)
@given(seed=st.integers(0, 1000), copies=st.booleans())
def test_warm_starts_solve_the_plain_program(seed, copies):
    x, y = gaussian(300, 90, seed, rho=0.7)
    x[:, -1] = x[:, 0] if copies else x[:, -1]
    sigma, gap = oracles.pooled_covariance(x, y), oracles.mean_gap(x, y)
    for found in solve_falling(sigma, gap[None], [0.1, 0.05, 0.01], "highs", np.inf):
        beta = found.x.toarray()[0]
        assert np.abs(sigma @ beta - gap).max() < found.lam + 1e-7
        best = np.abs(oracles.plain_lp(sigma, gap, found.lam)).sum()
        assert np.abs(beta).sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_program_that_starts_at_the_lassos_basis_ends_at_the_optimum(unit):
    x, y = gaussian(120, 90, 0, rho=0.7)
    x[:, -2:] = x[:, :2] @ [[1, 1], [0, 1]]  # A copy and a sum, which no basis can hold.
    sigma, mu = oracles.pooled_covariance(x * unit, y), oracles.mean_gap(x * unit, y)
    start = lasso.guess(sigma, mu[None], 0.03 * unit, np.inf)[0]
    best = np.abs(oracles.plain_lp(sigma / unit**2, mu / unit, 0.03)).sum()
    assert np.abs(start).sum() * unit > 1.001 * best
    found = next(solve_falling(sigma, mu[None], [0.03 * unit], "highs", np.inf)).x.toarray()
    assert np.abs(found).sum() * unit == pytest.approx(best, rel=1e-6)
    if unit == 1:
        warm, _ = Dictionary(sigma, mu, 0.03, start).optimum(np.inf)
        assert np.abs(warm).sum() == pytest.approx(best, rel=1e-6)


def test_tall_shards_with_a_sparse_precision_try_no_lower_lambda():
    x, y = gaussian(6000, 70, rho=0.5)
    made = fit_params(x, y, np.arange(6000) % 2, way="paper").round
    sent = {each.lams for each in made.shards.estimates[0].directions.values()}
    rate = np.sqrt(np.log(70) / 3000)
    assert [*sent] == [pytest.approx((rate, 2 * rate))]


def test_on_correlated_columns_lambda_falls_and_lambda_prime_rises_in_one_scan():
    (x, y), (new, truth) = factor_rows(4000), factor_rows(10_000, seed=1)
    found = fit(runner := Partitioned(x, y), Settings(way="paper", numPartitions=4))
    rate, (lam, precision_lam, _) = np.sqrt(np.log(30) / 1000), found.round.average.lams
    assert len(runner.passes) == 1 and lam < rate / 4 and precision_lam == 0.5
    pooled = 1 - LinearDiscriminantAnalysis().fit(x, y).score(new, truth)
    assert error(found.model, new, truth) < pooled + 0.01


def test_what_was_chosen_is_algorithm_1_and_the_summary_says_so():
    x, y = factor_rows(2000, 12)
    summary = SparseLDA(way="paper").fit(x, y, sites := np.arange(2000) % 2).summary_
    assert "held-out rows chose" in repr(summary) and not summary.intervalsHold
    shards = []
    for site, row in summary.shardTable().iterrows():
        own, labels = x[sites == site], y[sites == site]
        scales = np.sqrt(oracles.pooled_covariance(own, labels).diagonal())
        shards.append(
            oracles.debiased(own / scales, labels, row.regParam, row.precisionRegParam) / scales
        )
    np.testing.assert_allclose(
        summary.coefficientTable()["debiased"], np.mean(shards, 0), atol=1e-5
    )


def test_where_the_precision_is_sparse_the_rates_stay():
    x, y = gaussian(20_000, 40, rho=0.5)
    summary = SparseLDA(way="paper").fit(x, y, np.arange(20_000) % 4).summary_
    rate = np.sqrt(np.log(40) / 5000)
    assert (summary.regParam, summary.precisionRegParam) == pytest.approx((rate, 2 * rate))
    assert summary.intervalsHold


def test_large_alike_shards_take_one_round():
    x, y = gaussian(4000)
    found = fit(runner := Partitioned(x, y), Settings(numPartitions=4))
    assert len(runner.passes) == 1 and not found.selection
    summary = SparseLDA(numPartitions=4).fit(x, y).summary_
    assert summary.way == "one round" and "One round was enough" in repr(summary)


@pytest.mark.parametrize("by_site", [False, True])
def test_small_shards_take_the_round_of_refine(by_site):
    x, y = gaussian(300, classes=3)
    sites, shards = (np.arange(300) % 6, {}) if by_site else (None, {"numPartitions": 6})
    found, asked = (SparseLDA(**shards, refine=r).fit(x, y, sites) for r in (None, True))
    np.testing.assert_array_equal(found.coef_, asked.coef_)
    assert found.summary_.way == "path"
    assert "A second round was taken, as the shards are small" in repr(found.summary_)
    for params in ({"refine": False}, {"way": "one round"}, {"way": "paper"}):
        assert SparseLDA(**shards, **params).fit(x, y, sites).summary_.way != "path"


def test_sorted_sites_take_a_second_round():
    x, y = gaussian(4000)
    summary = SparseLDA().fit(x, y, x[:, 9] > 0).summary_
    assert summary.way == "path" and "differ between the shards" in repr(summary)


def test_shards_that_link_no_classes_still_give_a_model():
    x, y = gaussian(24, classes=8)
    with pytest.raises(ValueError, match="do not link"):
        SparseLDA(numPartitions=30, refine=False).fit(x, y)
    assert "too small to link" in repr(SparseLDA(numPartitions=30).fit(x, y).summary_)
    with pytest.raises(ValueError, match="do not link"):
        SparseLDA().fit(x, y, y)


def test_sites_with_skewed_columns_match_logistic_regression_with_no_row_moved():
    (x, y), (new, truth) = gaussian(4000, rho=0), gaussian(20_000, seed=1, rho=0)
    found = fit_params(np.exp(x), y, np.arange(4000) % 4)
    assert found.logistic and found.selection.sample is None
    peer = 1 - LogisticRegression().fit(np.exp(x), y).score(np.exp(new), truth)
    assert error(found.model, np.exp(new), truth) < peer + 0.005
