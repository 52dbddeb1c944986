"""Curves on the raw tables, beside interpret's EBM and boosted trees. No Spark is used."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import train_test_split

from benchmarks.harness import show
from benchmarks.real_sets import Split
from benchmarks.worlds import data_dir
from pyspark_dslda.sklearn import SparseLDA


def split_of(path: Path) -> tuple[Split, np.ndarray]:
    """A stratified 2:1 split, with dummies and medians in the gaps; and each feature's column."""
    table = pd.read_csv(path)
    y = pd.factorize(table.pop("label"), sort=True)[0]
    parts = [pd.get_dummies(table[[name]], dummy_na=table[name].hasnans) for name in table]
    owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    x = pd.concat(parts, axis=1).to_numpy(float)
    x, test_x, y, test_y = train_test_split(x, y, test_size=1 / 3, random_state=0, stratify=y)
    x, test_x = (np.where(np.isnan(rows), np.nanmedian(x, axis=0), rows) for rows in (x, test_x))
    return Split(x, y, test_x, test_y), owners


def _ebm() -> Any:
    from interpret.glassbox import ExplainableBoostingClassifier

    return ExplainableBoostingClassifier(interactions=0, outer_bags=2, n_jobs=1)


METHODS: dict[str, Callable[[], Any]] = {
    "defaults": SparseLDA,
    "curves": partial(SparseLDA, featureTransform="curves"),
    "curves, tuned": partial(SparseLDA, featureTransform="curves", tune=True),
    "auto": partial(SparseLDA, featureTransform="auto"),
    "EBM": _ebm,
    "boosted trees": partial(HistGradientBoostingClassifier, random_state=0),
}


def measure(model: Any, split: Split, owners: np.ndarray) -> list[float]:
    """Error, log loss, the raw columns in use, and CPU seconds."""
    start = time.process_time()
    model.fit(split.x, split.y)
    seconds = time.process_time() - start
    used = owners[model.get_support()] if isinstance(model, SparseLDA) else owners
    return [*split.measures(model.predict_proba(split.test_x), len(set(used))), seconds]


if __name__ == "__main__" and (root := data_dir()):
    warnings.simplefilter("ignore")
    methods = sys.argv[1:] or list(METHODS)
    found = {
        path.name.split(".")[0]: [measure(METHODS[m](), *split_of(path)) for m in methods]
        for path in sorted((root / "tables").glob("*.csv.gz"))
    }
    found["mean"] = np.mean(list(found.values()), axis=0).tolist()
    cell = "{:.3f} / {:.3f} / {:.1f} / {:.1f}".format
    rows = ([name, *(cell(*each) for each in own)] for name, own in found.items())
    show("Error / log loss / columns / CPU seconds", ["data", *methods], rows)
