"""Accuracy on the real sets, beside scikit-learn's L1 logistic regression. No Spark is used."""

import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.arrays import fit_arrays, probabilities
from benchmarks.harness import show
from benchmarks.real_sets import CHECK, DESIGN, Split, class_shares, l1_logistic, splits
from benchmarks.worlds import data_dir
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.datasets._heart import heart_table

LARGE = 667  # training rows of a set of 1,000


def _ours(estimator: Any, split: Split, sites: Any = None) -> list[float]:
    outcome = fit_arrays(estimator, split.x, split.y, sites)
    return split.measures(
        probabilities(outcome, split.test_x), len(outcome.fits[None][0].rule.features)
    )


METHODS: dict[str, Any] = {
    "L1 logistic": l1_logistic,
    "defaults": partial(_ours, DistributedSparseLDA()),
    "tuned, auto": partial(_ours, DistributedSparseLDACV(featureTransform="auto")),
    "m = 4": partial(_ours, DistributedSparseLDA(numPartitions=4)),
    "m = 4, refined": partial(_ours, DistributedSparseLDA(numPartitions=4, refine=True)),
    "class shares": class_shares,
}


def measure(folder: Path, name: str) -> np.ndarray:
    """For each method: error, log loss, features and seconds, as means over the splits."""
    warnings.simplefilter("ignore")

    def timed(method: str, split: Split) -> list[float]:
        if method.startswith("m = 4") and len(split.y) < LARGE:
            return [np.nan] * 4
        start = time.perf_counter()
        return [*METHODS[method](split), time.perf_counter() - start]

    return np.mean([[timed(m, split) for m in METHODS] for split in splits(folder, name)], axis=0)


def table(results: dict[str, np.ndarray], methods: list[int]) -> Iterator[list[str]]:
    results = {name: each[methods] for name, each in results.items()}
    results = {name: each for name, each in results.items() if np.isfinite(each).all()}
    for part, names in (("design", DESIGN), ("check", CHECK), ("all", DESIGN + CHECK)):
        if rows := [results[name] for name in names if name in results]:
            results[f"**mean, {part}**"] = np.mean(rows, axis=0)
    for name, each in results.items():
        yield [name, *(f"{e:.3f} / {loss:.2f} / {k:.0f} / {s:.1f}" for e, loss, k, s in each)]


def hospitals(folder: Path) -> Iterator[list[Any]]:
    (features, y, sites), halves = heart_table(folder), np.load(folder / "splits.npz")
    x, pairs = features.to_numpy(float), list(zip(halves["train"], halves["test"], strict=True))
    for name, estimator in {
        "defaults": DistributedSparseLDA(),
        "method='naive'": DistributedSparseLDA(method="naive"),
        "method='centralized'": DistributedSparseLDA(method="centralized"),
        "refine=True": DistributedSparseLDA(refine=True),
        "DistributedSparseLDACV": DistributedSparseLDACV(),
    }.items():
        estimator.setSiteCol("site")
        found = np.array(
            [_ours(estimator, Split(x[a], y[a], x[b], y[b]), sites[a]) for a, b in pairs]
        )
        yield [name, f"{found[:, 0].mean():.3f} ± {found[:, 0].std():.3f}", *found.mean(axis=0)[1:]]


if __name__ == "__main__" and (root := data_dir()):
    sets, methods = sys.argv[1:] or DESIGN + CHECK, list(METHODS)
    with ProcessPoolExecutor(2) as pool:
        measured = dict(zip(sets, pool.map(partial(measure, root), sets), strict=True))
    for columns in ([0, 1, 2, 5], [0, 3, 4]):
        header = ["data", *(methods[column] for column in columns)]
        show("Error / log loss / features / seconds", header, table(measured, columns))
    header = ["fit", "test error", "log loss", "features"]
    show("Heart, hospitals as sites, ten splits", header, hospitals(root / "heart"))
