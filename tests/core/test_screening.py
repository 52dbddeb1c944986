from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import ndtr

from pyspark_dslda.core._moments import moments as accumulation
from pyspark_dslda.core._moments import products
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.datasets import simulation_truth
from tests.core.arrays import fit_params, log_loss
from tests.marks import thorough
from tests.oracles import gaussian, pooled_covariance


def screened(x, y, sites=None, weights=None, size=None, **choices):
    fitted = fit_params(x, y, sites, weights, screenSize=size, **choices)
    return fitted, fitted.model


def paper_rows(n, d):
    rng, y = np.random.default_rng(0), np.arange(n) % 2
    x = rng.standard_normal((d, n))
    for j in range(1, d):
        x[j] = 0.8 * x[j - 1] + 0.6 * x[j]
    x[:10] += y
    return np.ascontiguousarray(x.T), y


@pytest.mark.parametrize(("d", "size"), [(16_000, None), (500, 20)])
def test_a_feature_that_matters_only_jointly_is_found(d, size):
    fitted, model = screened(*paper_rows(1500, d), size=size)
    features, beta = fitted.selected, np.diff(model.coefficients, axis=0)[0]
    assert 10 in features and fitted.screening.clean and len(features) <= (size or 200)
    spread = np.sqrt(beta @ 0.8 ** np.abs(features - features[:, None]) @ beta)
    assert ndtr(-beta[features < 10].sum() / spread / 2) < simulation_truth(20).bayes_error + 0.015


@pytest.mark.parametrize("params", [{"refine": False}, {"way": "paper", "hardThreshold": 0.5}])
def test_a_few_wide_rows_give_the_model_of_their_whole_covariance(params, monkeypatch):
    x, y = gaussian(120, 400, rho=0.9)
    models = []
    for wide in (1, 10**6):
        monkeypatch.setattr(accumulation, "WIDE", wide)
        models.append(fit_params(x, y, **params).model)
    assert models[0].features.tolist() == models[1].features.tolist() != []
    np.testing.assert_allclose(models[0].coefficients, models[1].coefficients, atol=1e-8)


@pytest.mark.parametrize("factor", [1e-180, 1e180])
def test_scaling_all_weights_changes_nothing(factor):
    (x, y), weights = gaussian(400, classes=3), 1.0 + np.arange(400) % 3
    one, other = (screened(x, y, np.arange(400) % 2, w)[1] for w in (weights, factor * weights))
    np.testing.assert_allclose(one.coefficients, other.coefficients, atol=1e-8)
    np.testing.assert_allclose(one.intercepts, other.intercepts, atol=1e-8)


def test_sparse_rows_give_the_model_of_their_dense_copy():
    x, y = gaussian(900, 400, classes=3)
    x, weights = x * (x > 1.2), 1.0 + np.arange(900) % 3
    (one, model), (other, same) = (
        screened(form(x), y, np.arange(900) % 2, weights, 40, featureTransform="normal")
        for form in (np.asarray, sparse.csr_matrix)
    )
    assert set(range(6)) <= set(one.columns) == set(other.columns)
    np.testing.assert_allclose(model.coefficients, same.coefficients, atol=1e-8)


def test_the_median_screens_without_its_bad_site():
    (x, y), sites = paper_rows(3000, 300), np.arange(3000) % 5
    x[sites == 0] *= 1000
    fitted, _ = screened(x, y, sites, size=30, aggregation="median")
    assert {9, 10} <= set(fitted.selected)


@pytest.mark.parametrize("params", [thorough({}), {"refine": False}])
def test_screening_does_not_make_noise_look_like_signal(params):
    (x, new), y = np.random.default_rng(0).normal(size=(2, 100, 20_000)), np.arange(100) % 2
    fitted = fit_params(x, y, tune=True, **params)
    assert fitted.tuning.error == pytest.approx(0.5, abs=0.13)
    if not params:
        assert log_loss(fitted.model, new[:, fitted.columns], y) < 0.75


@given(
    seed=st.integers(0, 1000), offset=st.sampled_from([0, 1e8]), bar=st.sampled_from([0, np.inf])
)
def test_the_sparse_product_gives_the_pooled_covariance(seed, offset, bar):
    x, y = gaussian(150, 200, seed, classes=3)
    x, weights = x * (x > 2.2), np.random.default_rng(seed).integers(1, 4, 150)
    x[:, 7], x[:, 8] = 0.1 + offset, np.arange(150) % 4 + 1.0 + offset
    moments = Moments(200)
    for at in np.split(np.arange(150), 3):
        rows = Rows(sparse.csr_matrix(x[at]), y[at], weights[at] * 1.0)
        assert products.is_sparse_product_quicker(rows.x)
        with patch.object(products, "_WORTH_COMPILING", bar):
            moments.add(rows)
    assert not moments.marginals.varies[7]
    x[:, 7:9] -= offset
    expected = pooled_covariance(np.repeat(x, weights, axis=0), np.repeat(y, weights))
    np.testing.assert_allclose(moments.marginals.variances, expected.diagonal(), atol=1e-7)
    np.testing.assert_allclose(moments.into_covariance(np.ones(200)), expected, atol=1e-7)


def test_what_the_check_finds_reaches_the_path():
    rng, y = np.random.default_rng(0), np.arange(3000) % 2
    x = sparse.random(3000, 6000, 0.002, "lil", random_state=0)
    strong, noise = rng.normal(size=(3000, 30)) + 0.4 * y[:, None], rng.normal(size=3000)
    x[:, :30], x[:, 30], x[:, 31] = (
        strong,
        np.c_[noise + 0.4 * y],
        np.c_[noise + 0.1 * rng.normal(size=3000)],
    )
    fitted = fit_params(x.tocsr(), y)
    assert {30, 31} <= set(fitted.selected)


def test_many_faint_words_all_count_where_the_rows_bear_them():
    rng = np.random.default_rng(0)
    y, tilt = rng.integers(0, 2, 16_000), np.resize([0.012, -0.012], 2500)
    blocks = (rng.random((1000, 2500)) < 0.05 + np.outer(k - 0.5, tilt) for k in y.reshape(16, -1))
    x = sparse.vstack([*map(sparse.csr_matrix, blocks)], "csr", float)
    assert fit_params(x, y, logisticRefit=False).selection.leaders == 1600
    assert fit_params(x[:5000], y[:5000], logisticRefit=False).selection.leaders <= 1000
