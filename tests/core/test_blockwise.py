"""The route of wide shards, which never forms Σ, on data small enough for a plain LP."""

from importlib.util import find_spec
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty, ShardOptions
from pyspark_dslda.core._moments import moments as accumulation
from pyspark_dslda.core._solvers import blockwise
from pyspark_dslda.core._solvers.blockwise import TooDense, repays_compiling, solve_blockwise
from pyspark_dslda.core._solvers.factored import Factored
from tests.core.arrays import DEFAULT, directions, moments_of
from tests.core.test_solvers import both_solvers, needs_numba
from tests.oracles import debiased, gaussian, plain_lp, pooled_covariance

KINDS = ["plain", "singular", "duplicated", "near copies", "binary", "constant", "dummies"]


def factored(kind, seed, d=16, rho=0.7):
    """A `Factored`, and the matrix that it stands for."""
    rng = np.random.default_rng(seed)
    x, _ = gaussian(8 if kind == "singular" else 3 * d, d, seed, rho=rho)
    if kind == "duplicated":
        x[:, 1], x[:, 5] = x[:, 0], -x[:, 4]
    if kind == "near copies":
        x[:, 1] = x[:, 0] + 0.01 * x[:, 1]
    if kind == "binary":
        x = (x[:12] > 0) * 1.0
    if kind == "constant":
        x[:, 2] = 0
    if kind == "dummies":
        x[:, :4] = np.eye(4)[rng.integers(0, 4, len(x))]
    columns = ((x - x.mean(axis=0)) * np.logspace(-40, 40, d)).T
    norms = np.linalg.norm(columns, axis=1)
    factors = 1 / np.where(norms > 0, norms, 1)
    unit = columns * factors[:, None]
    slabs = [slab.copy() for slab in np.array_split(columns, 3, axis=1)]
    return Factored(slabs, factors), unit @ unit.T


@pytest.fixture
def never_too_dense(monkeypatch):
    monkeypatch.setattr(blockwise, "_ALLOWANCE", 1e4)


@pytest.fixture(scope="module", autouse=True)
def all_data_is_wide():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(accumulation, "WIDE", 1)
        patch.setattr(accumulation, "_NARROW", 0)
        yield


@both_solvers
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), lam=st.sampled_from([0.0, 0.03, 0.11, 0.3, 1.0]))
def test_agrees_with_a_plain_lp(solver, kind, seed, lam):
    implicit, sigma = factored(kind, seed)
    rng = np.random.default_rng(seed)
    targets = np.vstack([np.eye(16)[:6], rng.integers(-1, 2, 16), sigma @ rng.normal(size=16)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blockwise, "_ALLOWANCE", 1e4)
        result = solve_blockwise(implicit, sparse.csr_matrix(targets), [lam], solver)[lam]
    expected = [plain_lp(sigma, b, lam) for b in targets]
    assert result.infeasible.tolist() == [x is None for x in expected]
    assert (result.solved == ~result.infeasible).all()
    found = result.x.toarray()
    norms = [0 if x is None else np.abs(x).sum() for x in expected]
    np.testing.assert_allclose(np.abs(found).sum(axis=1), norms, rtol=1e-6, atol=1e-9)
    excess = np.abs(found @ sigma - targets).max(axis=1) - lam
    assert (excess <= 1e-8 * (1 + np.array(norms)))[result.solved].all()
    np.testing.assert_allclose(result.quadratic, np.diag(found @ sigma @ found.T), 1e-7, 1e-9)


@pytest.mark.parametrize("threads", [1, 3])
def test_answers_have_double_precision(threads, never_too_dense):
    implicit, sigma = factored("plain", 1, d=40)
    results = solve_blockwise(
        implicit, sparse.identity(40, format="csr"), [0.1, 0.3], "highs", threads
    )
    for lam, result in results.items():
        expected = np.array([plain_lp(sigma, e, lam) for e in np.eye(40)])
        np.testing.assert_allclose(result.x.toarray(), expected, rtol=0, atol=1e-11)


@given(seed=st.integers(0, 1000), size=st.sampled_from([1e-6, 1, 1e6]))
def test_single_precision_hides_no_violation(seed, size):
    implicit, sigma = factored("plain", seed)
    x = size * np.random.default_rng(seed).normal(size=(1, 16))
    nothing = sparse.csr_matrix((1, 16))
    for feature, value in enumerate(np.abs(x @ sigma)[0]):
        suspects = implicit.rough.suspects(
            sparse.csr_matrix(x), nothing, value * (1 - 1e-13), nothing, 16
        )
        assert feature in suspects.indices
    assert not implicit.rough.suspects(
        sparse.csr_matrix(x), nothing, 1.01 * np.abs(x).sum(), nothing, 16
    ).nnz


def test_the_worst_suspects_come_first_however_many_there_are():
    implicit, sigma = factored("plain", 2, d=100, rho=0.99)
    each, nothing = sparse.identity(100, format="csr"), sparse.csr_matrix((100, 100))
    for limit, most in ((0.1, 2), (0.1, 20)):
        found = implicit.rough.suspects(each, nothing, limit, each, most).toarray() != 0
        expected = np.argsort(-np.abs(sigma))[:, 1 : most + 1]
        assert found.sum() == 100 * most
        assert np.take_along_axis(found, expected, axis=1).all()


def test_dense_solutions_are_left_to_the_whole_matrix():
    implicit, sigma = factored("plain", 3)
    with pytest.raises(TooDense):
        solve_blockwise(implicit, sparse.identity(16, format="csr"), [0.01], "highs")
    np.testing.assert_allclose(implicit.into_matrix(), sigma, atol=1e-14)


@pytest.mark.parametrize("allowance", [0, 1e4])
def test_a_shard_gives_the_papers_estimate_on_either_route(allowance, monkeypatch):
    monkeypatch.setattr(blockwise, "_ALLOWANCE", allowance)
    x, y = gaussian(30, 30)
    assert isinstance(moments_of(x, y).into_standardized(), Factored)
    setting = Penalties(Penalty(0.3, absolute=True), Penalty(0.4, absolute=True))
    rows = directions(x, y, [setting], ShardOptions())[setting].coefficients
    scales = np.sqrt(pooled_covariance(x, y).diagonal())
    np.testing.assert_allclose(
        rows[1] - rows[0], debiased(x / scales, y, 0.3, 0.4) / scales, 0, 1e-9
    )


def test_raised_penalties_and_ridges_are_those_of_the_whole_matrix(monkeypatch, never_too_dense):
    x, y = gaussian(300, 300, classes=3)
    x[:, 50], x[:, 60:64] = 7, np.eye(4)[np.arange(300) % 4]
    setting = Penalties(Penalty(0.3, may_rise=True), DEFAULT.clime)
    found = []
    for wide in (1, 1000):
        monkeypatch.setattr(accumulation, "WIDE", wide)
        found.append(directions(x, y, [setting], ShardOptions())[setting])
    screened, whole = found
    assert whole.raised
    assert (screened.lams, screened.relaxed) == (whole.lams, whole.relaxed)
    np.testing.assert_allclose(screened.coefficients, whole.coefficients, atol=1e-9)
    np.testing.assert_allclose(screened.precisions, whole.precisions, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_whether_a_solution_is_too_dense_depends_on_no_route(seed, monkeypatch, never_too_dense):
    x, _ = gaussian(10, 300, seed)
    setting, found = Penalties(Penalty(1.0), None), []
    for wide, solver in product((1, 1000), ["highs", "path"] if find_spec("numba") else ["highs"]):
        monkeypatch.setattr(accumulation, "WIDE", wide)
        direction = directions(x, np.arange(10) % 2, [setting], ShardOptions(True, solver))[setting]
        assert direction.relaxed == 1
        found.append(direction.coefficients)
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], atol=1e-6)


@needs_numba
def test_auto_compiles_only_if_the_lasso_leaves_much_to_do(never_too_dense):
    implicit, _ = factored("plain", 4, d=60, rho=0.9)
    each = sparse.identity(60, format="csr")
    assert not repays_compiling(implicit, each, 0.9, np.inf, repeats=1000)
    assert repays_compiling(implicit, each, 0.1, np.inf, repeats=1000)
