"""The real data sets, their splits, and how a classifier is measured on one."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.model_selection import StratifiedKFold, train_test_split

from pyspark_dslda.datasets._heart import heart_table


@dataclass
class Split:
    x: np.ndarray
    y: np.ndarray
    test_x: np.ndarray
    test_y: np.ndarray

    def measures(self, probabilities: np.ndarray, features: int) -> list[float]:
        """Test error, log loss and the number of features, from (test rows, K) probabilities."""
        own = probabilities[np.arange(len(self.test_y)), self.test_y]
        error = np.mean(probabilities.argmax(axis=1) != self.test_y)
        return [float(error), float(-np.log(own.clip(min=1e-15)).mean()), features]


def set_names(folder: Path) -> list[str]:
    return sorted(["heart", *(path.stem for path in folder.glob("*.npz"))])


def splits(folder: Path, name: str) -> Iterator[Split]:
    """Stratified 2:1 splits: three of a set of under 300 rows, and one of a larger."""
    if name == "heart":
        features, y, _ = heart_table(folder / "heart")
        x = features.to_numpy(float)
    else:
        data = np.load(folder / f"{name}.npz")
        x, y = data["X"].astype(float), data["y"].astype(int)
    for seed in range(3 if len(y) < 300 else 1):
        x_fit, x_test, y_fit, y_test = train_test_split(
            x, y, test_size=1 / 3, random_state=seed, stratify=y
        )
        yield Split(x_fit, y_fit, x_test, y_test)


def design_splits(folder: Path, name: str) -> Iterator[Split]:
    """Folds of the first split's training rows. Designs are compared on these, not on `splits`."""
    whole = next(splits(folder, name))
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(whole.x, whole.y))
    for fit, test in folds[: 5 if len(whole.y) < 700 else 2]:
        yield Split(whole.x[fit], whole.y[fit], whole.x[test], whole.y[test])
