"""A one-line progress bar on standard error, shown only on a terminal."""

import shutil
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from pyspark import SparkContext

from pyspark_dslda.spark._tables.engine import JOB_PREFIX

_WIDTH, _INTERVAL = 20, 0.25


@contextmanager
def progress_bar(context: SparkContext) -> Iterator[None]:
    """Its failure is dropped: if the JVM has gone, the command itself says so."""
    before, done = context.getLocalProperty("spark.job.description"), Event()
    with ThreadPoolExecutor(1) as pool:
        if sys.stderr.isatty():
            pool.submit(_draw, context, done).add_done_callback(lambda _: _show(""))
        try:
            yield
        finally:
            done.set()
            context.setJobDescription(before)  # type: ignore[arg-type]


def _draw(context: SparkContext, done: Event) -> None:
    start, step, finished, tasks = time.monotonic(), "starting", 0, 1
    while not done.wait(_INTERVAL):
        if jobs := context.statusTracker().getActiveJobsIds():
            job = context._jsc.sc().statusStore().job(max(jobs))  # The tracker has no descriptions.
            step = job.description().get() if job.description().isDefined() else "working"
            tasks = max(job.numTasks() - job.numSkippedTasks(), 1)
            finished = min(job.numCompletedTasks(), tasks)
        else:
            finished = tasks
        bar, seconds = "#" * (_WIDTH * finished // tasks), time.monotonic() - start
        text = step.removeprefix(JOB_PREFIX).partition("\n")[0]
        _show(f"[{bar:-<{_WIDTH}}] {finished}/{tasks} {seconds:.0f}s {text}")


def _show(line: str) -> None:
    width = shutil.get_terminal_size().columns - 1
    print(f"{line:{width}.{width}}", end="\r", file=sys.stderr, flush=True)
