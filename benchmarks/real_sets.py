"""The real data sets, their splits, and scikit-learn's results on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedShuffleSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pyspark_dslda.datasets._heart import heart_table

#: The defaults were designed on these sets and on simulations. docs/accuracy.md has the exceptions.
DESIGN = ("musk", "vehicle", "spambase", "phoneme", "caravan", "gravier", "khan", "relathe")
CHECK = (
    *("basehock", "coil20", "chowdary", "golub", "christensen"),
    *("usps", "shuttle", "sonar", "heart"),
)


@dataclass
class Split:
    x: np.ndarray
    y: np.ndarray
    test_x: np.ndarray
    test_y: np.ndarray

    def measures(self, probabilities: np.ndarray, features: int) -> list[float]:
        """Test error, log loss and the number of features."""
        own = probabilities[np.arange(len(self.test_y)), self.test_y]
        error = np.mean(probabilities.argmax(axis=1) != self.test_y)
        return [float(error), float(-np.log(own.clip(min=1e-15)).mean()), features]


def splits(folder: Path, name: str) -> Iterator[Split]:
    """Stratified 2:1 splits: five of a set of under 1,000 rows, and one of a larger."""
    if name == "heart":
        features, y, _ = heart_table(folder / "heart")
        x = features.to_numpy(float)
    else:
        data = np.load(folder / f"{name}.npz")
        x, y = data["X"].astype(float), data["y"].astype(int)
    splitter = StratifiedShuffleSplit(5 if len(y) < 1000 else 1, test_size=1 / 3, random_state=0)
    for train, test in splitter.split(x, y):
        yield Split(x[train], y[train], x[test], y[test])


def class_shares(split: Split) -> list[float]:
    return split.measures(np.tile(np.bincount(split.y) / len(split.y), (len(split.test_y), 1)), 0)


def l1_logistic(split: Split) -> list[float]:
    """One against the rest, on standardized features, with C cross-validated by log loss."""
    lasso: Any = LogisticRegression(l1_ratio=1, solver="liblinear", tol=0.01, random_state=0)
    grid = {"onevsrestclassifier__estimator__C": [0.01, 0.03, 0.1, 0.3, 1, 3, 10]}
    pipeline = make_pipeline(StandardScaler(), OneVsRestClassifier(lasso))
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3).fit(split.x, split.y)
    used = np.vstack([each.coef_ for each in search.best_estimator_[-1].estimators_]).any(axis=0)
    return split.measures(search.predict_proba(split.test_x), int(used.sum()))
