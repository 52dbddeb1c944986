"""Which rows are screened, and how scans are shared."""

import numpy as np
import pytest
from scipy import sparse

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.core._fitting import memory, tuning
from pyspark_dslda.core._fitting.gaps import GapSums
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.plan import is_worth_screening
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.together import together
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.sklearn import SparseLDA
from pyspark_dslda.spark._recipes import recipe_of
from pyspark_dslda.spark._training import outcome_of
from tests.oracles import gaussian


class Counting:
    """A runner that is not known to be in memory."""

    def __init__(self, x, y):
        self._runner, self.width, self.classes, self.scans = ArrayRunner(x, y), None, 0, 0

    def run(self, job, columns=None):
        self.scans += 1
        return self._runner.run(job, columns)


def counted(estimator, x, y):
    runner = Counting(x, y)
    return outcome_of(runner, estimator, recipe_of(estimator)), runner.scans


def words(n=300, d=6000, classes=2):
    rng, y = np.random.default_rng(0), np.arange(n) % classes
    x = rng.random((n, d)) < 0.01
    x[:, :classes] |= (y[:, None] == np.arange(classes)) & (rng.random((n, classes)) < 0.7)
    return sparse.csr_matrix(x, dtype=float), y


@pytest.mark.parametrize(
    ("rows", "d", "stored", "expected"),
    [
        (100, 4000, 4000, False),
        (10**7, 1500, 1500, False),
        (20_000, 4000, 4000, True),
        (300_000, 4200, 9, True),
        (100, 7000, 7000, True),
    ],
)
def test_the_plan_follows_the_rows_the_width_and_the_non_zeros(rows, d, stored, expected):
    marginals = Marginals(np.array([rows]), np.ones(1), np.ones(1), np.zeros((1, d)), np.ones(d))
    assert is_worth_screening(GapSums(marginals, None, rows * stored, 4), Sharding(0)) == expected


@pytest.mark.parametrize("classes", [2, 3])
def test_a_fit_that_chose_to_screen_has_a_row_for_every_feature(classes):
    x, y = words(classes=classes)
    lda, narrow = SparseLDA().fit(x, y), SparseLDA().fit(x[:, :50], y)
    table = lda.summary_.coefficientTable()
    assert lda.summary_.screening and "screenSize=0 gives error bars" in str(lda.summary_.notes)
    assert list(table) == list(narrow.summary_.coefficientTable())
    assert table["feature"].tolist() == lda.model_.featureNames * len(lda.coef_)
    np.testing.assert_array_equal(table["coefficient"], lda.coef_.ravel())


@pytest.mark.parametrize("params", [{"screenSize": 0}, {"regScale": 3, "precisionRegParam": 1}])
def test_penalties_and_a_size_of_0_keep_all_the_features(params):
    summary = SparseLDA(solver="highs", **params).fit(*words(60, 5001)).summary_
    assert not summary.screening and summary.coefficientTable()["debiased"].notna().all()


@pytest.mark.parametrize("factor", [1, 256, -0.5, 0.1])  # as bytes, floats twice, and doubles
def test_small_wide_rows_are_read_once_and_give_the_same_model(factor, monkeypatch):
    x, y = words()
    held, scans = counted(DistributedSparseLDA(), factor * x, y)
    monkeypatch.setattr(memory, "_HELD_BYTES", 1000)
    read, more = counted(DistributedSparseLDA(), factor * x, y)
    assert (scans, more) == (1, read.screening.scans + 1)
    np.testing.assert_equal(vars(held.rule), vars(read.rule))


@pytest.mark.parametrize("params", [{"refine": False}, {"featureTransform": "auto"}])
def test_folds_and_transforms_share_scans_and_change_nothing(params, monkeypatch):
    lda, rows = DistributedSparseLDACV(screenSize=10, solver="highs", **params), gaussian(500, 40)
    shared, scans = counted(lda, *rows)
    monkeypatch.setattr(tuning, "together", lambda runner, fits: [fit(runner) for fit in fits])
    alone, more = counted(lda, *rows)
    assert shared.tuning == alone.tuning and scans < more
    assert scans <= 2 * shared.screening.scans + 4


@pytest.mark.parametrize("failing", ["fit", "scan"])
def test_a_failure_ends_all_the_fits_that_share_a_scan(failing):
    runner, lda = Counting(*gaussian(100)), DistributedSparseLDA()
    fits = [lambda each: outcome_of(each, lda, recipe_of(lda))] * 2
    if failing == "scan":
        runner.run = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        together(runner, fits + [lambda _: 1 / 0] * (failing == "fit"))


def test_many_rows_sum_fewer_candidates_and_still_find_a_joint_feature():
    x, y = words(n=40_000, d=1500)
    noise = np.random.default_rng(1).normal(size=(len(y), 1))
    x = sparse.hstack([x, noise, 3 * noise + y[:, None] + 0.2 * noise[::-1]], "csr")
    outcome, _ = counted(DistributedSparseLDA(), x, y)
    assert outcome.screening and len(outcome.view.features) < 700
    assert {1500, 1501} <= set(outcome.columns[outcome.rule.features])
