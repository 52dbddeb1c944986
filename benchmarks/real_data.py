"""Test errors on real data, beside scikit-learn's shrinkage LDA and L1 logistic regression."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.arrays import arrays, error, frame, sparse_vector
from benchmarks.harness import show, start_spark
from benchmarks.worlds import data_dir
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.datasets import load_heart

SETS = ("spambase", "phoneme", "usps", "khan", "golub", "basehock")


def heart(spark: SparkSession, folder: Path) -> Iterator[list[Any]]:
    patients, splits = load_heart(spark, folder), np.load(folder / "splits.npz")
    (x, y), sites = arrays(patients), np.array([row.site for row in patients.collect()])
    pairs = zip(splits["train"], splits["test"], strict=True)
    halves = [(frame(spark, x[a], y[a], site=sites[a]), b) for a, b in pairs]
    for name, estimator in {
        "defaults": DistributedSparseLDA(),
        "method='naive'": DistributedSparseLDA(method="naive"),
        "method='centralized'": DistributedSparseLDA(method="centralized"),
        "refine=True": DistributedSparseLDA(refine=True),
        "DistributedSparseLDACV": DistributedSparseLDACV(),
    }.items():
        fits = [(estimator.setSiteCol("site").fit(train), test) for train, test in halves]
        errors = [error(model, x[test], y[test]) for model, test in fits]
        features = np.mean([len(model.selectedFeatures) for model, _ in fits])
        yield [name, f"{np.mean(errors):.3f} ± {np.std(errors):.3f}", features]


def _peers(train: tuple[np.ndarray, np.ndarray], test: tuple[np.ndarray, np.ndarray]) -> list[str]:
    # The shrunken covariance is invertible, and an SVD of it takes many minutes on the wide sets.
    with patch("scipy.linalg.lstsq", lambda matrix, right: [np.linalg.solve(matrix, right)]):
        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(*train)
    lasso = OneVsRestClassifier(
        LogisticRegression(l1_ratio=1, solver="liblinear", tol=0.01, random_state=0)
    )
    grid = {"onevsrestclassifier__estimator__C": [0.01, 0.1, 1, 10]}
    search = GridSearchCV(make_pipeline(StandardScaler(), lasso), grid, n_jobs=2).fit(*train)
    used = np.vstack([each.coef_ for each in search.best_estimator_[-1].estimators_]).any(axis=0)
    return [f"{1 - lda.score(*test):.3f}", f"{1 - search.score(*test):.3f} ({used.sum()})"]


def other_sets(spark: SparkSession, folder: Path) -> Iterator[list[Any]]:
    for name in SETS:
        data = np.load(folder / f"{name}.npz")
        x, y = data["X"].astype(float), data["y"].astype(int)
        if "is_train" in data:
            a, b = np.flatnonzero(data["is_train"]), np.flatnonzero(data["is_train"] == 0)
        else:
            a, b = train_test_split(np.arange(len(y)), test_size=0.3, stratify=y, random_state=0)
        train = frame(spark, x[a], y[a], sparse_vector if name == "basehock" else Vectors.dense)
        estimators = [DistributedSparseLDACV(numPartitions=m) for m in (1, 4)]
        models = [estimator.fit(train) for estimator in (DistributedSparseLDA(), *estimators)]
        ours = [f"{error(m, x[b], y[b]):.3f} ({len(m.selectedFeatures)})" for m in models]
        yield [
            name,
            f"{len(a):,} / {len(b):,}",
            x.shape[1],
            *ours,
            *_peers((x[a], y[a]), (x[b], y[b])),
        ]


if __name__ == "__main__" and (root := data_dir()):
    session = start_spark()
    header = ["fit", "test error", "features"]
    show("Heart, hospitals as sites, ten splits", header, heart(session, root / "heart"))
    header = ["data", "train / test", "d", "defaults", "tuned, m = 1", "tuned, m = 4"]
    show(
        "Test error (features)",
        [*header, "shrinkage LDA", "L1 logistic"],
        other_sets(session, root),
    )
