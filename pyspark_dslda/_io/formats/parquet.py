"""Parquet: PyArrow reads what each file declares of its columns, and the engine the rows."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import pyarrow as pa

from pyspark_dslda._cells.spark_types import column_metadata
from pyspark_dslda._io.formats.text import name_of
from pyspark_dslda._io.formats.typed import conformed, retyped, typed_table, unified
from pyspark_dslda._io.rows import Batches, Rows
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import Table

_FOOTERS_AT_ONCE = 16  # An object store is slow to answer, and answers many.


def read_parquet(
    storage: Storage,
    files: Sequence[str],
    read_rows: Callable[[Mapping[str, pa.Schema], pa.Schema], Rows],
) -> Table:
    with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
        schemas = dict(zip(files, pool.map(partial(_schema, storage), files), strict=True))
    schema, first = unified(schemas.values()), schemas[files[0]]
    table = typed_table(read_rows(schemas, schema), schema.names, "parquet")
    about, metadata = first.pandas_metadata or {}, column_metadata(first)
    coded = {c["name"] for c in about.get("columns", []) if c["pandas_type"] == "categorical"}
    for at, name in enumerate(table.names):
        if name in about.get("index_columns", []):
            table.annotations.add(at)
        if name in coded:
            table.categorical.add(at)
        if metadata.get(name):
            table.metadata[at] = metadata[name]
    return table


def parquet_rows(source: Any, own: pa.Schema, schema: pa.Schema, file: str) -> Batches:
    """Of a path or a buffer, whose file declares the schema `own`."""
    try:
        part = _opened(source).read()
    except (pa.ArrowException, OSError):
        raise _not_parquet(name_of(file)) from None
    return conformed(part if part.schema == own else part.cast(own), schema, file)


def footer(storage: Storage, path: str) -> "pa.parquet.ParquetFile":
    """A file ends in its footer, that footer's length in four bytes, and PAR1."""
    try:
        end = max(storage.size(path) - 8, 0)
        length = min(int.from_bytes(storage.read(path, 4, end), "little"), end)
        return _opened(io.BytesIO(b"PAR1" + storage.read(path, length + 8, end - length)))
    except (pa.ArrowException, OSError):
        raise _not_parquet(base_name(path)) from None


def _opened(source: Any) -> "pa.parquet.ParquetFile":
    import pyarrow.parquet as pq

    # In nanoseconds, the default, the year 9999 would wrap round.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us")


def _schema(storage: Storage, path: str) -> pa.Schema:
    """Spark's INT96 is an instant, which PyArrow would take for a time with no zone."""
    file = footer(storage, path)
    schema, physical = file.schema_arrow, [column.physical_type for column in file.schema]
    if "INT96" not in physical:
        return schema
    is_instant = (name == "INT96" for name in physical)

    def leaf(kind: pa.DataType) -> pa.DataType:
        return pa.timestamp("us", "UTC") if next(is_instant) else kind

    return pa.schema([f.with_type(retyped(f.type, leaf)) for f in schema], schema.metadata)


def _not_parquet(name: str) -> ValueError:
    return ValueError(f"{name} is cut short, or is not Parquet; get a new copy")
