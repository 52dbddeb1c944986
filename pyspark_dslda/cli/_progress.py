"""A one-line progress bar on standard error, shown only on a terminal."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from pyspark_dslda.spark._tables.engine import JOB_PREFIX

_WIDTH = 20
_INTERVAL = 0.25


@contextmanager
def progress_bar(spark: SparkSession) -> Iterator[None]:
    before = spark.sparkContext.getLocalProperty("spark.job.description")
    done = threading.Event()
    thread = threading.Thread(target=_draw, args=(spark, done), daemon=True)
    if sys.stderr.isatty():
        thread.start()
    try:
        yield
    finally:
        done.set()
        if thread.is_alive():
            thread.join()
        spark.sparkContext.setJobDescription(before)  # type: ignore[arg-type]


def _draw(spark: SparkSession, done: threading.Event) -> None:
    start, shown = time.monotonic(), 0
    state = ("starting", 0, 1)
    try:
        while not done.wait(_INTERVAL):
            state = _running(spark) or (state[0], state[2], state[2])
            step, finished, tasks = state
            bar = ("#" * (_WIDTH * finished // tasks)).ljust(_WIDTH, "-")
            line = f"[{bar}] {finished}/{tasks} {time.monotonic() - start:.0f}s {step}"
            line = line[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(shown), end="", file=sys.stderr, flush=True)
            shown = len(line)
    except Exception:
        pass  # If the JVM has gone, the command itself says so.
    finally:
        print("\r" + " " * shown + "\r", end="", file=sys.stderr, flush=True)


def _running(spark: SparkSession) -> tuple[str, int, int] | None:
    """The description of the newest running job, its finished tasks and all its tasks."""
    context = spark.sparkContext
    jobs = context.statusTracker().getActiveJobsIds()
    if not jobs:
        return None
    job = context._jsc.sc().statusStore().job(max(jobs))  # The tracker has no descriptions.
    step = job.description().get() if job.description().isDefined() else "working"
    tasks = max(job.numTasks() - job.numSkippedTasks(), 1)
    return (
        step.removeprefix(JOB_PREFIX).partition("\n")[0],
        min(job.numCompletedTasks(), tasks),
        tasks,
    )
