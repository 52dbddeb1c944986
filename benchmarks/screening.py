"""Hashed text and very wide tables, with default Params, beside MLlib's L1 logistic regression."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import HashingTF
from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.arrays import frame, sparse_vector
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
from benchmarks.worlds import World, data_dir, paper
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.datasets import simulate

VOCABULARY, TOPICAL, WORDS = 100_000, 400, 100
PENALTIES = (0.003, 0.01, 0.03)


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


def simulation(spark: SparkSession, rows: int, d: int, seed: int) -> DataFrame:
    """The paper's, with its columns shuffled."""
    order = np.random.default_rng(0).permutation(d)

    def shuffle(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            x = batch[0].flatten().to_numpy().reshape(-1, d)[:, order]
            values = pa.ListArray.from_arrays(np.arange(0, x.size + 1, d), x.ravel())
            yield pa.RecordBatch.from_arrays([values, batch[1]], ["x", "label"])

    arrays = simulate(spark, rows, d, seed).select(vector_to_array(F.col("features")), "label")
    shuffled = arrays.mapInArrow(shuffle, "x array<double>, label double")
    return shuffled.select(array_to_vector(F.col("x")).alias("features"), "label")


def cases(spark: SparkSession) -> dict[str, Callable[[int], DataFrame]]:
    """Each makes its training rows from 0, and its test rows from 1."""
    found: dict[str, Callable[[int], DataFrame]] = {
        "text": lambda part: text(spark, (200_000, 20_000)[part], 2**18, part),
        "text-8192": lambda part: text(spark, (200_000, 20_000)[part], 8192, part),
        "simulation": lambda part: simulation(spark, 1500, 60_000, part),
    }

    def real(folder: Path, name: str, part: int) -> DataFrame:
        split, form = next(splits(folder, name)), Vectors.dense if name == "chowdary" else None
        x, y = ((split.x, split.y), (split.test_x, split.test_y))[part]
        return frame(spark, x, y, form or sparse_vector)

    if folder := data_dir():
        found |= {name: partial(real, folder, name) for name in ("chowdary", "basehock", "relathe")}
    return found


def against_mllib(spark: SparkSession, wanted: list[str]) -> Iterator[list[Any]]:
    for name, make in cases(spark).items():
        if wanted and name not in wanted:
            continue
        train, test, ours = cached(make(0)), cached(make(1)), DistributedSparseLDA()
        retire_workers()
        peers = {str(v): LogisticRegression(regParam=v, elasticNetParam=1) for v in PENALTIES}
        entrants = {key: partial(each.fit, train) for key, each in {**peers, "ours": ours}.items()}
        # These first fits also warm the JVM and the workers.
        errors = {key: 1 - fit().evaluate(test).accuracy for key, fit in entrants.items()}
        best = min(peers, key=errors.__getitem__)
        fits = race({key: entrants[key] for key in (best, "ours")})
        model = fits["ours"][1]
        scoring = race({key: partial(score, fits[key][1], train) for key in fits}, rounds=7)
        yield [
            *(name, fits[best][0], fits["ours"][0], fits[best][0] / fits["ours"][0]),
            *(errors[best], errors["ours"], scoring["ours"][0] / scoring[best][0]),
            *(worker_peak_megabytes(), len(model.selectedFeatures), model.summary.screening),
        ]
        spark.catalog.clearCache()


def growth(spark: SparkSession) -> Iterator[list[Any]]:
    for rows, d in ((100_000, 2**18), (1_000_000, 2**18), (100_000, 10 * 2**18)):
        fit = partial(DistributedSparseLDA().fit, cached(text(spark, rows, d, 0)))
        retire_workers()
        DistributedSparseLDA().fit(text(spark, 5000, 2**18, 0))
        yield [f"{rows:,}", f"{d:,}", race({"": fit}, 1)[""][0], worker_peak_megabytes()]
        spark.catalog.clearCache()


def hard_cases(spark: SparkSession) -> Iterator[list[Any]]:
    """A feature whose class means are equal, and tuning on pure noise."""
    model = DistributedSparseLDA().fit(simulate(spark, 2000, 100_000))
    at = np.array(model.selectedFeatures)
    beta = model.coefficients.toArray()[at]
    # Only the kept features' covariance is needed, and all of it would not fit in memory.
    sigma, gap = 0.8 ** np.abs(at - at[:, None]), 1.0 * (at < 10)
    error = World(sigma, np.linalg.solve(sigma, gap)).error(beta, model.intercept)
    yield ["N = 2,000, d = 100,000: finds feature 11", bool(10 in at)]
    yield ["the same: error − Bayes", error - paper().bayes_error]
    noise = frame(spark, np.random.default_rng(0).normal(size=(100, 50_000)), np.arange(100) % 2)
    yield [
        "noise, N = 100, d = 50,000: cvError",
        DistributedSparseLDACV().fit(noise).summary.cvError,
    ]


if __name__ == "__main__":
    session, names, peak = start_spark(), sys.argv[1:], "worker's peak, MB"
    header = ["data", "MLlib, s", "ours, s", "times faster", "MLlib's error", "our error"]
    header += ["scoring / MLlib", peak, "features", "screening"]
    show("Wide data", header, against_mllib(session, names))
    if not names or "growth" in names:
        show("Hashed text", ["N", "d", "seconds", peak], growth(session))
    if not names or "hard" in names:
        show("Hard cases", ["case", "result"], hard_cases(session))
