"""Random shards that are made of a large input's partitions, so that no rows need move."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.core._ways.first_round import EstimatePass
from tests import oracles
from tests.core.arrays import Partitioned
from tests.marks import cases
from tests.oracles import gaussian

PAPER = {"regParam": 0.05, "precisionRegParam": 0.1, "hardThreshold": 0, "standardization": False}


class Large(Partitioned):
    def whole_partitions(self, shards):
        return len(self._partitions)


def test_as_many_shards_as_partitions_are_the_papers_machines():
    (x, y), parts = gaussian(3000, 6), np.split(np.arange(3000), 3)
    model = fit(Large(x, y, parts), Settings(numPartitions=3, **PAPER)).model
    expected = np.mean([oracles.debiased(x[at], y[at], 0.05, 0.1) for at in parts], axis=0)
    np.testing.assert_allclose(np.diff(model.coefficients, axis=0)[0], expected, atol=1e-7)


@settings(max_examples=cases(10))
@given(partitions=st.integers(2, 9), shards=st.integers(2, 9), seed=st.integers(0, 99))
def test_any_number_of_partitions_gives_even_shards_in_one_scan(partitions, shards, seed):
    runner = Large(*gaussian(9000, 4, seed), np.array_split(np.arange(9000), partitions))
    made = fit(runner, Settings(numPartitions=shards, seed=seed, **PAPER)).round.shards
    sizes = [each.marginals.rows.sum() for each in made.estimates]
    assert sum(sizes) == 9000 and len(runner.passes) == 1
    assert sizes == pytest.approx([9000 / shards] * shards, rel=0.15)


@pytest.mark.parametrize("shards", [4, 8])
def test_what_the_tasks_send_does_not_grow_with_the_rows(shards, monkeypatch):
    sent, solve = [], EstimatePass.map

    def measured(job, partition):
        for record in solve(job, partition):
            sent.append(len(pickle.dumps(record)))
            yield record

    monkeypatch.setattr(EstimatePass, "map", measured)
    for rows in (2000, 20_000):
        runner = Large(*gaussian(rows, 40), np.split(np.arange(rows), 4))
        fit(runner, Settings(numPartitions=shards, **PAPER))
    assert len(sent) == 2 * shards and max(sent) < 8 * 7 * 40 + 2000


@pytest.mark.parametrize("layout", ["by label", "by feature", "uneven", "one empty"])
def test_partitions_that_are_no_random_samples_are_dealt_by_hash(layout):
    x, y = gaussian(4000, 6)
    order = np.argsort({"by label": y, "by feature": x[:, 5]}.get(layout, np.arange(4000)))
    cuts = [1300, 2600, 3900] if layout == "uneven" else [1000, 2000, 3000]
    runner, asked = Large(x, y, np.split(order, cuts)), Settings(way="paper", numPartitions=4)
    if layout == "one empty":
        runner.whole_partitions = lambda shards: 5
        asked = Settings(way="paper", numPartitions=5)
    found, expected = fit(runner, asked).model, fit(Partitioned(x, y), asked).model
    assert len(runner.passes) == 2
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-9)
