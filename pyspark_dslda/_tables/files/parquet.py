"""Parquet: Spark reads the rows, and PyArrow what the first file declares about its columns."""

import io

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrameReader
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import Table, from_frame
from pyspark_dslda.spark._persistence import literal


def read_parquet(storage: Storage, reader: DataFrameReader, files: list[str]) -> Table:
    schema = _schema(storage, files[0])
    frame = reader.option("mergeSchema", True).parquet(*map(literal, files))
    table = from_frame(frame, "parquet")
    about = schema.pandas_metadata or {}
    coded = {c["name"] for c in about.get("columns", []) if c["pandas_type"] == "categorical"}
    times = {field.name for field in schema if pa.types.is_timestamp(field.type)}
    for at, (name, kind) in enumerate(zip(table.names, frame.schema, strict=True)):
        if name in about.get("index_columns", []):
            table.annotations.add(at)
        if name in coded:
            table.categorical.add(at)
        if name in times and isinstance(kind.dataType, T.LongType):  # Spark has no nanoseconds.
            table.frame = table.frame.withColumn(
                f"c{at}", F.expr(f"timestamp_micros(c{at} div 1000)")
            )
    return table


def _schema(storage: Storage, path: str) -> pa.Schema:
    """A file ends in its footer, that footer's length in four bytes, and PAR1."""
    try:
        length = int.from_bytes(storage.read_end(path, 8)[:4], "little")
        return pq.read_schema(io.BytesIO(b"PAR1" + storage.read_end(path, length + 8)))
    except (pa.ArrowException, OSError):
        raise ValueError(
            f"{base_name(path)} is cut short, or is not Parquet; get a new copy"
        ) from None
