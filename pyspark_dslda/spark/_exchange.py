"""One pass over a DataFrame: map partitions to keyed records, reduce by key, stream the results."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.spark import _wire
from pyspark_dslda.spark._batch_size import small_batches

Batches = Iterator[pa.RecordBatch]
Mapper = Callable[[Batches, int], Iterable[tuple[str, Any]]]  # also given the partition's index
Reducer = Callable[[str, Iterator[Any]], Iterable[Any]]

_FAILURE = "!failure"
_NOT_SHIPPED = (
    "An executor cannot import what pyspark_dslda needs ({}). Install the package on every "
    "executor (on Databricks: %pip install), or ship it as a zip with spark-submit --py-files, or "
    "on Spark Connect with spark.addArtifacts(path, pyfile=True)."
)


def exchange(
    frame: DataFrame, mapper: Mapper, reducer: Reducer, transport: str, description: str
) -> Iterator[tuple[str, Any]]:
    """Yield what `reducer` makes of each key's records, one result at a time."""
    with _described(frame.sparkSession, description), small_batches(frame.sparkSession):
        mapped = _map_partitions(frame, partial(_run_mapper, mapper), transport)
        reduced = _map_partitions(_grouped(mapped), partial(_run_reducer, reducer), transport)
        # `toLocalIterator` runs its last stage one task at a time, so that stage only sorts.
        rows = _grouped(reduced).select("key", "chunk").toLocalIterator()
        for key, results in _wire.decode((row[0], row[1]) for row in rows):
            for result in results:
                if key == _FAILURE:
                    raise result
                yield key, result


def task_threads() -> int:
    """The cores that Spark gave this task."""
    context = TaskContext.get()
    return max(1, int(context.cpus())) if context else 1


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def _grouped(frame: DataFrame) -> DataFrame:
    return frame.repartition("key").sortWithinPartitions("key", "position")


def _run_mapper(mapper: Mapper, batches: Batches, task: int) -> Batches:
    return _wire.encode(_guarded(lambda: mapper(batches, task)), task)


def _run_reducer(reducer: Reducer, batches: Batches, task: int) -> Batches:
    def results() -> Iterator[tuple[str, Any]]:
        for key, records in _wire.decode(_wire.rows_of(batches)):
            for result in islice(records, 1) if key == _FAILURE else reducer(key, records):
                yield key, result

    return _wire.encode(_guarded(results), task)


def _guarded(work: Callable[[], Iterable[tuple[str, Any]]]) -> Iterator[tuple[str, Any]]:
    """Send a refusal as data: raised here, it would be retried and wrapped in a Java trace."""
    try:
        yield from work()
    except Refusal as error:
        yield _FAILURE, ValueError(str(error))
    except ImportError as error:
        yield _FAILURE, ImportError(f"On an executor: {error}")


def _map_partitions(
    frame: DataFrame, function: Callable[[Batches, int], Batches], transport: str
) -> DataFrame:
    payload = pickle.dumps(function)

    # These two travel by value and refer to nothing in this package, so they run without it.
    def on_batches(batches: Iterable[pa.RecordBatch]) -> Batches:
        context = TaskContext.get()
        task = context.partitionId() if context else 0
        try:
            work = pickle.loads(payload)
        except ImportError as error:
            failure = pickle.dumps(ImportError(_NOT_SHIPPED.format(error)))
            row = {"key": [_FAILURE], "position": [task << 32], "chunk": [failure]}
            yield pa.RecordBatch.from_pydict(row)
        else:
            yield from work(iter(batches), task)

    if transport == "arrow":
        return frame.mapInArrow(on_batches, _wire.SCHEMA)

    from pyspark.sql.pandas.types import to_arrow_schema

    schema = to_arrow_schema(frame.schema)

    def on_rows(rows: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
        remaining = iter(rows)
        blocks = iter(lambda: [row.asDict() for row in islice(remaining, 256)], [])
        for batch in on_batches(pa.RecordBatch.from_pylist(block, schema) for block in blocks):
            yield from zip(*batch.to_pydict().values(), strict=True)

    return frame.sparkSession.createDataFrame(frame.rdd.mapPartitions(on_rows), _wire.SCHEMA)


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
