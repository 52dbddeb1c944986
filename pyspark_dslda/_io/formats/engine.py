"""What fetches the rows of large files: Spark, or for local files that fit in memory, this process.

An engine gives lines, or Parquet's columns. What they mean is settled by code that both run.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol
from urllib.parse import quote

import pyarrow as pa

from pyspark_dslda._io.formats.grid import read_whole
from pyspark_dslda._io.formats.parquet import parquet_rows
from pyspark_dslda._io.formats.text import LINES
from pyspark_dslda._io.formats.typed import row_schema
from pyspark_dslda._io.rows import MemoryRows, Rows
from pyspark_dslda._io.storage import LocalStorage, Storage
from pyspark_dslda._io.table import Table

_BLOCK_BYTES = 1 << 22


class Engine(Protocol):
    storage: Storage

    def describe(self, step: str) -> None:
        """Name what is done next, for those who watch."""

    def adopted(self, table: Table) -> Table:
        """With its rows where this engine works on them."""

    def catalog_table(self, name: str) -> Table: ...

    def delta_table(self, path: str) -> Table | None:
        """None if this engine does not know the format."""

    def read_lines(self, files: Sequence[str], may_split: bool = True) -> Rows:
        """As `LINES`. Unless it `may_split`, each file is in one partition."""

    def read_parquet(self, files: Mapping[str, pa.Schema], schema: pa.Schema) -> Rows:
        """The files, which have their own schemas, as `conformed` to the one."""


class MemoryEngine:
    def __init__(self) -> None:
        self.storage: Storage = LocalStorage()

    def describe(self, step: str) -> None:
        """Nothing here takes long enough to watch."""

    def adopted(self, table: Table) -> Table:
        return table

    def catalog_table(self, name: str) -> Table:
        raise ValueError("a catalog table needs Spark; pass --master")

    def delta_table(self, path: str) -> None:
        return None

    def read_lines(self, files: Sequence[str], may_split: bool = True) -> Rows:
        batches = (
            pa.RecordBatch.from_pydict(
                dict(zip(LINES.names, ([block], [quote(path)]), strict=True)), LINES
            )
            for path in files
            for block in _blocks(read_whole(self.storage, path))
        )
        return MemoryRows(pa.Table.from_batches(batches, LINES))

    def read_parquet(self, files: Mapping[str, pa.Schema], schema: pa.Schema) -> Rows:
        batches = (
            batch
            for path in files
            for batch in parquet_rows(path, files[path], schema, quote(path))
        )
        return MemoryRows(pa.Table.from_batches(batches, row_schema(schema)))


def _blocks(content: bytes) -> Iterator[bytes]:
    start, stop = 0, len(content) - content.endswith(b"\n")
    while start < stop:
        end = content.find(b"\n", start + _BLOCK_BYTES)
        yield content[start : (end := end if end >= 0 else stop)]
        start = end + 1
