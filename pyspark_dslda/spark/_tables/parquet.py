"""Parquet on Spark, in the types that the files declare.

Spark reads each column in the nearest type that it has, and a worker casts it back. A file with a
type that Spark cannot read goes whole to a worker, where PyArrow reads it.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pyspark_dslda._cells.arrays import as_spark_has_it
from pyspark_dslda._io.formats.parquet import parquet_rows
from pyspark_dslda._io.formats.text import by_file, file_key
from pyspark_dslda._io.formats.typed import conformed, retyped, row_schema
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import FILE, positional
from pyspark_dslda.spark._storage import literal
from pyspark_dslda.spark._tables.rows import SparkRows, is_sparks, spark_type

_WHOLE = "content"


class _Group(NamedTuple):
    """Files of one schema."""

    schema: pa.Schema
    #: For each field, its column in the frame, or None if it is all null. None for whole files.
    columns: list[str | None] | None


def parquet_rows_on_spark(
    spark: SparkSession, files: Mapping[str, pa.Schema], schema: pa.Schema
) -> SparkRows:
    alike: dict[pa.Schema, list[str]] = {}
    for path, own in files.items():
        alike.setdefault(own.remove_metadata(), []).append(path)
    frames, groups, names = [], dict[str, _Group](), dict[tuple[str, str], str]()
    for own, paths in alike.items():
        frame, group = _read(spark, paths, own, names)
        frames.append(frame.withColumn(FILE, F.input_file_name()))
        groups |= dict.fromkeys(map(file_key, paths), group)
    rows = SparkRows.of(reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames))
    # A time comes in the session's zone. With nothing to cast, Spark reads only what a scan needs.
    is_right = len(frames) == 1 and group.columns == positional(len(schema))
    if is_right and all(is_sparks(kind) and "tz=" not in str(kind) for kind in schema.types):
        return rows
    return rows.streamed(partial(_as_declared, groups, schema), row_schema(schema))


def _read(
    spark: SparkSession, paths: Sequence[str], own: pa.Schema, names: dict[tuple[str, str], str]
) -> tuple[DataFrame, _Group]:
    """`names` has the frames' name for each column and type, and gets those that are new."""
    reader, paths = spark.read.option("recursiveFileLookup", True), [*map(literal, paths)]
    kinds = {f.name: retyped(f.type, _as_spark_reads) for f in own if f.type != pa.null()}
    if len({*own.names}) < len(own) or not all(map(is_sparks, kinds.values())):
        return reader.format("binaryFile").load(paths).select(_WHOLE), _Group(own, None)
    columns = {
        name: names.setdefault((name, str(kind)), f"c{len(names)}") for name, kind in kinds.items()
    }
    fields = [T.StructField(name, spark_type(kind)) for name, kind in kinds.items()]
    frame = reader.schema(T.StructType(fields)).parquet(*paths).toDF(*columns.values())
    return frame, _Group(own, [*map(columns.get, own.names)])


def _as_spark_reads(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):  # Only the file has the order of its categories.
        return kind if kind.ordered else _as_spark_reads(kind.value_type)
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns"):
        return pa.int64()
    return kind if kind == pa.float16() else as_spark_has_it(pa.nulls(0, kind)).type


def _as_declared(groups: Mapping[str, _Group], schema: pa.Schema, batches: Batches) -> Batches:
    for file, batch in by_file(batches):
        own, columns = groups[file_key(unquote(file))]
        if columns is None:
            for content in batch.column(_WHOLE):
                yield from parquet_rows(pa.BufferReader(content.as_buffer()), own, schema, file)
            continue
        arrays = [
            _cast(batch.column(name), kind) if name else pa.nulls(len(batch))
            for name, kind in zip(columns, own.types, strict=True)
        ]
        yield from conformed(pa.table(arrays, own.names), schema, file)


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    return (cells.dictionary_encode() if pa.types.is_dictionary(kind) else cells).cast(kind)
