"""Small Arrow batches while passes run: they bound memory, and wide rows move twice as fast."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch", 1024
_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch", 2**22
_LIMITS_BYTES_FROM = (4, 1)

Undo = Callable[[], None]

_lock = threading.Lock()
_passes_running: dict[int, tuple[int, Undo]] = {}


@contextmanager
def small_batches(spark: SparkSession, row_entries: Callable[[], int]) -> Iterator[None]:
    """The first of a session's passes lowers the setting, and the last puts it back.

    Before 4.1, Spark bounds a batch by rows alone, so `row_entries` must say how long they are.
    """
    setting, limit = _BYTES
    if tuple(map(int, spark.version.split(".")[:2])) < _LIMITS_BYTES_FROM:
        setting, limit = _ROWS[0], max(1, min(_ROWS[1], limit // (8 * max(row_entries(), 1))))
    with _lock:
        running, undo = _passes_running.get(id(spark)) or (0, _lower(spark, setting, limit))
        _passes_running[id(spark)] = (running + 1, undo)
    try:
        yield
    finally:
        with _lock:
            running, _ = _passes_running.pop(id(spark))
            if running > 1:
                _passes_running[id(spark)] = (running - 1, undo)
            else:
                undo()


def _lower(spark: SparkSession, setting: str, limit: int) -> Undo:
    with suppress(PySparkException):  # Some platforms lock their settings.
        chosen = spark.conf.get(setting, None)
        if chosen is None:
            spark.conf.set(setting, limit)
            return partial(spark.conf.unset, setting)
        if chosen.lstrip("-").isdigit() and not 0 < int(chosen) <= limit:
            spark.conf.set(setting, limit)
            return partial(spark.conf.set, setting, chosen)
    return lambda: None
