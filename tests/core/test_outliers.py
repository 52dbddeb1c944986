"""A few wild cells, or a block of identical rows, cost at most a point of error."""

import numpy as np
import pytest
from scipy import sparse

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.sklearn import SparseLDA
from tests.core.arrays import Partitioned
from tests.marks import crossed
from tests.oracles import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FITS = {
    "path": {},
    "shards": {"numPartitions": 4},
    "paper": {"way": "paper", "numPartitions": 4},
    "one round": {"way": "one round", "numPartitions": 4},
    "sites": {},
    "roots": {"featureTransform": "sqrt"},
    "tuned": {"tune": True},
    "forced curves": {"featureTransform": "curves", "forcedFeatures": [0]},
}


def rows(n, d=8, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n, d)), rng.integers(0, 2, n)
    x[:, :2] += np.outer(y, [2.5, 0.7])
    return x, y


def excess_error(dirty, x, y, kind="path"):
    new, truth = rows(5000, x.shape[1], seed=1)
    sites = np.arange(len(y)) % 3 if kind == "sites" else None
    clean, found = (SparseLDA(**FITS[kind]).fit(each, y, sites) for each in (x, dirty))
    return clean.score(new, truth) - found.score(new, truth)


@pytest.mark.parametrize(("kind", "value"), crossed(FITS, [99_999_999, -999]))
def test_wild_cells(kind, value):
    x, y = rows(2400)
    (dirty := x.copy())[[5, 70, 900], 0] = value * abs(value) if kind == "roots" else value
    assert excess_error(dirty, x, y, kind) < 0.01


@pytest.mark.parametrize(
    ("n", "d", "form"), [(40_000, 8, sparse.csr_matrix), (300, 1500, np.array)]
)
def test_a_wild_cell_outside_the_sample_or_the_screened_features(n, d, form):
    x, y = rows(n, d)
    (dirty := x.copy())[17, 0] = 1e7
    assert excess_error(form(dirty), x, y) < 0.01


@pytest.mark.parametrize(("share", "value"), [(0.06, -9), (0.2, -9), (0.06, 0)])
def test_identical_rows_with_both_labels(share, value):
    x, y = rows(6000)
    (dirty := x.copy())[: int(6000 * share)] = value
    assert excess_error(dirty, x, y) < 0.01


def test_set_penalties_take_every_cell_as_it_is():
    x, y = rows(600)
    x[3, 0] = 1e6
    assert not fit(Partitioned(x, y), Settings(regScale=1, precisionRegScale=2)).view.fences


@pytest.mark.parametrize("kind", ["gaussian", "log-normal", "counts", "a rare class far away"])
def test_ordinary_columns_take_no_second_fit(kind):
    x, y = gaussian(3000)
    x = {"log-normal": np.exp(x), "counts": np.floor(np.exp(x) / 3)}.get(kind, x)
    if kind == "a rare class far away":
        x[:12, 0], y[:12] = x[:12, 0] + 500, 2
    assert not fit(Partitioned(x, y), Settings()).view.fences


@pytest.mark.parametrize("way", ["path", "paper"])
@pytest.mark.parametrize("scale", [1e-200, 1e-140, 1e90, 1e200])
def test_a_feature_at_any_scale_is_fitted_alike_or_refused(way, scale):
    x, y = rows(400)
    scaled, lda = x * np.r_[scale, np.ones(7)], SparseLDA(way=way)
    if 1e-145 < scale < 1e100:
        expected = lda.fit(x, y).predict_proba(x)
        np.testing.assert_allclose(lda.fit(scaled, y).predict_proba(scaled), expected, atol=1e-6)
    else:
        with pytest.raises(ValueError, match=r"too (small|large).*Rescale"):
            lda.fit(scaled, y)


def test_one_sites_outliers_may_be_usual_at_another():
    x, y = rows(1200)
    sites = np.arange(1200) % 3
    x[(sites == 0) & (np.arange(1200) > 9), 0] *= 1e-4  # All but four of its values are tiny.
    notes = SparseLDA().fit(x, y, sites).summary_.notes
    assert not any("far outside" in note for note in notes)
