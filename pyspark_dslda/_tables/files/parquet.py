"""Parquet: the engine reads the rows, and PyArrow what the first file declares of its columns."""

import io

import pyarrow as pa

from pyspark_dslda._cells.spark_types import column_metadata
from pyspark_dslda._local.storage import Storage
from pyspark_dslda._tables.files.engine import Engine, not_parquet
from pyspark_dslda._tables.table import Table


def read_parquet(engine: Engine, files: list[str], root: str | None) -> Table:
    schema = footer(engine.storage, files[0]).schema.to_arrow_schema()
    table, about = engine.read_parquet(files, root, schema), schema.pandas_metadata or {}
    coded = {c["name"] for c in about.get("columns", []) if c["pandas_type"] == "categorical"}
    metadata = column_metadata(schema)
    for at, name in enumerate(table.names):
        if name in about.get("index_columns", []):
            table.annotations.add(at)
        if name in coded:
            table.categorical.add(at)
        if metadata.get(name):
            table.metadata[at] = metadata[name]
    return table


def footer(storage: Storage, path: str) -> "pa.parquet.FileMetaData":
    """A file ends in its footer, that footer's length in four bytes, and PAR1."""
    import pyarrow.parquet as pq

    try:
        length = int.from_bytes(storage.read_end(path, 8)[:4], "little")
        return pq.read_metadata(io.BytesIO(b"PAR1" + storage.read_end(path, length + 8)))
    except (pa.ArrowException, OSError):
        raise not_parquet(path) from None
