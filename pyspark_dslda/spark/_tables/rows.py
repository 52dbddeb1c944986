"""A DataFrame as a table's rows."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from pyspark_dslda._cells.arrays import VECTOR
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._tables.rows import Batches, Lines, Reader, Step, bounded, stepped
from pyspark_dslda._tables.table import Table, check_width, positional
from pyspark_dslda.core._scans.runner import Batch, Census, Runner
from pyspark_dslda.spark._engine.runner import is_cached
from pyspark_dslda.spark._engine.wire import loads
from pyspark_dslda.spark._training import frame_runner

_Result = TypeVar("_Result")
_Steps = tuple[tuple[Sequence[str], Step, Sequence[str]], ...]


@dataclass(frozen=True)
class SparkRows:
    """`steps` wait for the function that reads their result, so that rows cross to Python once."""

    source: DataFrame
    fields: Sequence[T.StructField]  # after the steps
    is_cached: bool = False
    steps: _Steps = ()
    width: int = 1  # the cells of a row, if a step makes more than it has columns

    @classmethod
    def of(cls, frame: DataFrame, cached: bool = False) -> "SparkRows":
        return cls(frame, frame.schema.fields, cached)

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((field.name, _arrow_type(field.dataType)) for field in self.fields)

    @property
    def frame(self) -> DataFrame:
        return self._through(iter, T.StructType([*self.fields])) if self.steps else self.source

    def _needed(self, columns: Sequence[str] | None) -> DataFrame:
        is_all = self.steps or columns is None or len({*columns}) == len(self.fields)
        # One text is parsed at once, where each name would be a call to the JVM.
        return self.source if is_all else self.source.selectExpr(*dict.fromkeys(columns or ()))

    def _through(
        self, function: Any, schema: Any, columns: Sequence[str] | None = None
    ) -> DataFrame:
        # As bytes, since Spark's own pickler is slow on many small objects.
        payload = pickle.dumps((self.steps, self.width, function))
        return self._needed(columns).mapInArrow(partial(_run, payload), schema)

    def scan(self, columns: Sequence[str], function: Callable[[Batches], _Result]) -> list[_Result]:
        rows = self._through(partial(_pickled, function), "result binary", columns).collect()
        results = [loads(bytes(row.result)) for row in rows]
        for refusal in (result for result in results if isinstance(result, ValueError)):
            raise refusal
        return results

    def mapped(self, keep: Sequence[str], step: Step, added: Sequence[pa.Field]) -> "SparkRows":
        own = {field.name: field for field in self.fields}
        fields = [own[name] for name in keep]
        fields += [T.StructField(field.name, _spark_type(field.type)) for field in added]
        steps = (*self.steps, (keep, step, [field.name for field in added]))
        return replace(self, fields=fields, steps=steps)

    def union(self, others: Sequence[Any]) -> "SparkRows":
        frame = self.frame
        for other in others:
            frame = frame.unionByName(other.frame, allowMissingColumns=True)
        return SparkRows.of(frame)

    def runner(self, reader: Reader, settings: Settings) -> Runner:
        frame = self._needed(reader.columns)
        if settings.siteCol:  # By this column, the runner knows to solve the shards side by side.
            frame = frame.withColumn("site", F.lit(True))
        about = reader.width, reader.classes, self.is_cached
        return frame_runner(
            frame, _Stepping(pickle.dumps((self.steps, self.width, reader))), settings, *about
        )

    @contextmanager
    def cached(self) -> Iterator[None]:
        is_ours = not (self.is_cached or is_cached(self.source)) and self.source.persist()
        try:
            yield
        finally:
            if is_ours:
                self.source.unpersist()

    def write_text(self, lines: Lines, folder: str, zipped: bool) -> None:
        frame = self._through(partial(_as_batches, lines), "text string")
        frame.write.text(folder, "gzip" if zipped else "none")

    def write_parquet(self, names: Sequence[str], folder: str) -> None:
        # Spark's JSON reader is the one function of every version that makes a sparse vector.
        vector, plain = T.StructType().add("v", VectorUDT()), _spark_type(VECTOR).simpleString()
        frame = self.frame.withColumns(
            {
                field.name: F.from_json(F.to_json(F.struct(F.col(field.name).alias("v"))), vector)[
                    "v"
                ]
                for field in self.fields
                if field.dataType.simpleString() == plain
            }
        )
        frame.toDF(*names).write.parquet(folder)


def from_frame(frame: DataFrame, format: str = "table") -> Table:
    """The table of a frame that has its own column names and types."""
    if not hasattr(frame, "sparkSession"):
        raise TypeError(
            f"Expected a Spark DataFrame, and got {type(frame).__name__}. Convert it with "
            "spark.createDataFrame, or use SparseLDA and LocalModel, which take pandas."
        )
    check_width(len(names := frame.columns))
    cached = not frame.isStreaming and is_cached(frame)
    rows = SparkRows.of(frame.toDF(*positional(len(names))), cached)
    metadata = {at: field.metadata for at, field in enumerate(rows.fields) if field.metadata}
    return Table(rows, list(names), format, metadata=metadata)


def _arrow_type(kind: T.DataType) -> pa.DataType:
    with suppress(Exception):  # Each version of Spark has an error of its own.
        return to_arrow_type(kind)
    return pa.binary()  # which is no feature either


def _spark_type(kind: pa.DataType) -> T.DataType:
    return from_arrow_type(kind, prefer_timestamp_ntz=True)


def _after(steps: _Steps, width: int, batches: Batches) -> Batches:
    for batch in bounded(batches, width):
        for step in steps:
            batch = stepped(batch, *step) if batch.num_rows else batch
        if batch.num_rows:
            yield batch


def _run(payload: bytes, batches: Batches) -> Batches:
    steps, width, function = loads(payload)
    return function(_after(steps, width, batches))


def _pickled(function: Callable[[Batches], Any], batches: Batches) -> Batches:
    """A refusal is sent as data: raised here, it would be retried and wrapped in a Java trace."""
    try:
        result = function(batches)
    except ValueError as error:
        result = ValueError(str(error))
    yield pa.RecordBatch.from_arrays([pa.array([pickle.dumps(result)])], ["result"])


def _as_batches(lines: Lines, batches: Batches) -> Batches:
    return (pa.RecordBatch.from_arrays([pa.array([text])], ["text"]) for text in lines(batches))


@dataclass(frozen=True)
class _Stepping:
    """For `SparkRunner`. Each task gets its own copy of the steps, as some count rows."""

    payload: bytes

    def read(self, batches: Batches, census: Census) -> Iterator[Batch]:
        steps, width, reader = loads(self.payload)
        return reader.read(_after(steps, width, batches), census)
