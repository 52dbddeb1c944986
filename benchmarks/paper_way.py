"""The paper's way in four shards on real rows, beside one fit of MLlib on the same cached rows."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.harness import mllib, show, start_spark, warm_up
from benchmarks.large import COLUMNS, compared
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
        yield from ([name, *cells] for _, *cells in compared(spark, WORKLOADS[name](), fits))


if __name__ == "__main__":
    header = ["data", *COLUMNS]
    show("The paper's way, m = 4", header, rows(sys.argv[1:] or list(WORKLOADS)))
