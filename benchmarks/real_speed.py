"""Default fits of the small real sets, beside MLlib at 0.01 on the same cached rows."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import gmean

from benchmarks.frames import frame
from benchmarks.harness import mllib, race, show, start_spark, warm_up
from benchmarks.real_sets import set_names, splits
from benchmarks.worlds import data_dir
from pyspark_dslda import DistributedSparseLDA

NOISE = "noise"


def training_rows(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """Those of a set's first split; sparse if under 5% of the values are not zero."""
    if name == NOISE:  # with five weak features
        x, y = np.random.default_rng(0).normal(size=(2000, 500)), np.arange(2000) % 2
        return x + 0.2 * np.outer(y, np.arange(500) < 5), y
    split = next(splits(folder, name))
    return sparse.csr_matrix(split.x) if (split.x != 0).mean() < 0.05 else split.x, split.y


def rows(folder: Path, names: Sequence[str]) -> Iterator[list[Any]]:
    spark, ratios = start_spark(), []
    warm_up(spark, DistributedSparseLDA())
    for name in names:
        dataset = frame(spark, *training_rows(folder, name))
        entrants = {
            each.uid: partial(each.fit, dataset) for each in (mllib(0.01), DistributedSparseLDA())
        }
        peer, ours = (seconds for seconds, _ in race(entrants, rounds=2, long_enough=2).values())
        ratios.append(peer / ours)
        yield [name, peer, ours, ratios[-1]]
        dataset.unpersist()
    yield ["geometric mean", "", "", gmean(ratios)]


if __name__ == "__main__" and (root := data_dir()):
    sets = sys.argv[1:] or [*set_names(root), NOISE]
    show("Default fits", ["data", "MLlib, s", "defaults, s", "times faster"], rows(root, sets))
