"""Folders whose table is the files that a log lists, and not all those that are there."""

from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.typed import typed_table
from pyspark_dslda._io.rows import MemoryRows
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.table import Table, check_width, positional

_DELTA_LOG = "_delta_log"
_MAX_BYTES = 2 << 30


def is_delta(storage: Storage, path: str) -> bool:
    return storage.is_folder(path) and storage.is_folder(f"{path}/{_DELTA_LOG}")


def read_delta(engine: Engine, path: str) -> Table:
    return engine.delta_table(path) or _by_deltalake(
        engine.storage.on_disk(path) or engine.storage.absolute(path)
    )


def _by_deltalake(path: str) -> Table:
    try:
        from deltalake import DeltaTable, QueryBuilder
    except ImportError:
        raise ImportError(
            f"{path} is a Delta table, which needs the `deltalake` extra (pip install deltalake), "
            "or a Spark session that has Delta"
        ) from None
    parts, size = [], 0
    try:
        schema = pa.schema((delta := DeltaTable(path)).schema().to_arrow())
        # Unlike its PyArrow reader, a query heeds deletion vectors and renamed columns.
        for batch in QueryBuilder().register("t", delta).execute("SELECT * FROM t"):
            # It casts its string views itself, as PyArrow 14 has no such type.
            columns = [pa.array(batch[at].cast(kind)) for at, kind in enumerate(schema.types)]
            parts.append(pa.table(columns, schema=schema))
            if (size := size + parts[-1].nbytes) > _MAX_BYTES:
                raise OverflowError(f"it is over {_MAX_BYTES >> 30} GB")
    except Exception as error:  # The library has errors of its own.
        raise ValueError(
            f"the Delta table {path} could not be read ({' '.join(str(error).split())[:160]})\n"
            "Read it in a Spark session that has Delta."
        ) from error
    check_width(len(schema))
    whole = pa.concat_tables([schema.empty_table(), *parts]).combine_chunks()
    return typed_table(
        MemoryRows(whole.rename_columns(positional(len(schema)))), schema.names, "table"
    )


def check_no_log(storage: Storage, files: Iterable[str]) -> None:
    """Refuse files that lie in such a folder, at any depth: some may hold deleted rows."""
    parents = {storage.resolved(folder) for folder in {file.rpartition("/")[0] for file in files}}
    # A URI's first two slashes are no folder's.
    above = {
        p.rsplit("/", up)[0] for p in parents for up in range(p.replace("://", ":").count("/"))
    }
    for folder in sorted(above):
        if (kind := _kind_of(storage, folder)) == "a Delta":
            raise ValueError(
                f"{folder} is a Delta table, whose files may hold deleted rows; name that folder"
            )
        if kind:
            raise ValueError(
                f"{folder} is {kind} table, which is not read as files\n"
                "Name it as table:NAME, in a Spark session that has its catalog."
            )


def _kind_of(storage: Storage, folder: str) -> str | None:
    with suppress(Exception):  # The user may have no right to look into a folder so far up.
        if storage.exists(f"{folder}/{_DELTA_LOG}"):
            return "a Delta"
        if storage.exists(f"{folder}/.hoodie"):
            return "a Hudi"
        if any(".metadata.json" in name for name in storage.children(f"{folder}/metadata")):
            return "an Iceberg"
    return None
