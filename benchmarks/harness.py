"""Clocks, memory gauges, Spark, and the printed tables."""

import os
import re
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame, SparkSession
from scipy.linalg import blas

from benchmarks.frames import text
from pyspark_dslda._java import require_java
from pyspark_dslda.datasets import simulate


def start_spark() -> SparkSession:
    require_java()
    warnings.simplefilter("ignore")
    os.environ.update(PYSPARK_PYTHON=sys.executable, PYTHONWARNINGS="ignore")
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    spark = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.memory", "10g")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def cached(frame: DataFrame) -> DataFrame:
    frame.cache().count()
    return frame


def score(model: Any, frame: DataFrame) -> None:
    outputs = model.transform(frame).select("rawPrediction", "probability", "prediction")
    outputs.write.format("noop").mode("overwrite").save()


def mllib(penalty: float = 0.002) -> LogisticRegression:
    return LogisticRegression(regParam=penalty, elasticNetParam=1)


def warm_up(spark: SparkSession, *estimators: Any) -> None:
    """The JVM compiles, and the workers import, on fits that are not timed."""
    frames = [cached(simulate(spark, 20_000, 100)), cached(text(spark, 10_000, 20_000))]
    for frame in frames:
        for estimator in (mllib(), *estimators):
            estimator.fit(frame)
        frame.unpersist()


def floor(frame: DataFrame) -> None:
    """The least that a fit can do: move the rows to Python, and form their Gram matrix."""

    def gram(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        total = None
        for batch in batches:
            x = batch[0].flatten().to_numpy().reshape(batch.num_rows, -1)
            total = blas.dsyrk(1.0, x.T, beta=1.0, c=total, overwrite_c=True)
        yield pa.RecordBatch.from_pydict({"sum": [0.0 if total is None else total[0, 0]]})

    arrays = frame.select(vector_to_array(frame["features"]), "label")
    arrays.mapInArrow(gram, "sum double").collect()


def race(
    entrants: Mapping[str, Callable[[], Any]],
    rounds: int = 3,
    long_enough: float = 15.0,
    before: Callable[[], None] = lambda: None,
) -> dict[str, tuple[float, Any]]:
    """Each entrant's median seconds and last result. They take turns, so drift hits all alike.

    One that takes `long_enough` seconds runs only once.
    """
    times: dict[str, list[float]] = {name: [] for name in entrants}
    results = {}
    for _ in range(rounds):
        for name, entrant in entrants.items():
            if times[name] and times[name][0] >= long_enough:
                continue
            before()
            start = time.perf_counter()
            results[name] = entrant()
            times[name].append(time.perf_counter() - start)
    return {name: (statistics.median(times[name]), results[name]) for name in results}


def _workers() -> list[psutil.Process]:
    """The processes that Spark's Python daemon has forked."""
    jvms = [child for child in psutil.Process().children() if child.name() == "java"]
    return [worker for jvm in jvms for daemon in jvm.children() for worker in daemon.children()]


def retire_workers() -> None:
    """The next job starts new Python workers, which have imported and compiled nothing."""
    workers = _workers()
    for worker in workers:
        worker.kill()
    psutil.wait_procs(workers, timeout=5)


def peak_megabytes(pid: int | str = "self") -> float:
    """A process's highest resident memory so far, or 0 if it is a zombie. Linux only."""
    status = Path(f"/proc/{pid}/status").read_text()
    return sum(map(int, re.findall(r"VmHWM:\s*(\d+)", status))) * 1024 / 1e6


def worker_peak_megabytes() -> float:
    return max(peak_megabytes(worker.pid) for worker in _workers())


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[Any]:
    """Print a Markdown table as its rows arrive, and give them back."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    shown = []
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
        shown.append(row)
    return shown


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
