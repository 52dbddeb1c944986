"""Time and a worker's memory as the rows or the width grow tenfold, and on tiny partitions."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from benchmarks.frames import text
from benchmarks.harness import (
    cached,
    race,
    retire_workers,
    show,
    start_spark,
    worker_peak_megabytes,
)
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate


def inputs(spark: SparkSession) -> Iterator[tuple[str, DataFrame]]:
    """Ten times the rows are the same cached ones, read ten times over in the same partitions."""
    for name, base in (
        ("dense, 300,000 × 200", simulate(spark, 300_000, num_partitions=2)),
        ("dense, 5,000 × 2,000", simulate(spark, 5000, 2000, num_partitions=2)),
        ("sparse, 100,000 × 262,144", text(spark, 100_000, 2**18)),
    ):
        yield name, cached(base)
        if "2,000" in name:
            yield "  ten times the width", cached(simulate(spark, 5000, 20_000, num_partitions=2))
        else:
            tenfold = reduce(lambda one, other: one.union(other), [base] * 10)
            yield "  ten times the rows", tenfold.coalesce(base.rdd.getNumPartitions())
        if "sparse" in name:
            yield "  ten times the width", cached(text(spark, 100_000, 10 * 2**18))
        spark.catalog.clearCache()


def growth(spark: SparkSession) -> Iterator[list[Any]]:
    lda, first = DistributedSparseLDA(), 0.0
    for name, dataset in inputs(spark):
        retire_workers()
        lda.fit(simulate(spark, 2000, 20, num_partitions=2))  # so that no import is timed
        seconds = race({"": partial(lda.fit, dataset)}, long_enough=4)[""][0]
        first = first if name.startswith(" ") else seconds
        yield [name.strip(), seconds, seconds / first, worker_peak_megabytes()]


def small_partitions(spark: SparkSession) -> Iterator[list[Any]]:
    dataset = cached(simulate(spark, 1_000_000, num_partitions=5000))
    times = race({"count": dataset.count, "fit": partial(DistributedSparseLDA().fit, dataset)}, 2)
    yield [times["count"][0], times["fit"][0], times["fit"][0] / times["count"][0]]


if __name__ == "__main__":
    session = start_spark()
    show("Growth", ["input", "seconds", "growth", "worker's peak, MB"], growth(session))
    header = ["count, s", "fit, s", "ratio"]
    show("5,000 cached partitions of 200 rows, d = 200", header, small_partitions(session))
