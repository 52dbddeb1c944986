"""Tasks send only their share of a sample, and it is the sample of one partition all the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.sample_pass import SamplePass
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._scans.view import View
from tests.core.arrays import Partitioned

SIZE, D = 300, 256


class Counting(SamplePass):
    def reduce(self, key, values, threads):
        values = list(values)
        self.sent = sum(sample.nbytes for sample in values) / (8 * D + 16)
        return super().reduce(key, iter(values), threads)


def drawn(x, y, partitions, scans=1):
    """The sample, the rows that were sent for it, and the scans that it took."""
    runner = Partitioned(x, y, partitions)
    view, job = View(runner, Sharding(0)), Counting(Sharding(0), SIZE)
    for _ in range(scans):
        runner.passes.clear()
        ((_, sample),) = view.run(job)
    return sample.weighted(), job.sent, len(runner.passes)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    tasks=st.integers(2, 24),
    rare=st.sampled_from([0.01, 0.1, 0.5]),
    layout=st.sampled_from(["even", "sorted", "uneven", "copies"]),
    scans=st.integers(1, 2),
)
def test_the_partitions_have_no_say_in_the_sample(tasks, rare, layout, scans):
    rng = np.random.default_rng(tasks)
    x, y = rng.random((6000, D)), (rng.random(6000) < rare).astype(int)
    if layout == "copies":
        x, y = np.tile(x[:1500], (4, 1)), np.tile(y[:1500], 4)
    order = np.argsort(y) if layout == "sorted" else np.arange(6000)
    ends = 6000 * np.linspace(0, 1, tasks + 1)[1:-1] ** (2 if layout == "uneven" else 1)
    whole, parts = (
        drawn(x, y, each, scans)[0] for each in ([order], np.split(order, ends.astype(int)))
    )
    np.testing.assert_array_equal(parts.x, whole.x)
    np.testing.assert_allclose(parts.weights, whole.weights)


@pytest.mark.parametrize(("scans", "most"), [(1, 8000), (2, 2000)])
def test_many_tasks_send_a_few_samples_between_them(scans, most):
    """Each of these partitions would be a whole sample by itself."""
    rng = np.random.default_rng(0)
    x, y = rng.random((40_000, D)), rng.integers(0, 2, 40_000)
    _, sent, made = drawn(x, y, np.array_split(np.arange(40_000), 40), scans)
    assert made == 1
    assert sent < most


@pytest.mark.parametrize("seed", range(20))
def test_gathering_rows_is_joining_and_indexing_them(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 9, rng.integers(1, 4))
    parts = [Rows(rng.normal(size=(n, 3)), rng.integers(0, 2, n), rng.random(n)) for n in sizes]
    at = rng.permutation(sizes.sum())[: rng.integers(0, sizes.sum() + 1)]
    found, expected = Rows.gather(parts, at), Rows.join(parts)[at]
    for name in ("x", "labels", "weights"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
