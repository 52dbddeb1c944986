"""Whether the tests, the intervals and the false discovery rate hold, on the paper's simulation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.arrays import fit_each
from benchmarks.harness import show
from benchmarks.simulation import over_seeds
from benchmarks.worlds import paper
from pyspark_dslda.core._algorithm.inference import doubt_about_intervals, standard_errors
from pyspark_dslda.core._algorithm.rule import reported_contrasts


def _trial(rows: int, shards: int, seed: int) -> list[float]:
    world, contrast = paper(), reported_contrasts(2)
    data = (*world.draw(rows, seed), np.arange(rows) % shards)
    fit, selected = fit_each(*data, [{}, {"fdr": 0.1}])
    consensus, true, found = fit.fit.consensus, world.beta != 0, selected.rule.features
    misses = np.abs(contrast @ consensus.coefficients - world.beta)[0]
    outside = misses > 1.96 * standard_errors(consensus, contrast)[0]
    return [
        outside[~true].mean(),
        1 - outside[true].mean(),
        np.sum(~true[found]) / max(len(found), 1),
        doubt_about_intervals(consensus, standardize=True) is None,
    ]


def table() -> Iterator[list[Any]]:
    for rows, shards in [(100_000, 20), (100_000, 50), (20_000, 2), (10_000, 5), (10_000, 20)]:
        *rates, vouched = over_seeds(partial(_trial, rows, shards), seeds=20)
        yield [f"{rows:,}", shards, *(f"{rate:.3f}" for rate in rates), bool(vouched > 0.5)]


if __name__ == "__main__":
    header = ["zeros rejected at 5%", "non-zeros covered at 95%", "false discoveries at fdr=0.1"]
    show("Error bars, 20 seeds", ["N", "m", *header, "intervalsHold"], table())
