"""A DataFrame as a table's rows."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from inspect import signature
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from pyspark_dslda._cells.arrays import VECTOR
from pyspark_dslda._io.formats.typed import retyped
from pyspark_dslda._io.rows import (
    Batches,
    Lines,
    MemoryRows,
    Reader,
    Rows,
    Stream,
    bounded,
    to_parquet,
)
from pyspark_dslda._io.table import Table, check_width, positional
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._scans.runner import Batch, Census, Runner
from pyspark_dslda.spark._engine.runner import estimated_bytes, frame_runner, is_cached
from pyspark_dslda.spark._engine.wire import loads
from pyspark_dslda.spark._storage import HadoopStorage

_Result = TypeVar("_Result")
_PART_BYTES = 1 << 26
_FETCHED_BYTES, _FETCHED_CELLS = 1 << 26, 4_000_000
# Later versions of Spark ask for the zone that earlier ones assume.
_ZONE: dict[str, Any] = dict.fromkeys({"timezone"} & {*signature(to_arrow_type).parameters}, "UTC")
_SHARED_TYPES = (
    *(pa.bool_(), pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64()),
    *(pa.string(), pa.binary(), pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")),
)


@dataclass(frozen=True)
class SparkRows(Rows):
    """`streams` wait for the function that reads their result, so rows cross to Python once."""

    source: DataFrame
    schema: pa.Schema  # after the streams, which may make types that Spark lacks
    is_cached: bool = False
    streams: tuple[Stream, ...] = ()
    width: int = 1  # the cells of a row, if there are more than it has columns

    @classmethod
    def of(cls, frame: DataFrame, cached: bool = False) -> "SparkRows":
        schema = pa.schema((field.name, _arrow_type(field.dataType)) for field in frame.schema)
        return cls(frame, schema, cached)

    @cached_property
    def _kept(self) -> dict[str, T.StructField]:
        """The source's fields that have kept their types, with Spark's own marks on them."""
        kinds = dict(zip(self.schema.names, self.schema.types, strict=True))
        return {
            f.name: f for f in self.source.schema if kinds.get(f.name) == _arrow_type(f.dataType)
        }

    def _needed(self, columns: Sequence[str] | None) -> DataFrame:
        is_all = self.streams or columns is None or len({*columns}) == len(self.schema)
        # One text is parsed at once, where each name would be a call to the JVM.
        return self.source if is_all else self.source.selectExpr(*dict.fromkeys(columns or ()))

    def _through(
        self, function: Any, schema: Any, columns: Sequence[str] | None = None
    ) -> DataFrame:
        # As bytes, since Spark's own pickler is slow on many small objects.
        payload = pickle.dumps((self.streams, self.width, function))
        return self._needed(columns).mapInArrow(partial(_run, payload), schema)

    def scan(self, columns: Sequence[str], function: Callable[[Batches], _Result]) -> list[_Result]:
        rows = self._through(partial(_pickled, function), "result binary", columns).collect()
        results = [loads(bytes(row.result)) for row in rows]
        for refusal in (result for result in results if isinstance(result, ValueError)):
            raise refusal
        return results

    def streamed(self, stream: Stream, schema: pa.Schema, width: int = 0) -> "SparkRows":
        streams = (*self.streams, stream)
        return replace(self, schema=schema, streams=streams, width=width or self.width)

    def sampled(self, columns: Sequence[str], share: float) -> Rows:
        if self.streams or share >= 1:
            return self
        return self.of(self._needed(columns).sample(fraction=share, seed=0)).fetched(sure=True)

    def fetched(self, sure: bool = False) -> Rows:
        """On the driver, if they are `sure` or seen to be few: a scan of those is all overhead.

        They come as Arrow, which needs Spark 4, and no Python worker.
        """
        frame, most = self.source, _FETCHED_CELLS // len(self.schema)
        if not hasattr(type(frame), "toArrow") or pa.binary() in self.schema.types:
            return self
        if not (sure or (estimated_bytes(frame) <= _FETCHED_BYTES and frame.count() <= most)):
            return self
        table = frame.toArrow()
        if any(getattr(kind, "tz", None) for kind in table.schema.types):  # as workers get them
            zoned = pa.timestamp("us", frame.sparkSession.conf.get("spark.sql.session.timeZone"))
            fields = (
                f.with_type(zoned) if getattr(f.type, "tz", None) else f for f in table.schema
            )
            table = table.cast(pa.schema(fields))
        return MemoryRows(table.combine_chunks())

    def runner(self, reader: Reader, settings: Settings) -> Runner:
        frame = self._needed(reader.columns)
        if settings.siteCol:  # By this column, the runner knows to solve the shards side by side.
            frame = frame.withColumn("site", F.lit(True))
        about = reader.width, reader.classes, self.is_cached
        return frame_runner(
            frame, _Stepping(pickle.dumps((self.streams, self.width, reader))), settings, *about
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
        if not all(field.name in self._kept or is_sparks(field.type) for field in self.schema):
            # Spark would change a type, so PyArrow makes the parts and the driver stores them.
            storage = HadoopStorage(self.source.sparkSession)
            parts = self._through(partial(_as_parquet, names), "part binary")
            for number, row in enumerate(parts.toLocalIterator(prefetchPartitions=True)):
                storage.write(f"{folder}/part-{number:05}.parquet", bytes(row.part))
            return
        fields = [
            self._kept.get(f.name) or T.StructField(f.name, spark_type(f.type)) for f in self.schema
        ]
        frame = self._through(iter, T.StructType(fields))
        # Spark's JSON reader is the one function of every version that makes a sparse vector.
        vector = T.StructType().add("v", VectorUDT())
        plain = spark_type(VECTOR).simpleString()
        vectors = {
            field.name: F.from_json(F.to_json(F.struct(F.col(field.name).alias("v"))), vector)["v"]
            for field in frame.schema
            if field.dataType.simpleString() == plain
        }
        frame.withColumns(vectors).toDF(*names).write.parquet(folder)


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
    metadata = {at: field.metadata for at, field in enumerate(frame.schema) if field.metadata}
    return Table(rows, list(names), format, metadata=metadata)


def _arrow_type(kind: T.DataType) -> pa.DataType:
    with suppress(Exception):  # Each version of Spark has an error of its own.
        return to_arrow_type(kind, **_ZONE)
    return pa.binary()  # which is no feature either


def spark_type(kind: pa.DataType) -> T.DataType:
    return from_arrow_type(kind, prefer_timestamp_ntz=True)


def is_sparks(kind: pa.DataType) -> bool:
    """Whether every version of Spark reads and writes this type in Parquet as PyArrow does."""
    return retyped(kind, lambda leaf: leaf if _is_shared(leaf) else pa.list_(leaf)) == kind


def _is_shared(leaf: pa.DataType) -> bool:
    return leaf in _SHARED_TYPES or (pa.types.is_decimal128(leaf) and leaf.scale >= 0)


def _after(streams: Sequence[Stream], width: int, batches: Batches) -> Batches:
    for stream in streams:
        batches = stream(bounded(batches, width))
    return bounded(batches, width)


def _run(payload: bytes, batches: Batches) -> Batches:
    streams, width, function = loads(payload)
    return function(_after(streams, width, batches))


def _as_parquet(names: Sequence[str], batches: Batches) -> Batches:
    for first in batches:
        held, size = [first], first.nbytes
        while size < _PART_BYTES and (batch := next(batches, None)) is not None:
            held.append(batch)
            size += batch.nbytes
        part = to_parquet(pa.Table.from_batches(held), names)
        yield pa.RecordBatch.from_arrays([pa.array([part])], ["part"])


def _pickled(function: Callable[[Batches], Any], batches: Batches) -> Batches:
    """A refusal is sent as data: raised here, it would be retried and wrapped in a Java trace."""
    try:
        result = function(batches)
    except ValueError as error:
        result = error
    yield pa.RecordBatch.from_arrays([pa.array([pickle.dumps(result)])], ["result"])


def _as_batches(lines: Lines, batches: Batches) -> Batches:
    return (pa.RecordBatch.from_arrays([pa.array([text])], ["text"]) for text in lines(batches))


@dataclass(frozen=True)
class _Stepping:
    """For `SparkRunner`. Each task gets its own copy of the streams, as some count rows."""

    payload: bytes

    def read(self, batches: Batches, census: Census) -> Iterator[Batch]:
        streams, width, reader = loads(self.payload)
        return reader.read(_after(streams, width, batches), census)
