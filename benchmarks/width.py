"""Time and a worker's memory on wide data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from benchmarks.harness import (
    cached,
    mllib,
    race,
    retire_workers,
    show,
    start_spark,
    worker_peak_megabytes,
)
from benchmarks.worlds import paper
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate


def measure(dataset: DataFrame, **params: Any) -> tuple[float, float, Any]:
    fit = partial(DistributedSparseLDA(**params).fit, dataset)
    seconds, model = race({"": fit}, rounds=1, before=retire_workers)[""]
    return seconds, worker_peak_megabytes(), model


def against_mllib(spark: SparkSession) -> Iterator[list[Any]]:
    """Medians of three in a running session, then each of our fits once more by new workers."""
    dataset, world = cached(simulate(spark, 20_000, 5000, num_partitions=4)), paper(5000)
    ours: dict[str, dict[str, Any]] = {
        "defaults": {},
        "highs": {"solver": "highs"},
        "path": {"solver": "path"},
        "numPartitions=4": {"numPartitions": 4},
        "screenSize=1000": {"screenSize": 1000},
    }
    entrants = {"MLlib": partial(mllib().fit, dataset)}
    entrants.update({n: partial(DistributedSparseLDA(**p).fit, dataset) for n, p in ours.items()})
    race(entrants, rounds=1)  # warms the JVM and the workers
    fits = race(entrants, rounds=3)
    for name, (seconds, model) in fits.items():
        cold = measure(dataset, **ours[name])[:2] if name in ours else ("", "")
        yield [name, seconds, seconds / fits["MLlib"][0], *cold, world.error_of(model)]
    dataset.unpersist()


def widest(spark: SparkSession, d: int = 12_000) -> Iterator[list[Any]]:
    dataset = cached(simulate(spark, 20_000, d, num_partitions=4))
    for size in (None, 1000):
        seconds, peak, model = measure(dataset, screenSize=size)
        yield [size or "unset", seconds, peak, peak / (8e-6 * d * d), paper(d).error_of(model)]
    dataset.unpersist()


if __name__ == "__main__":
    session, peak = start_spark(), "worker's peak, MB"
    header = ["fit", "seconds", "/ MLlib", "by new workers, s", peak, "error"]
    show("d = 5,000, N = 20,000, m = 4", header, against_mllib(session))
    header = ["screenSize", "seconds", peak, "in d x d matrices", "error"]
    show("d = 12,000, N = 20,000", header, widest(session))
