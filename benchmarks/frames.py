"""The DataFrames that the speed benchmarks fit."""

import atexit
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.ml.feature import HashingTF
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

VOCABULARY, TOPICAL, WORDS = 100_000, 400, 100


def frame(spark: SparkSession, x: Any, y: np.ndarray, partitions: int = 4) -> DataFrame:
    """Cached ML vectors: sparse ones for a CSR matrix, and dense ones for an array."""
    is_dense, d = isinstance(x, np.ndarray), x.shape[1]
    # Parquet is far quicker than a list of rows. Connect lists the files again for each plan.
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    for number, at in enumerate(np.array_split(np.arange(len(y)), partitions)):
        rows, count = x[at], len(at)
        starts = np.arange(count + 1, dtype=np.int32) * d if is_dense else rows.indptr
        parts = {
            "type": pa.array(np.full(count, is_dense, np.int8)),
            "size": pa.array(np.full(count, d, np.int32), mask=np.full(count, is_dense)),
            "indices": pa.nulls(count, pa.list_(pa.int32()))
            if is_dense
            else pa.ListArray.from_arrays(starts, rows.indices.astype(np.int32)),
            "values": pa.ListArray.from_arrays(starts, rows.ravel() if is_dense else rows.data),
        }
        vectors = pa.StructArray.from_arrays(list(parts.values()), list(parts))
        table = pa.table({"features": vectors, "label": y[at].astype(float)})
        parquet.write_table(table, f"{folder}/{number}", use_dictionary=False)
    reader = spark.read.schema(StructType().add("features", VectorUDT()).add("label", "double"))
    dataset = reader.parquet(folder).repartition(partitions).cache()
    dataset.count()
    return dataset


def text(spark: SparkSession, rows: int, width: int) -> DataFrame:
    """Hashed words by Zipf's law. Each class favours its half of 400 fairly common ones."""

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        usual, tilt = 1 / (np.arange(VOCABULARY) + 10.0), np.zeros(VOCABULARY)
        topical = np.random.default_rng(0).choice(5000, TOPICAL, replace=False)
        tilt[topical] = np.resize([0.6, -0.6], TOPICAL)
        for batch in batches:
            rng, count = np.random.default_rng(batch[0][0].as_py()), batch.num_rows
            labels, words = rng.integers(0, 2, count), np.zeros((count, WORDS), int)
            for label in (0, 1):
                odds, shape = usual * np.exp((2 * label - 1) * tilt), words[labels == label].shape
                words[labels == label] = rng.choice(VOCABULARY, shape, p=odds / odds.sum())
            lists = pa.ListArray.from_arrays(np.arange(count + 1) * WORDS, words.ravel())
            yield pa.RecordBatch.from_pydict({"words": lists, "label": 1.0 * labels})

    documents = spark.range(rows, numPartitions=4).mapInArrow(
        write, "words array<long>, label double"
    )
    hashing = HashingTF(inputCol="words", outputCol="features", numFeatures=width)
    return hashing.transform(documents).select("features", "label")
