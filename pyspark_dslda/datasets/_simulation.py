"""The simulation of the paper's section 5.1."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession
from scipy import linalg, special

_CORRELATION, _SHIFTED = 0.8, 10


class Truth(NamedTuple):
    sigma: np.ndarray
    mean_gap: np.ndarray
    coefficients: np.ndarray
    bayes_error: float


def simulation_truth(num_features: int = 200) -> Truth:
    """The Σ, μ₁ − μ₀, β = Σ⁻¹(μ₁ − μ₀) and least possible error of `simulate`."""
    column = _CORRELATION ** np.arange(num_features)
    gap = (np.arange(num_features) < _SHIFTED).astype(float)
    beta = linalg.solve_toeplitz(column, gap).round(12) + 0.0
    error = float(special.ndtr(-np.sqrt(beta @ gap) / 2))
    return Truth(linalg.toeplitz(column), gap, beta, error)


def simulate(
    spark: SparkSession,
    num_rows: int,
    num_features: int = 200,
    seed: int = 0,
    num_partitions: int | None = None,
) -> DataFrame:
    """Columns `features` and `label`, generated on the executors.

    Two equal classes are Gaussian with Σⱼₖ = 0.8^|j−k|, and label 1 adds 1 to the first ten
    features. The rows depend on the seed, and not on `num_partitions`.
    """
    if num_rows < 0 or num_features < 1 or seed < 0:
        raise ValueError("num_rows and seed must be 0 or more, and num_features 1 or more.")
    block_rows = 2 * int(np.clip(2**18 // num_features, 1, 50))

    # Travels by value, so the executors need not have this package.
    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            blocks = batch["id"].to_numpy()
            for start in range(0, len(blocks), 10):
                xs, ys = [], []
                for block in blocks[start : start + 10]:
                    rng = np.random.default_rng([seed, block])
                    ys.append(rng.permutation(min(block_rows, num_rows - block * block_rows)) % 2)
                    xs.append(rng.standard_normal((num_features, len(ys[-1]))))
                x, y = np.hstack(xs), np.concatenate(ys).astype(float)
                x[1:] *= np.sqrt(1 - _CORRELATION**2)
                for j in range(1, num_features):
                    x[j] += _CORRELATION * x[j - 1]
                x[:_SHIFTED] += y
                offsets = pa.array(np.arange(len(y) + 1, dtype=np.int32) * num_features)
                values = pa.ListArray.from_arrays(offsets, pa.array(x.T.ravel()))
                yield pa.RecordBatch.from_arrays([values, pa.array(y)], ["values", "label"])

    blocks = spark.range(0, -(-num_rows // block_rows), 1, num_partitions)
    rows = blocks.mapInArrow(generate, "values array<double>, label double")
    return rows.select(array_to_vector(rows["values"]).alias("features"), "label")
