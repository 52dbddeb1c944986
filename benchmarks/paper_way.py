"""The paper's way in four shards on real rows, beside one fit of MLlib on the same cached rows."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.frames import frame
from benchmarks.harness import mllib, race, show, start_spark, warm_up
from benchmarks.large import test_error
from benchmarks.large_sets import fashion, flights, shirts
from pyspark_dslda import DistributedSparseLDA

WORKLOADS: dict[str, Any] = {
    "flights": partial(flights, False),
    "shirts": shirts,
    "Fashion-MNIST": fashion,
}


def rows(names: list[str]) -> Iterator[list[Any]]:
    spark, paper = start_spark(), partial(DistributedSparseLDA, way="paper", numPartitions=4)
    fits = {"MLlib": mllib(), "HiGHS": paper(), "path solver": paper(solver="path")}
    warm_up(spark, fits["HiGHS"], fits["path solver"])
    for name in names:
        split = WORKLOADS[name]()
        dataset = frame(spark, split.x, split.y)
        results = race({fit: partial(each.fit, dataset) for fit, each in fits.items()})
        for fit, (seconds, model) in results.items():
            used = int(model.coefficientMatrix.toArray().any(axis=0).sum())
            yield [
                name,
                fit,
                seconds,
                results["MLlib"][0] / seconds,
                test_error(model, split),
                used,
            ]
        dataset.unpersist()


if __name__ == "__main__":
    header = ["data", "fit", "seconds", "times faster", "test error", "features"]
    show("The paper's way, m = 4", header, rows(sys.argv[1:] or list(WORKLOADS)))
