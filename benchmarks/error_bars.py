"""Whether the tests, the intervals and the false discovery rate hold, on the paper's simulation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import show
from benchmarks.simulation import fit_each, over_seeds
from benchmarks.worlds import paper


def _trial(rows: int, shards: int, seed: int) -> list[float]:
    world = paper()
    fit, selected = fit_each(*world.draw(rows, seed), np.arange(rows) % shards, [{}, {"fdr": 0.1}])
    table, true, found = (
        fit.summary_.coefficientTable(),
        world.beta != 0,
        selected.get_support(True),
    )
    outside = ((table["lower"] > world.beta) | (table["upper"] < world.beta)).to_numpy()
    return [
        outside[~true].mean(),
        1 - outside[true].mean(),
        np.sum(~true[found]) / max(len(found), 1),
        fit.summary_.intervalsHold,
    ]


def table() -> Iterator[list[Any]]:
    for rows, shards in [(100_000, 20), (100_000, 50), (20_000, 2), (10_000, 5), (10_000, 20)]:
        *rates, vouched = over_seeds(partial(_trial, rows, shards), seeds=20)
        yield [f"{rows:,}", shards, *(f"{rate:.3f}" for rate in rates), bool(vouched > 0.5)]


if __name__ == "__main__":
    header = ["zeros rejected at 5%", "non-zeros covered at 95%", "false discoveries at fdr=0.1"]
    show("Error bars, 20 seeds", ["N", "m", *header, "intervalsHold"], table())
