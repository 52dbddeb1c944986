"""`transform` beside that of MLlib's logistic regression, on the same cached rows."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from benchmarks import raw_table
from benchmarks.frames import frame, text
from benchmarks.harness import cached, mllib, race, score, show, start_spark
from benchmarks.large_sets import CATEGORIES, WORKLOADS
from pyspark_dslda import DistributedSparseLDA, TableLDA
from pyspark_dslda.datasets import simulate

_ROUNDS = 7


def _real(name: str, spark: SparkSession) -> DataFrame:
    split = WORKLOADS[name]()
    return frame(spark, split.x, split.y)


def _all_matter(spark: SparkSession) -> DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200_000, 200))
    return frame(spark, x, x.sum(axis=1) + rng.normal(size=len(x)) > 0)


def _simulated(spark: SparkSession) -> DataFrame:
    return cached(simulate(spark, 500_000, 200))


def _text(width: int, spark: SparkSession) -> DataFrame:
    return cached(text(spark, 100_000, width))


#: The rows, and the Params of our fit.
VECTORS: dict[str, tuple[Callable[[SparkSession], DataFrame], dict[str, Any]]] = {
    "d = 200, the simulation": (_simulated, {}),
    "d = 200, all in use": (_all_matter, {}),
    "d = 200, curves": (_simulated, {"featureTransform": "curves"}),
    "text in 1,000 features": (partial(_text, 1000), {}),
    "text in 262,144 features": (partial(_text, 2**18), {}),
    "flights": (partial(_real, "flights"), {}),
    "Fashion-MNIST": (partial(_real, "Fashion-MNIST"), {}),
}
RAW = "raw flights"


def rows(names: list[str]) -> Iterator[list[Any]]:
    spark = start_spark()
    for name in names:
        estimators: list[Any]
        if name == RAW:
            dataset, _ = raw_table._frames(spark)
            estimators = [raw_table._pipeline(), TableLDA(categoricalCols=CATEGORIES)]
        else:
            make, params = VECTORS[name]
            dataset, estimators = make(spark), [mllib(), DistributedSparseLDA(**params)]
        theirs, ours = (estimator.fit(dataset) for estimator in estimators)
        entrants = {"MLlib": partial(score, theirs, dataset), "ours": partial(score, ours, dataset)}
        (peer, _), (own, _) = race(entrants, _ROUNDS).values()
        yield [name, np.count_nonzero(ours.coefficientMatrix.toArray()), peer, own, own / peer]
        dataset.unpersist()


if __name__ == "__main__":
    header = ["data", "our coefficients", "MLlib's seconds", "ours", "times as long"]
    show("transform", header, rows(sys.argv[1:] or [*VECTORS, RAW]))
