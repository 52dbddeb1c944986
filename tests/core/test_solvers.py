import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda.core import clime, dantzig_selector
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers import solve as dispatch
from pyspark_dslda.core._solvers.certificate import Claims, certify
from pyspark_dslda.core._solvers.highs import solve_whole, solve_working_sets
from tests.marks import cases
from tests.oracles import gaussian, plain_lp

needs_numba = pytest.mark.skipif(not find_spec("numba"), reason="Numba is not installed")
both_solvers = pytest.mark.parametrize("solver", ["highs", pytest.param("path", marks=needs_numba)])
KINDS = ["plain", "singular", "duplicated", "tied", "binary", "constant", "dummies", "scaled"]


def matrix_of(kind, seed, d=10):
    rng = np.random.default_rng(seed)
    x, _ = gaussian(6 if kind == "singular" else 40, d, seed)
    if kind == "tied":
        return 0.5 * np.eye(d) + 0.5
    if kind == "duplicated":
        x[:, 1], x[:, 5] = x[:, 0], -x[:, 4]
    if kind == "binary":
        x = (x[:8] > 0) * 1.0
    if kind == "constant":
        x[:, 2] = 0
    if kind == "dummies":
        x[:, :4] = np.eye(4)[rng.integers(0, 4, len(x))]
    if kind == "scaled":
        x *= np.logspace(-2, 2, d)
    return np.cov(x.T, bias=True)


@both_solvers
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), lam=st.sampled_from([0.0, 0.03, 0.11, 0.3, 0.5, 1.0]))
def test_agrees_with_a_plain_lp(solver, kind, seed, lam):
    sigma = matrix_of(kind, seed)
    rng = np.random.default_rng(seed)
    for b in (np.eye(10)[seed % 10], rng.integers(-1, 2, 10) * 1.0, sigma @ rng.normal(size=10)):
        expected = plain_lp(sigma, b, lam)
        if expected is None:
            with pytest.raises(ValueError, match="infeasible"):
                dantzig_selector(sigma, b, lam, solver)
            continue
        found = dantzig_selector(sigma, b, lam, solver)
        assert np.abs(sigma @ found - b).max() <= lam + 1e-7 * max(1, np.abs(b).max())
        assert np.abs(found).sum() == pytest.approx(np.abs(expected).sum(), rel=1e-6, abs=1e-7)


@both_solvers
@pytest.mark.parametrize("threads", [1, 3])
def test_a_grid_of_clime_columns_is_the_plain_lps(solver, threads):
    sigma = matrix_of("plain", 1, d=20)
    for lam in (0.05, 0.3):
        result = dispatch.solve(sigma, sparse.identity(20, format="csr"), lam, solver, threads)
        expected = np.array([plain_lp(sigma, e, lam) for e in np.eye(20)])
        np.testing.assert_allclose(result.x.toarray(), expected, atol=1e-7)
        np.testing.assert_allclose(result.quadratic, np.diag(expected @ sigma @ expected.T), 1e-6)
    theta = clime(sigma, 0.3, solver)
    assert sparse.issparse(theta)
    np.testing.assert_allclose(theta.toarray(), result.x.toarray().T, atol=1e-9)


@given(seed=st.integers(0, 1000), lam=st.sampled_from([0.15, 0.25, 1.5]))
def test_columns_of_one_entry_are_the_plain_lps(seed, lam):
    x = np.random.default_rng(seed).normal(size=(200, 8)) * np.linspace(1, 1.3, 8)
    x[:, 2] += x[:, 5]
    sigma, identity = np.cov(x.T), sparse.identity(8, format="csr")
    result = dispatch.solve(sigma, identity, lam, "highs")
    expected = np.array([plain_lp(sigma, e, lam) for e in np.eye(8)])
    np.testing.assert_allclose(result.x.toarray(), expected, atol=1e-7)
    np.testing.assert_allclose(result.quadratic, np.diag(expected @ sigma @ expected.T), atol=1e-7)


@both_solvers
@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_agrees_with_a_plain_lp_past_infeasible_values(solver, kind):
    sigma = matrix_of(kind, 7)
    for lam in (0.6, 0.3, 0.2, 0.1):
        result = dispatch.solve(sigma, sparse.identity(10, format="csr"), lam, solver)
        expected = [plain_lp(sigma, e, lam) for e in np.eye(10)]
        assert result.infeasible.tolist() == [x is None for x in expected]
        norms = [0 if x is None else np.abs(x).sum() for x in expected]
        np.testing.assert_allclose(np.abs(result.x.toarray()).sum(axis=1), norms, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=cases(6))
@given(
    seed=st.integers(0, 10**6),
    lam=st.sampled_from([0.0, 0.03, 0.11, 0.3]),
    unit=st.sampled_from([1, 1e-12, 1e12]),
)
def test_only_optimal_guesses_are_kept_from_highs(kind, seed, lam, unit):
    sigma = matrix_of(kind, seed)
    targets = np.vstack([np.eye(10), sigma @ np.random.default_rng(seed).normal(size=10)])
    guesses, settled = lasso.settle(sigma * unit, targets, lam, np.inf)
    for x, b in zip(guesses.primal[settled] * unit, targets[settled], strict=True):
        assert np.abs(x).sum() == pytest.approx(np.abs(plain_lp(sigma, b, lam)).sum(), rel=1e-6)
        assert np.abs(sigma @ x - b).max() <= lam + 1e-7 * max(1, np.abs(b).max())


def test_highs_answers_the_columns_that_the_lasso_misses():
    sigma = matrix_of("plain", 8, d=50)
    _, settled = lasso.settle(sigma, np.eye(50), 0.3, np.inf)
    assert 0 < settled.sum() < 50
    expected = np.column_stack([plain_lp(sigma, e, 0.3) for e in np.eye(50)])
    np.testing.assert_allclose(clime(sigma, 0.3, "highs").toarray(), expected, atol=1e-9)


@both_solvers
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(solver, unit):
    sigma = matrix_of("plain", 2)
    scaled = clime(sigma * unit, 0.1, solver).toarray() * unit
    np.testing.assert_allclose(scaled, clime(sigma, 0.1, solver).toarray(), atol=1e-8)


@both_solvers
@given(seed=st.integers(0, 1000))
def test_scales_twelve_orders_apart_give_the_inverse_at_zero(solver, seed):
    scales = np.outer(*[np.logspace(-6, 6, 10)] * 2)
    sigma = matrix_of("plain", seed)
    found = clime(sigma * scales, 0.0, solver).toarray() * scales
    np.testing.assert_allclose(found, np.linalg.inv(sigma), atol=1e-6)


@needs_numba
@pytest.mark.parametrize("kind", KINDS)
def test_the_path_solver_proves_its_own_answers(kind):
    sigma, targets = matrix_of(kind, 3), np.eye(10)
    for lam in (0.4, 0.1):
        assert certify(sigma, targets, lam, dispatch.solve_path(sigma, targets, lam)).all()


def test_the_certificate_rejects_each_kind_of_wrong_answer():
    sigma, targets = matrix_of("plain", 4), np.eye(10)
    good = solve_working_sets(sigma, targets, 0.1)
    assert certify(sigma, targets, 0.1, good).all()
    for wrong in (
        Claims(good.primal * 0.999, good.dual * 0.999, good.infeasible, good.too_dense),
        Claims(good.primal, good.dual * 1.001, good.infeasible, good.too_dense),
        Claims(np.linalg.inv(sigma), good.dual, good.infeasible, good.too_dense),
        Claims(good.primal, good.dual, ~good.infeasible, good.too_dense),
        Claims(good.primal * np.nan, good.dual, good.infeasible, good.too_dense),
    ):
        assert not certify(sigma, targets, 0.1, wrong).any()


def test_a_huge_null_vector_does_not_widen_the_certificates_tolerance():
    sigma, target, null = np.ones((2, 2)), np.ones((1, 2)), np.array([[1e15, -1e15]])
    wasteful = Claims(np.array([[3.0, -2.0]]), null, *np.zeros((2, 1), bool))
    assert not certify(sigma, target, 0.0, wasteful)[0]


@needs_numba
def test_a_wrong_path_answer_goes_to_highs(monkeypatch):
    monkeypatch.setattr(dispatch, "solve_path", lambda _, b, *rest: Claims.zeros(b.shape))
    sigma, b = matrix_of("plain", 5), np.linspace(-1, 1, 10)
    found = dantzig_selector(sigma, b, 0.1, "path")
    np.testing.assert_allclose(found, plain_lp(sigma, b, 0.1), atol=1e-8)


@needs_numba
def test_auto_compiles_only_for_work_that_repays_it():
    sigma, targets = matrix_of("plain", 6), sparse.identity(10, format="csr")
    assert dispatch.choose_solver("auto", sigma, targets, 0.2) == "highs"
    assert dispatch.choose_solver("auto", sigma, targets, 0.2, repeats=1000) == "path"


@needs_numba
def test_auto_does_not_compile_for_what_the_lasso_settles():
    sigma, targets = matrix_of("plain", 6, d=100), sparse.identity(100, format="csr")
    assert dispatch.choose_solver("auto", sigma, targets, 0.8, repeats=100) == "highs"
    assert dispatch.choose_solver("auto", sigma, targets, 0.2, repeats=100) == "path"


def test_without_numba_auto_is_highs_and_path_is_refused(monkeypatch):
    monkeypatch.setattr(dispatch, "find_spec", lambda name: None)
    assert dispatch.choose_solver("auto", np.eye(2), sparse.identity(2), 0.2, 1e6) == "highs"
    with pytest.raises(ImportError, match="fast"):
        clime(np.eye(2), 0.1, "path")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)), [1, 1], 0.1), "square"),
        (([[1, 0.5], [0, 1]], [1, 1], 0.1), "symmetric"),
        (([[np.nan]], [1], 0.1), "NaN"),
        ((np.eye(2), [1], 0.1), "2 finite"),
        ((np.eye(2), [1, 1], -1), "lam must"),
        ((np.eye(2), [1, 1], 0.1, "simplex"), "solver must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dantzig_selector(*arguments)


def test_the_core_never_imports_spark():
    code = "import sys, pyspark_dslda.core; print('pyspark' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_auto_does_without_a_numba_that_does_not_load(monkeypatch, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    monkeypatch.setattr(dispatch, "numba_works", dispatch.numba_works.__wrapped__)
    targets = sparse.identity(50, format="csr")
    assert dispatch.choose_solver("auto", np.eye(50), targets, 0.1, repeats=1e6) == "highs"


@given(seed=st.integers(0, 1000))
def test_a_definite_matrix_is_never_called_infeasible(seed):
    rng = np.random.default_rng(seed)
    x = gaussian(50, 5, seed)[0]
    x[:, 0] = x[:, 1] + 1e-3 * x[:, 0]
    x *= 10.0 ** rng.uniform(-12, 12, 5)
    b = rng.normal(size=5) * x.std(axis=0)
    for rescale in (True, False):
        assert not solve_whole(np.cov(x.T), b, np.abs(b).min(), rescale).infeasible[0]
