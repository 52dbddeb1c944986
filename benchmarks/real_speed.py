"""Fit times on the real sets, beside MLlib's L1 logistic regression on the same cached rows."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.ml.classification import LogisticRegression
from pyspark.ml.linalg import Vectors
from pyspark.sql import DataFrame, SparkSession
from scipy.stats import gmean

from benchmarks.arrays import frame, sparse_vector
from benchmarks.harness import cached, mllib_validator, race, show, start_spark
from benchmarks.real_sets import set_names, splits
from benchmarks.worlds import data_dir
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV

PEER = partial(LogisticRegression, regParam=0.01, elasticNetParam=1)


def frames(
    spark: SparkSession, folder: Path, names: Sequence[str]
) -> Iterator[tuple[str, DataFrame]]:
    """The training rows of each set's first split; as sparse vectors if under 5% are not zero."""
    for name in names:
        split = next(splits(folder, name))
        form = sparse_vector if (split.x != 0).mean() < 0.05 else Vectors.dense
        dataset = cached(frame(spark, split.x, split.y, form))
        yield name, dataset
        dataset.unpersist()


def defaults(sets: Iterator[tuple[str, DataFrame]]) -> Iterator[list[Any]]:
    """`solver="highs"` is what a fit does without the `fast` extra."""
    ratios: list[list[float]] = []
    for name, dataset in sets:
        estimators = PEER(), DistributedSparseLDA(), DistributedSparseLDA(solver="highs")
        entrants = {each.uid: partial(each.fit, dataset) for each in estimators}
        race(entrants, rounds=0 if ratios else 3)  # warms the JVM and the workers
        peer, ours, plain = (seconds for seconds, _ in race(entrants).values())
        ratios.append([peer / ours, peer / plain])
        yield [name, peer, ours, *ratios[-1]]
    yield ["geometric mean", "", "", *gmean(ratios)]


def tuned(sets: Iterator[tuple[str, DataFrame]]) -> Iterator[list[Any]]:
    for name, dataset in sets:
        ours = DistributedSparseLDACV(), DistributedSparseLDACV(featureTransform="auto")
        entrants = {
            each.uid: partial(each.fit, dataset) for each in (mllib_validator(PEER()), *ours)
        }
        peer, *times = (seconds for seconds, _ in race(entrants, rounds=1).values())
        yield [name, peer, *times, *(peer / seconds for seconds in times)]


if __name__ == "__main__" and (root := data_dir()):
    session, part, names = start_spark(), sys.argv[1:2], sys.argv[2:] or set_names(root)
    if part != ["tuned"]:
        header = ["data", "MLlib, s", "defaults, s", "times faster", "without `fast`"]
        show("Default fits", header, defaults(frames(session, root, names)))
    if part != ["defaults"]:
        header = [
            "data",
            "CrossValidator, s",
            "tuned, s",
            "with auto, s",
            "times faster",
            "with auto",
        ]
        show("Tuning, 5 folds", header, tuned(frames(session, root, names)))
