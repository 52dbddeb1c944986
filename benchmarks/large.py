"""The five large real workloads, beside one fit of MLlib on the same cached rows."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import SparkSession
from scipy.stats import gmean

from benchmarks.frames import frame
from benchmarks.harness import mllib, race, show, start_spark, warm_up
from benchmarks.large_sets import WORKLOADS
from benchmarks.real_sets import Split
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV

COLUMNS = ["fit", "seconds", "times faster", "test error", "features"]


def _error(model: Any, split: Split) -> str:
    scores = split.test_x @ model.coefficientMatrix.toArray().T + model.interceptVector.toArray()
    predicted = scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(axis=1)
    return f"{np.mean(predicted != split.test_y):.3f}"


def compared(spark: SparkSession, split: Split, fits: dict[str, Any]) -> list[tuple[Any, ...]]:
    """For each fit: its model, and then its `COLUMNS`. One of the `fits` is "MLlib"."""
    dataset = frame(spark, split.x, split.y)
    results = race({fit: partial(each.fit, dataset) for fit, each in fits.items()})
    dataset.unpersist()
    found = []
    for fit, (seconds, model) in results.items():
        used = int(model.coefficientMatrix.toArray().any(axis=0).sum())
        ratio = results["MLlib"][0] / seconds
        found.append((model, fit, seconds, ratio, _error(model, split), used))
    return found


def rows(names: list[str]) -> Iterator[list[Any]]:
    spark, ratios = start_spark(), []
    warm_up(spark, DistributedSparseLDA())
    for name in names:
        fits = {
            "MLlib": mllib(),
            "defaults": DistributedSparseLDA(),
            "tuned": DistributedSparseLDACV(),
        }
        for model, fit, seconds, ratio, *rest in compared(spark, WORKLOADS[name](), fits):
            ratios += [ratio] if fit == "defaults" else []
            steps = "" if fit == "MLlib" else model._fitted.record.settings.get("logisticScans", "")
            yield [name, fit, seconds, ratio, *rest, steps]
    yield ["geometric mean", "defaults", "", gmean(ratios), "", "", ""]


if __name__ == "__main__":
    header = ["data", *COLUMNS, "logistic scans"]
    show("Large real sets", header, rows(sys.argv[1:] or list(WORKLOADS)))
