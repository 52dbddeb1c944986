"""`dslda train` on a gene table either way round, beside pandas and a fit in Python."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.frames import frame
from benchmarks.harness import race, show, start_spark
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.cli import main

SAMPLES, PROBES = 200, 54_675


def train(*arguments: Any) -> None:
    with redirect_stdout(io.StringIO()):
        assert main(["train", *map(str, arguments), "--label", "y", "--overwrite", "--json"]) == 0


def rows(folder: Path) -> Iterator[list[Any]]:
    spark, y = start_spark(), np.arange(SAMPLES) % 2
    x = np.random.default_rng(0).normal(7, 1, (SAMPLES, PROBES)).round(4)
    x[:, :20] += y[:, None]
    table = pd.DataFrame(x).add_suffix("_at").rename(index="s{}".format).round(4)
    table.assign(y=y).to_csv(folder / "rows.csv", index=False)
    table.T.to_csv(folder / "columns.csv")
    pd.DataFrame({"y": y}, table.index).to_csv(folder / "labels.csv")
    lda = DistributedSparseLDA()
    fits: dict[str, Any] = {
        "cached": partial(lda.fit, frame(spark, x, y)),
    }
    turned = ["--transpose", "--labels", folder / "labels.csv"]
    for name, flags in (("rows", []), ("columns", turned)):
        path = folder / f"{name}.csv"
        command = partial(train, path, "--model", folder / "model", *flags)
        times = race({"read": partial(pd.read_csv, path), **fits, "train": command}, 2)
        read, *fitted, trained = (seconds for seconds, _ in times.values())
        yield [name, read, *fitted, trained, *(trained / (read + fit) for fit in fitted)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header = ["samples in", "read_csv, s", "cached fit, s", "train, s", "/ read and fit"]
        show(f"{SAMPLES} samples, {PROBES:,} probes", header, rows(Path(scratch)))
