"""Hashed text and very wide tables, with default Params, beside MLlib's L1 logistic regression."""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import HashingTF
from pyspark.sql import DataFrame, SparkSession

from benchmarks.arrays import frame
from benchmarks.fits import score
from benchmarks.harness import (
    cached,
    race,
    retire_workers,
    show,
    start_spark,
    worker_peak_megabytes,
)
from benchmarks.real_sets import splits
from benchmarks.worlds import data_dir
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

VOCABULARY, TOPICAL, WORDS = 100_000, 400, 100


def text(spark: SparkSession, rows: int, width: int, seed: int) -> DataFrame:
    """Words follow Zipf's law. Each class favours its half of 400 fairly common ones."""

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        usual, tilt = 1 / (np.arange(VOCABULARY) + 10.0), np.zeros(VOCABULARY)
        tilt[np.random.default_rng(0).choice(5000, TOPICAL, replace=False)] = np.resize(
            [0.6, -0.6], TOPICAL
        )
        for batch in batches:
            rng = np.random.default_rng([seed, batch[0][0].as_py()])
            labels, words = (
                rng.integers(0, 2, batch.num_rows),
                np.zeros((batch.num_rows, WORDS), int),
            )
            for label in (0, 1):
                odds, shape = usual * np.exp((2 * label - 1) * tilt), words[labels == label].shape
                words[labels == label] = rng.choice(VOCABULARY, shape, p=odds / odds.sum())
            yield pa.RecordBatch.from_pydict({"words": words.tolist(), "label": 1.0 * labels})

    documents = spark.range(rows).mapInArrow(write, "words array<long>, label double")
    hashing = HashingTF(inputCol="words", outputCol="features", numFeatures=width)
    return hashing.transform(documents).select("features", "label")


def cases(spark: SparkSession) -> Iterator[tuple[str, DataFrame, DataFrame, dict[str, Any]]]:
    for width, params in ((2**18, {}), (8192, {"screenSize": 1000}), (8192, {})):
        name = f"text, d = {width:,}" + ", screenSize=1000" * bool(params)
        yield name, text(spark, 200_000, width, 0), text(spark, 20_000, width, 1), params
    yield (
        "simulation, d = 60,000",
        simulate(spark, 1500, 60_000),
        simulate(spark, 1500, 60_000, 1),
        {},
    )
    if folder := data_dir():
        split = next(splits(folder, "chowdary"))
        yield (
            "chowdary",
            frame(spark, split.x, split.y),
            frame(spark, split.test_x, split.test_y),
            {},
        )


def rows(spark: SparkSession, wanted: list[str]) -> Iterator[list[Any]]:
    for number, (name, train, test, params) in enumerate(cases(spark)):
        if wanted and str(number) not in wanted:
            continue
        train, test, ours = cached(train), cached(test), DistributedSparseLDA(**params)
        retire_workers()
        DistributedSparseLDA(screenSize=10).fit(test)  # warms the workers
        peers = {str(v): LogisticRegression(regParam=v, elasticNetParam=1) for v in (0.003, 0.03)}
        fits = race({key: partial(e.fit, train) for key, e in {**peers, "ours": ours}.items()}, 1)
        errors = {key: 1 - fits[key][1].evaluate(test).accuracy for key in fits}
        best, model = min(peers, key=errors.__getitem__), fits["ours"][1]
        scoring = race({key: partial(score, fits[key][1], train) for key in (best, "ours")})
        yield [
            *(name, fits[best][0], fits["ours"][0], fits[best][0] / fits["ours"][0]),
            *(errors[best], errors["ours"], scoring["ours"][0] / scoring[best][0]),
            *(worker_peak_megabytes(), len(model.selectedFeatures), model.summary.screening),
        ]
        spark.catalog.clearCache()


if __name__ == "__main__":
    header = ["data", "MLlib, s", "ours, s", "times faster", "MLlib's error", "our error"]
    header += ["scoring / MLlib", "worker's peak, MB", "features", "screening"]
    show("Wide data", header, rows(start_spark(), sys.argv[1:]))
