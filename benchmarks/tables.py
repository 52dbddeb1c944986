"""`dslda train` with nothing set, beside interpret's EBM, on raw tables. No Spark is used."""

import io
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

from benchmarks.harness import show
from benchmarks.worlds import data_dir
from pyspark_dslda import LocalModel
from pyspark_dslda.cli import main

#: From the path of the training rows to a model, and the number of columns that it reads.
Method = Callable[[Path], tuple[Any, int]]


def _ours(path: Path) -> tuple[Any, int]:
    folder = path.with_name("model")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        status = main(["train", str(path), "--label=label", f"--model={folder}"])
    if status:
        raise RuntimeError(said.getvalue())
    model = LocalModel.load(folder)
    return model, len(model.columns)


def _ebm(path: Path) -> tuple[Any, int]:
    from interpret.glassbox import ExplainableBoostingClassifier

    table = pd.read_parquet(path)
    labels = table.pop("label")
    model = ExplainableBoostingClassifier(interactions=0, n_jobs=1)
    return model.fit(table, labels), table.shape[1]


METHODS: dict[str, Method] = {"defaults": _ours, "EBM": _ebm}


def measure(method: Method, path: Path) -> list[float]:
    """Error, log loss, columns in use and CPU seconds, on a stratified 2:1 split."""
    table = pd.read_csv(path)
    table["label"] = pd.factorize(table["label"], sort=True)[0]
    train, test = train_test_split(table, test_size=1 / 3, random_state=0, stratify=table["label"])
    with tempfile.TemporaryDirectory() as folder:
        train.to_parquet(rows := Path(folder, "train.parquet"), index=False)
        start = time.process_time()
        model, columns = method(rows)
        seconds = time.process_time() - start
    labels = test.pop("label")
    risks = np.asarray(model.predict_proba(test))
    return [np.mean(risks.argmax(axis=1) != labels), log_loss(labels, risks), columns, seconds]


if __name__ == "__main__" and (root := data_dir()):
    warnings.simplefilter("ignore")
    methods = sys.argv[1:] or list(METHODS)
    found = {
        path.name.split(".")[0]: [measure(METHODS[name], path) for name in methods]
        for path in sorted((root / "tables").glob("*.csv.gz"))
    }
    found["mean"] = np.mean(list(found.values()), axis=0).tolist()
    cell = "{:.4f} / {:.3f} / {:.3g} / {:.1f}".format
    rows = ([name, *(cell(*each) for each in own)] for name, own in found.items())
    show("Error / log loss / columns / CPU seconds", ["data", *methods], rows)
