"""Accuracy on the real sets, beside R's glmnet and abess on the same splits. No Spark is used."""

import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.harness import show
from benchmarks.real_sets import Split, set_names, splits
from benchmarks.worlds import data_dir
from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.datasets._heart import heart_table
from pyspark_dslda.sklearn import SparseLDA

TALL = 300  # Such a set has more training rows than this, and fewer features.


def _ours(split: Split, sites: Any = None, seed: int = 0, **params: Any) -> list[float]:
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    try:
        lda = SparseLDA(seed=seed, **params).fit(split.x, split.y, sites)
    except UnusableShards:  # Shards of eight rows may not link the classes; deal them again.
        return _ours(split, sites, seed + 1, **params)
    seconds, chances = time.perf_counter() - start, lda.predict_proba(split.test_x)
    return [*split.measures(chances, lda.get_support().sum()), seconds]


def _in_sites(split: Split) -> list[float]:
    return _ours(split, np.arange(len(split.y)) % 4)


def _is_tall(split: Split) -> bool:
    return len(split.y) > TALL > split.x.shape[1]


METHODS: dict[str, Any] = {
    "glmnet": peers.glmnet,
    "defaults": _ours,
    "tuned": partial(_ours, tune=True),
    "no logistic step": partial(_ours, logisticRefit=False),
    "abess, k = 10": partial(peers.abess, size=10),
    "k = 10": partial(_ours, numTopFeatures=10),
    "abess, k = 20": partial(peers.abess, size=20),
    "k = 20": partial(_ours, numTopFeatures=20),
    "m = 4": partial(_ours, numPartitions=4),
    "4 sites": _in_sites,
    "m = 4, paper": partial(_ours, numPartitions=4, way="paper"),
    "m = 4, one round": partial(_ours, numPartitions=4, way="one round"),
    "m = 4, path": partial(_ours, numPartitions=4, way="path"),
}


def measure(folder: Path, methods: list[str], name: str) -> np.ndarray:
    """For each method: error, log loss, features and seconds, as means over the splits."""
    return np.mean([[METHODS[m](split) for m in methods] for split in splits(folder, name)], axis=0)


def _cell(measures: np.ndarray) -> str:
    return "{:.3f} / {:.2f} / {:.0f} / {:.1f}".format(*measures)


def means(results: dict[str, np.ndarray], methods: list[str], large: list[str]) -> Iterator[Any]:
    for at, method in enumerate(methods):
        error, loss, features, _ = np.mean([each[at] for each in results.values()], axis=0)
        seconds = np.exp(np.mean([np.log(each[at, 3]) for each in results.values()]))
        of_large = _cell(np.mean([results[name][at] for name in large], axis=0))
        yield [method, f"{error:.4f}", f"{loss:.3f}", f"{features:.0f}", f"{seconds:.1f}", of_large]


def hospitals(folder: Path) -> Iterator[list[Any]]:
    (features, y, sites), halves = heart_table(folder), np.load(folder / "splits.npz")
    x, pairs = features.to_numpy(float), list(zip(halves["train"], halves["test"], strict=True))
    choices: list[dict[str, Any]] = [
        {},
        {"refine": False},
        {"method": "naive"},
        {"method": "centralized"},
    ]
    for params in [*choices, {"tune": True}]:
        name = ", ".join(f"{key}={value!r}" for key, value in params.items()) or "defaults"
        found = np.array(
            [_ours(Split(x[a], y[a], x[b], y[b]), sites[a], **params) for a, b in pairs]
        )
        yield [
            name,
            f"{found[:, 0].mean():.3f} ± {found[:, 0].std():.3f}",
            *found.mean(axis=0)[1:3],
        ]


if __name__ == "__main__" and (root := data_dir()):
    sets, methods = set_names(root), sys.argv[1:] or list(METHODS)
    with ProcessPoolExecutor(2) as pool:
        measured = dict(zip(sets, pool.map(partial(measure, root, methods), sets), strict=True))
    rows = ([name, *map(_cell, each)] for name, each in measured.items())
    show("Error / log loss / features / seconds", ["data", *methods], rows)
    large = [name for name in sets if _is_tall(next(splits(root, name)))]
    header = ["fit", "error", "log loss", "features", "seconds", f"the {len(large)} tall sets"]
    show("Means; of the seconds, the geometric mean", header, means(measured, methods, large))
    header = ["fit", "test error", "log loss", "features"]
    show("Heart, hospitals as sites, ten splits", header, hospitals(root / "heart"))
