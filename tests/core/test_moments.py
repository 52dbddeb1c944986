import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments import moments as accumulation
from pyspark_dslda.core._moments.folds import SampleFolds
from pyspark_dslda.core._moments.moments import MomentBuffer, Moments
from pyspark_dslda.core._moments.rows import Rows
from tests.core.arrays import moments_of
from tests.oracles import gaussian, pooled_covariance


@given(
    seed=st.integers(0, 1000),
    cuts=st.lists(st.integers(1, 119), max_size=6, unique=True),
    offset=st.sampled_from([0, 1e8]),
    d=st.sampled_from([7, 80, 300]),
    wide=st.booleans(),
)
def test_any_split_into_batches_gives_the_pooled_covariance(seed, cuts, offset, d, wide):
    with pytest.MonkeyPatch.context() as patch:
        if wide:
            patch.setattr(accumulation, "_NARROW", 0)
        check_split(seed, cuts, offset, d)


def check_split(seed, cuts, offset, d):
    x, y = gaussian(120, d, seed, classes=3)
    weights = np.random.default_rng(seed).integers(1, 4, len(y))
    tally = MomentBuffer(d)
    for number, at in enumerate(np.split(np.argsort(y), sorted(cuts))):
        values = sparse.csr_matrix(x[at] + offset) if number % 3 == 1 else x[at] + offset
        part = Rows(values, y[at], weights[at] * 1.0)
        if number % 3 == 2:
            rows, part = part, Moments(d)
            part.add(rows)
        tally.add(part)
    moments = tally.into_moments()
    x, y = np.repeat(x, weights, axis=0), np.repeat(y, weights)
    expected, means = pooled_covariance(x, y), [x[y == k].mean(axis=0) for k in range(3)]
    np.testing.assert_allclose(moments.marginals.means - offset, means, atol=1e-7)
    np.testing.assert_allclose(moments.marginals.variances, expected.diagonal(), atol=1e-7)
    np.testing.assert_allclose(moments.into_covariance(np.ones(d)), expected, atol=1e-7)


def test_a_constant_column_has_exactly_no_variance():
    x, y = gaussian(101, 3)
    x[:, 1] = 1e8 + 0.1
    moments = moments_of(x[:30], y[:30])
    moments.add(moments_of(x[30:], y[30:]))
    assert moments.marginals.varies.tolist() == [True, False, True]


@given(
    seed=st.integers(0, 1000),
    offset=st.sampled_from([0, 0.5, 1e8]),
    gap=st.sampled_from([0, 3, 1e6]),
    drift=st.sampled_from([0, 3, 1e6]),
    weighted=st.booleans(),
)
def test_large_means_cost_later_blocks_no_digits(seed, offset, gap, drift, weighted):
    x, y = gaussian(300, 4, seed, classes=3)
    x[:, 0] += gap * y
    x[200:, 1] += drift
    x[:, 2] = 0.1
    x += offset
    weights = np.random.default_rng(seed).integers(1, 4 if weighted else 2, len(y))
    moments = Moments(4)
    for at in np.split(np.arange(300), 3):
        moments.add(Rows(x[at], y[at], weights[at] * 1.0))
    assert moments.marginals.varies.tolist() == [True, True, False, True]
    # Less one row, which is exact here, the oracle has no large mean of its own to cope with.
    x = x - np.array([x[y == k][0] for k in range(3)])[y]
    expected = pooled_covariance(np.repeat(x, weights, axis=0), np.repeat(y, weights))
    scales = moments.marginals.scales()
    tolerance = 1e-14 + 1e-16 * (offset + gap)  # The stored means are rounded.
    found = moments.into_covariance(scales)
    np.testing.assert_allclose(found, expected / np.outer(scales, scales), rtol=0, atol=tolerance)


@pytest.mark.parametrize("value", [1e120, 1e300])
def test_a_huge_value_is_refused_in_any_block(value):
    x, y = gaussian(100, 3)
    moments = moments_of(x, y)
    x[5, 1] = value
    with pytest.raises(Refusal, match="too large"):
        moments.add(Rows(x, y, np.ones(100)))


def test_a_tally_sends_whichever_is_smaller():
    for rows, kind in ((10, Rows), (100, Moments)):
        x, y = gaussian(rows, 40)
        tally = MomentBuffer(40)
        tally.add(Rows(x, y, np.ones(rows)))
        assert [type(part) for part in tally.parts()] == [kind]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("odd", "most_bytes"), [(3, 3), (0.5, 6), (-1, 6), (0.1, 10), (1e300, 10)])
def test_rows_travel_compactly_and_lose_nothing(form, odd, most_bytes):
    x = np.random.default_rng(0).integers(1, 256, (100, 200)).astype(float)
    x[-1, -1] = odd
    sent = pickle.dumps(Rows(form(x), np.zeros(100, int), np.ones(100)), protocol=5)
    rows = pickle.loads(sent)
    assert len(sent) < most_bytes * x.size and type(rows.x) is type(form(x))
    assert rows.x.dtype == float and np.array_equal(rows.dense(), x)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("count", [3, 40], ids=["fewer features than a fold's rows", "more"])
def test_taking_out_a_fold_leaves_the_covariance_of_the_other_rows(form, count):
    x, y = gaussian(90, 40, classes=3)
    x, at = x * (x > -0.5), np.arange(40)[-count:]
    (moments := Moments(40, 1000)).add(Rows(form(x), y, np.ones(90)))
    marginals = moments.marginals
    folds, scales = SampleFolds(marginals, moments.sample, 3), marginals.scales()
    rows = (folds.residuals + marginals.means[folds.labels] / scales)[:, at]
    for fold, span in enumerate(folds.spans):
        removed = folds.removed_rows(fold, at)(np.arange(count))
        found = pooled_covariance(rows, folds.labels) - removed
        expected = pooled_covariance(np.delete(rows, span, 0), np.delete(folds.labels, span))
        np.testing.assert_allclose(found / folds.kept[fold], expected, atol=1e-6)
