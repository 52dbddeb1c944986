"""What fetches the rows of large files: Spark, or for local files that fit in memory, this process.

An engine gives lines, or Parquet's columns. What they mean is settled by code that both run.
"""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

import pyarrow as pa

from pyspark_dslda._io.formats.parquet import parquet_rows
from pyspark_dslda._io.formats.text import LINES, in_blocks, read_whole
from pyspark_dslda._io.formats.typed import row_schema
from pyspark_dslda._io.rows import MemoryRows, Rows
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.table import Table


class Engine:
    """This process. `SparkEngine` is the other."""

    storage = Storage()

    def describe(self, step: str) -> None:
        """Name what is done next, for those who watch."""

    def adopted(self, table: Table) -> Table:
        """With its rows where this engine works on them."""
        return table

    def catalog_table(self, name: str) -> Table:
        raise ValueError("a catalog table needs Spark; pass --master")

    def delta_table(self, path: str) -> Table | None:
        """None if this engine does not know the format."""
        return None

    def read_lines(self, files: Sequence[str], may_split: bool = True) -> Rows:
        """As `LINES`. Unless it `may_split`, each file is in one partition."""
        batches = (
            pa.record_batch([[block], [quote(path)]], schema=LINES)
            for path in files
            for block in in_blocks(read_whole(self.storage, path), b"\n")
        )
        return MemoryRows(pa.Table.from_batches(batches, LINES))

    def read_parquet(self, files: Mapping[str, pa.Schema], schema: pa.Schema) -> Rows:
        """The files, which have their own schemas, as `conformed` to the one."""
        parts = (parquet_rows(path, own, schema, quote(path)) for path, own in files.items())
        batches = (batch for part in parts for batch in part)
        return MemoryRows(pa.Table.from_batches(batches, row_schema(schema)))
