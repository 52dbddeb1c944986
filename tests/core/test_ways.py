"""Which way the options pick, and what each way promises."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.core._scans import memory
from pyspark_dslda.sklearn import SparseLDA
from tests.core.arrays import Partitioned
from tests.marks import cases, thorough
from tests.oracles import debiased, gaussian


def words(n=300, d=6000, classes=2):
    rng, y = np.random.default_rng(0), np.arange(n) % classes
    x = sparse.random(n, d, 0.01, "lil", random_state=rng, data_rvs=np.ones)
    x[:, :classes] = (y[:, None] == np.arange(classes)) & (rng.random((n, classes)) < 0.7)
    return x.tocsr(), y


@pytest.mark.parametrize(
    ("params", "way"),
    [
        ({}, "path"),
        ({"tune": True}, "path"),
        ({"numPartitions": 2, "refine": False}, "one round"),
        ({"numPartitions": 2, "refine": True}, "path"),
        ({"numPartitions": 2, "numTopFeatures": 3}, "path"),
        ({"refine": False}, "one round"),
        ({"regScale": 1}, "one round"),
        ({"fdr": 0.1}, "one round"),
        ({"regScale": 1, "precisionRegParam": 0.2}, "paper"),
        ({"method": "naive"}, "paper"),
        ({"way": "paper"}, "paper"),
        ({"way": "one round", "tune": True}, "one round"),
    ],
)
def test_the_options_alone_pick_the_way(params, way):
    assert SparseLDA(solver="highs", **params).fit(*gaussian(200)).summary_.way == way


@pytest.mark.parametrize(
    "params",
    [
        {"way": "paper", "numTopFeatures": 3},
        {"way": "one round", "refine": True},
        {"way": "path", "refine": False},
        {"way": "path", "regScale": 1},
        {"way": "path", "method": "naive"},
    ],
)
def test_a_named_way_refuses_what_it_cannot_honour(params):
    with pytest.raises(ValueError, match="Unset") as refusal:
        SparseLDA(**params).fit(*gaussian(200))
    assert all(name in str(refusal.value) for name in params)


def test_the_papers_way_is_algorithm_1_at_the_papers_rate():
    (x, y), m, d = gaussian(900, d=10), 3, 10
    sites = np.arange(len(y)) % m
    lda = SparseLDA(way="paper", standardization=False).fit(x, y, sites)
    summary, rate = lda.summary_, np.sqrt(np.log(d) / 300)
    assert (summary.regParam, summary.precisionRegParam) == pytest.approx((rate, 2 * rate))
    assert (summary.numShards, summary.solver, summary.numPrograms) == (m, "highs", m * (d + 1))
    assert f"solved {m * (d + 1)} linear programs with SciPy's HiGHS" in repr(summary)

    shards = [debiased(x[sites == k], y[sites == k], rate, 2 * rate) for k in range(m)]
    average = np.mean(shards, axis=0)
    np.testing.assert_allclose(summary.coefficientTable()["debiased"], average, atol=1e-6)
    expected = average * (np.abs(average) > summary.hardThreshold)
    slope = lda.coef_[0] @ expected / (expected @ expected)  # that of the calibration
    np.testing.assert_allclose(lda.coef_[0], slope * expected, atol=1e-6)


@pytest.mark.parametrize("tune", [False, thorough(True)])
def test_the_papers_probabilities_are_calibrated(tune):
    (x, y), (new, truth) = gaussian(1200, 30, rho=0.9), gaussian(20_000, 30, seed=1, rho=0.9)
    lda = SparseLDA(way="paper", numPartitions=3, tune=tune).fit(x, y)
    assert lda.predict_proba(new).max(axis=1).mean() == pytest.approx(
        lda.score(new, truth), abs=0.03
    )
    if tune:
        assert {"regScale", "precisionRegScale", "hardThreshold"} <= set(lda.summary_.chosenParams)


@settings(max_examples=cases(10))
@given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([150, 9000]),
    flags=st.booleans(),
    tune=st.booleans(),
    count=st.integers(2, 9),
)
def test_the_path_reads_once_and_ignores_the_layout(seed, n, flags, tune, count):
    x, y = gaussian(n, 8, seed)
    x = (x > 0.5).astype(float) if flags else x
    order = np.argsort(y) if seed % 2 else np.random.default_rng(seed).permutation(n)
    runners = Partitioned(x, y), Partitioned(x, y, np.array_split(order, count))
    whole, dealt = (fit(runner, Settings(tune=tune, logisticRefit=False)) for runner in runners)
    assert whole.round is None and len(runners[1].passes) in (1, 1 + (tune and n == 150))
    np.testing.assert_array_equal(dealt.selected, whole.selected)
    np.testing.assert_allclose(dealt.model.coefficients, whole.model.coefficients, atol=1e-9)
    np.testing.assert_allclose(dealt.model.intercepts, whole.model.intercepts, atol=1e-9)


class Remote:
    """A runner that is not known to be in memory."""

    def __init__(self, x, y):
        self._runner, self.width, self.classes = Partitioned(x, y), None, 0
        self.run, self.passes = self._runner.run, self._runner.passes


@pytest.mark.parametrize("factor", [1, 256, -0.5, 0.1])  # as bytes, floats twice, and doubles
def test_small_wide_rows_are_read_once_and_give_the_same_model(factor, monkeypatch):
    x, y = words()
    held = fit(once := Remote(factor * x, y), Settings())
    monkeypatch.setattr(memory, "_HELD_BYTES", 1000)
    read = fit(again := Remote(factor * x, y), Settings())
    assert (len(once.passes), len(again.passes)) == (1, read.screening.scans + 1)
    np.testing.assert_equal(vars(held.model), vars(read.model))


def test_nested_cross_validation_takes_no_scan():
    fit(runner := Remote(*gaussian(100)), Settings(tune=True))
    assert len(runner.passes) == 1


@pytest.mark.parametrize("classes", [2, 3])
def test_a_fit_that_chose_to_screen_has_a_row_for_every_feature(classes):
    x, y = words(classes=classes)
    lda, narrow = SparseLDA().fit(x, y), SparseLDA().fit(x[:, :50], y)
    table = lda.summary_.coefficientTable()
    assert lda.summary_.screening and list(table) == list(narrow.summary_.coefficientTable())
    assert table["feature"].tolist() == lda.model_.featureNames * len(lda.coef_)
    np.testing.assert_array_equal(table["coefficient"], lda.coef_.ravel())


@pytest.mark.parametrize("params", [{"screenSize": 0}, {"regScale": 3, "precisionRegParam": 1}])
def test_penalties_and_a_size_of_0_keep_all_the_features(params):
    summary = SparseLDA(solver="highs", **params).fit(*words(60, 3001)).summary_
    assert not summary.screening and summary.coefficientTable()["debiased"].notna().all()


def test_many_rows_sum_fewer_candidates_and_still_find_a_joint_feature():
    x, y = words(n=40_000, d=1500)
    noise = np.random.default_rng(1).normal(size=(len(y), 1))
    x = sparse.hstack([x, noise, 3 * noise + y[:, None] + 0.2 * noise[::-1]], "csr")
    fitted = fit(Partitioned(x, y), Settings())
    assert fitted.screening and len(fitted.view.features) < 700
    assert {1500, 1501} <= set(fitted.selected)


def test_a_fit_and_its_summary_import_no_spark():
    program = (
        "import sys; from pyspark_dslda.sklearn import SparseLDA; "
        "import pyspark_dslda._summary.evaluation; "
        "repr(SparseLDA().fit([[0], [1], [3], [5]], [0, 0, 1, 1]).summary_); "
        "sys.exit('pyspark' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
