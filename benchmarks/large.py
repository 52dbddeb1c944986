"""The five large real workloads, beside one fit of MLlib on the same cached rows."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.frames import frame
from benchmarks.harness import mllib, race, show, start_spark, warm_up
from benchmarks.large_sets import WORKLOADS
from benchmarks.real_sets import Split
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV


def test_error(model: Any, split: Split) -> str:
    scores = split.test_x @ model.coefficientMatrix.toArray().T + model.interceptVector.toArray()
    predicted = scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(axis=1)
    return f"{np.mean(predicted != split.test_y):.3f}"


def rows(names: list[str]) -> Iterator[list[Any]]:
    spark, ratios = start_spark(), []
    warm_up(spark, DistributedSparseLDA())
    for name in names:
        split = WORKLOADS[name]()
        dataset = frame(spark, split.x, split.y)
        fits = {
            "MLlib": mllib(),
            "defaults": DistributedSparseLDA(),
            "tuned": DistributedSparseLDACV(),
        }
        results = race({fit: partial(each.fit, dataset) for fit, each in fits.items()})
        ratios.append(results["MLlib"][0] / results["defaults"][0])
        for fit, (seconds, model) in results.items():
            used = int(model.coefficientMatrix.toArray().any(axis=0).sum())
            steps = "" if fit == "MLlib" else model._fitted.record.settings.get("logisticScans", "")
            yield [
                name,
                fit,
                seconds,
                results["MLlib"][0] / seconds,
                test_error(model, split),
                used,
                steps,
            ]
        dataset.unpersist()
    yield ["geometric mean", "defaults", "", gmean(ratios), "", "", ""]


if __name__ == "__main__":
    header = ["data", "fit", "seconds", "times faster", "test error", "features", "logistic scans"]
    show("Large real sets", header, rows(sys.argv[1:] or list(WORKLOADS)))
