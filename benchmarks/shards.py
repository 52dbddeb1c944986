"""The driver's memory as the shards grow into the thousands."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import cached, peak_megabytes, race, show, start_spark
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate


def rows() -> Iterator[list[Any]]:
    spark = start_spark()
    for shards in (1000, 4000, 8000):
        frame = cached(simulate(spark, 40 * shards))
        # With these set, a shard's work is trivial, and the driver's is what shows.
        params: dict[str, Any] = {"regScale": 1, "precisionRegParam": 1, "hardThreshold": 0.1}
        fit = partial(DistributedSparseLDA(numPartitions=shards, **params).fit, frame)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        seconds, model = race({"": fit}, rounds=1)[""]
        yield [model.summary.numShards, seconds, peak_megabytes()]
        frame.unpersist()


if __name__ == "__main__":
    show("Shards of 40 rows, d = 200", ["m", "seconds", "Python driver's peak, MB"], rows())
