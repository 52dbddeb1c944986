"""The runner for a DataFrame: map its partitions, shuffle by key, reduce, stream the results."""

import gc
import json
import pickle
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import has_first_round
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._scans.runner import Census, Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import sharding_of
from pyspark_dslda.spark._engine import wire
from pyspark_dslda.spark._engine.batch_size import small_batches
from pyspark_dslda.spark._engine.batches import BatchReader
from pyspark_dslda.spark._engine.results import fetch, fetch_at_once

Batches = Iterator[pa.RecordBatch]

_MIN_TASKS, _TASK_BYTES, _NO_LIMIT = 128, 2**26, 2**20
# The driver reduces the sums of a few tasks. A cached input of up to so many bytes takes few.
_SMALL, _FEW_TASKS, _LEAST_TASK_BYTES = 2**27, 4, 2**21
_UNKNOWN = 2**62  # Spark's estimate of a size is above this where it cannot tell.
# A reducer of a sum takes the records of so many tasks at most, up to 32,768 tasks in all.
_FAN_IN, _MAX_LEVELS = 32, 2
_GROUP = "\x1f"  # parts a key from the number of its group of tasks
_MAX_REDUCERS = 64
_SURELY_SHORT = 2048  # A whole batch of such rows is 16 MB.
_FAILURE = "!failure"
NOT_SHIPPED = (
    "An executor cannot import what pyspark_dslda needs ({}). Install the package on every "
    "executor (on Databricks: %pip install), or ship it as a zip with spark-submit --py-files, or "
    "on Spark Connect with spark.addArtifacts(path, pyfile=True)."
)


class SparkRunner:
    """`frame` has the columns that `reader` expects. `transport` is "arrow" or "rdd".

    Unless it `may_merge` them, the partitions of an input that is not cached stay as they are.
    A fit that `only_sums` has no shards, so it does not matter where its passes are reduced. If it
    also `sends_little`, a task sends the moments of one shortlist at most, whatever its rows.
    """

    def __init__(
        self,
        frame: DataFrame,
        reader: BatchReader,
        transport: str,
        width: int | None,
        classes: int,
        cached: bool,
        may_merge: bool,
        only_sums: bool = False,
        sends_little: bool = False,
    ) -> None:
        spark, self.width, self.classes = frame.sparkSession, width, classes
        if transport == "rdd" and ".connect." in type(spark).__module__:
            raise ValueError("Spark Connect has no RDDs. Use transport='arrow', the default.")
        if frame.isStreaming:
            raise ValueError(
                "A stream cannot be fitted. Fit on a table; `transform` takes streams."
            )
        self._cores = _cores(spark)
        self._size = estimated_bytes(frame)
        self._is_small = cached and only_sums and self._size <= _SMALL
        self._is_large = cached and _SMALL < self._size < _UNKNOWN
        self._frame, self._tasks = self._merged(frame, cached, may_merge, only_sums)
        self._sends_little = sends_little
        self._reduces_here = self._is_small or (sends_little and self._tasks <= _FEW_TASKS)
        self._least_tasks = self._tasks if cached and not self._is_small else 1
        self._reader, self._transport, self._columns = reader, transport, frame.columns
        self._row_entries = cache(partial(_stored_entries, frame, width))

    def _merged(
        self, frame: DataFrame, cached: bool, may_merge: bool, only_sums: bool
    ) -> tuple[DataFrame, int]:
        """With its most tasks. A Python task is slow to start, so small partitions are merged."""
        tasks = max(_MIN_TASKS, 2 * self._cores)
        if cached and only_sums and not self._is_small and _is_one_machine(frame.sparkSession):
            tasks = self._cores  # No rows move, and each further task would send its own sums.
        if self._is_small:
            tasks = min(self._cores, _FEW_TASKS, 1 + self._size // _LEAST_TASK_BYTES)
        elif not cached:  # Fewer tasks also slow the user's own last stage, so it must be small.
            tasks = max(tasks, self._size // _TASK_BYTES if may_merge else _NO_LIMIT)
        elif (partitions := _partitions(frame)) <= tasks:
            # Even a `coalesce` that merges nothing runs tasks away from their cached rows.
            return frame, partitions
        return frame.coalesce(tasks) if tasks < _NO_LIMIT else frame, min(tasks, _NO_LIMIT)

    def whole_partitions(self, shards: int) -> int:
        """If they prove to be sorted, the fit scans again, which costs little only when cached."""
        return self._tasks if self._is_large and self._tasks >= min(shards, self._cores) else 1

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        frame, reader, transport = self._frame, self._reader, self._transport
        spark = frame.sparkSession
        # Any column can make a row invalid. A raw table has no vectors to pick from.
        if columns is not None and "values" in self._columns and not reader.skip_invalid:
            frame, reader = _picked(frame, columns), replace(reader, picked=True)
        with _described(spark, job.description), small_batches(spark, self._row_entries):
            levels = self._levels() if job.is_sum else 0
            fan_in = _FAN_IN if levels else 0
            step = partial(_map, job, reader, self._least_tasks, fan_in)
            mapped = _map_partitions(frame, step, transport)
            if self._reduces_here and (sent := fetch_at_once(mapped)) is not None:
                yield from _raised(_reduced(job, sent))
                return
            for left in reversed(range(levels)):
                step = partial(_add_up, job, fan_in if left else 0)
                mapped = _map_partitions(_by_key(mapped), step, transport)
            shuffled = _by_key(mapped, min(job.slow_keys, self._cores))
            reduced = _map_partitions(shuffled, partial(_reduce, job), transport)
            if self._sends_little and (sent := fetch_at_once(reduced)) is not None:
                yield from _raised((key, v) for key, values in wire.decode(sent) for v in values)
                return
            in_parallel = job.slow_keys > 1 or ("site" in self._columns and not job.is_sum)
            fetched = fetch(reduced, in_parallel)
            yield from _raised((key, result) for key, results in fetched for result in results)

    def _levels(self) -> int:
        """How often a sum is reduced by groups of tasks, before one reducer takes what is left."""
        if self._size <= _SMALL:  # The tasks send no more than their rows.
            return 0
        return sum(self._tasks > _FAN_IN**level for level in range(1, _MAX_LEVELS + 1))


def frame_runner(
    frame: DataFrame, reader: Any, settings: Settings, width: int | None, classes: int, cached: bool
) -> SparkRunner:
    # With the penalties set, the partitions are the paper's machines, and its result is exact.
    may_merge = RoundSettings.of(settings).calibrated or not sharding_of(settings).in_place
    only_sums = not has_first_round(settings)
    is_longer = settings.given("screenSize", "refineSize", "refineSizeGrid")
    sends_little = only_sums and sharding_of(settings).folds == 1 and not is_longer
    about = settings.transport, width, classes, cached
    return SparkRunner(frame, reader, *about, may_merge, only_sums, sends_little)


def _raised(records: Records) -> Records:
    for key, result in records:
        if key == _FAILURE:
            raise result
        yield key, result


def is_cached(dataset: DataFrame) -> bool:
    with suppress(PySparkException):  # Some platforms have no cache, and refuse the question.
        return dataset.storageLevel.useMemory or dataset.storageLevel.useDisk
    return False


def _cores(spark: SparkSession) -> int:
    if context := vars(spark).get("_sc"):
        return context.defaultParallelism
    # Connect has no context, but a range has a partition a core.
    return _partitions(spark.range(2**14))


def _is_one_machine(spark: SparkSession) -> bool:
    with suppress(PySparkException):  # Some platforms hide their settings.
        return bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", "") or ""))
    return False


def _partitions(frame: DataFrame) -> int:
    """On Connect it is the last one with rows that counts."""
    if "_jdf" in vars(frame):
        return frame.rdd.getNumPartitions()
    return max((row[0] for row in frame.select(F.spark_partition_id()).tail(1)), default=0) + 1


def _stored_entries(frame: DataFrame, width: int | None) -> int:
    """Of a row. Wide vectors may well be sparse, so there the first few rows are looked at."""
    if "values" not in frame.columns:  # a raw table
        return len(frame.columns)
    if width and width <= _SURELY_SHORT:
        return width
    return max((row[0] or 0 for row in frame.selectExpr("size(values)").take(16)), default=0)


def estimated_bytes(frame: Any) -> int:
    """By Spark's optimizer, which answers 2⁶³ where it cannot tell."""
    with suppress(Exception):  # These are private, and some platforms forbid them.
        if "_jdf" in vars(frame):
            return int(str(frame._jdf.queryExecution().optimizedPlan().stats().sizeInBytes()))
        size, unit = re.findall(r"sizeInBytes=([\d.]+) (\w)", frame._explain_string(mode="cost"))[0]
        return int(float(size) * 1024 ** "BKMGTPE".index(unit))
    return 2**63


def _picked(frame: DataFrame, columns: np.ndarray) -> DataFrame:
    """Dense rows as sparse ones of these columns, so that the others never cross to Python."""
    if "size" not in frame.columns:
        frame = frame.selectExpr("*", "-1 AS size", "CAST(array() AS array<int>) AS indices")
    wanted = f"from_json('{json.dumps(columns.tolist())}', 'array<int>')"
    picked = {
        "size": "size(values)",
        "indices": wanted,
        "values": f"transform({wanted}, j -> get(values, j))",
    }
    return frame.withColumns(
        {name: F.expr(f"IF(size < 0, {sql}, {name})") for name, sql in picked.items()}
    )


@cache
def _freeze_imports() -> None:
    """Spark collects garbage after every task, and would walk all of SciPy's objects each time."""
    gc.collect()
    gc.freeze()


def _task_threads() -> int:
    """The cores that Spark gave this task."""
    context = TaskContext.get()
    return max(1, int(context.cpus())) if context else 1


def _by_key(frame: DataFrame, tasks: int = 0) -> DataFrame:
    """Each key's rows together and in order. Given `tasks`, numbered keys take turns among them."""
    if not 1 < tasks <= _MAX_REDUCERS:  # Spark picks the number of tasks from the data's size.
        return frame.repartition("key").sortWithinPartitions("key", "position")
    # Spark partitions by a hash, so look up a number whose hash is the task that is wanted.
    wanted = f"coalesce(try_cast(key AS int), 0) % {tasks}"
    number = f"filter(sequence(0, {20 * tasks}), i -> pmod(hash(i), {tasks}) = {wanted})[0]"
    return frame.repartition(tasks, F.expr(number)).sortWithinPartitions("key", "position")


def _map(
    job: Pass, reader: BatchReader, tasks: int, fan_in: int, batches: Batches, task: int
) -> Batches:
    _freeze_imports()
    census = Census()
    partition = Partition(task, reader.read(batches, census), census, _task_threads(), tasks)
    return _grouped(_guarded(job.map(partition)), task, fan_in)


def _grouped(records: Records, sender: int, fan_in: int) -> Batches:
    """Unless `fan_in` is 0, each key gets the number of the sender's group of so many."""
    suffix = f"{_GROUP}{sender // fan_in}" if fan_in else ""
    return wire.encode(((key + suffix, value) for key, value in records), sender)


def _add_up(job: Pass, fan_in: int, batches: Batches, task: int) -> Batches:
    """Reduce each group, which is then a sender itself."""
    _freeze_imports()
    for grouped, values in wire.decode(wire.rows_of(batches)):
        # An executor that lacks the package reports that with no group.
        key, group = (grouped, "0") if grouped == _FAILURE else grouped.rsplit(_GROUP, 1)
        yield from _grouped(_guarded(_results(job, key, values)), int(group), fan_in)


def _reduce(job: Pass, batches: Batches, task: int) -> Batches:
    _freeze_imports()
    return wire.encode(_reduced(job, wire.rows_of(batches)), task)


def _reduced(job: Pass, rows: Iterable[Any]) -> Records:
    return _guarded(chain.from_iterable(_results(job, *each) for each in wire.decode(rows)))


def _results(job: Pass, key: str, values: Iterator[Any]) -> Records:
    results = islice(values, 1) if key == _FAILURE else job.reduce(key, values, _task_threads())
    yield from ((key, result) for result in results)


def _guarded(records: Records) -> Records:
    """Send a refusal as data: raised here, it would be retried and wrapped in a Java trace."""
    try:
        yield from records
    except Refusal as error:
        yield _FAILURE, ValueError(*error.args)
    except ImportError as error:
        yield _FAILURE, ImportError(f"On an executor: {error}")


def _map_partitions(
    frame: DataFrame, function: Callable[[Batches, int], Batches], transport: str
) -> DataFrame:
    payload = pickle.dumps(function)

    # The inner functions use nothing of this package, so they can report that an executor lacks it.
    def on_batches(batches: Iterable[pa.RecordBatch]) -> Batches:
        context = TaskContext.get()
        task = context.partitionId() if context else 0
        try:
            from pyspark_dslda.spark._engine.wire import loads

            work = loads(payload)
        except ImportError as error:
            failure = pickle.dumps(ImportError(NOT_SHIPPED.format(error)))
            row = {"key": [_FAILURE], "position": [task << 32], "chunk": [failure]}
            yield pa.RecordBatch.from_pydict(row)
        else:
            yield from work(iter(batches), task)

    if transport == "arrow":
        return frame.mapInArrow(on_batches, wire.SCHEMA)

    from pyspark.sql.pandas.types import to_arrow_schema

    schema = to_arrow_schema(frame.schema)

    def on_rows(rows: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
        remaining = iter(rows)
        blocks = iter(lambda: [row.asDict() for row in islice(remaining, 256)], [])
        for batch in on_batches(pa.RecordBatch.from_pylist(block, schema) for block in blocks):
            yield from zip(*batch.to_pydict().values(), strict=True)

    return frame.sparkSession.createDataFrame(frame.rdd.mapPartitions(on_rows), wire.SCHEMA)


@contextmanager
def _described(spark: SparkSession, description: str) -> Iterator[None]:
    """Name the jobs in Spark's UI. Connect has no context, and no way to do so."""
    context = vars(spark).get("_sc")
    if context is None:
        yield
        return
    before = context.getLocalProperty("spark.job.description")
    context.setJobDescription(f"dslda: {description}")
    try:
        yield
    finally:
        context.setJobDescription(before)
