"""Fetches a table's files with Spark."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.text import LINES
from pyspark_dslda._io.rows import BATCH_CELLS, Batches, MemoryRows, Rows, from_bytes, to_bytes
from pyspark_dslda._io.table import Table
from pyspark_dslda.spark._storage import HadoopStorage, literal
from pyspark_dslda.spark._tables.parquet import parquet_rows_on_spark
from pyspark_dslda.spark._tables.rows import SparkRows, from_frame

#: What reading and writing need of a session.
SETTINGS = {
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.sql.caseSensitive": "true",
    # As Parquet's own specification has times, and Arrow reads them.
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    **{
        f"spark.sql.parquet.{kind}RebaseModeIn{step}": "CORRECTED"
        for kind in ("datetime", "int96")
        for step in ("Read", "Write")
    },
}
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_CODEGEN = "spark.sql.codegen.factoryMode"
_SPLIT_BYTES = ("spark.sql.files.maxPartitionBytes", "spark.sql.files.openCostInBytes")
#: These are set to suit each table.
TABLE_SETTINGS = (_BATCH_ROWS, _CODEGEN, *_SPLIT_BYTES)
JOB_PREFIX = "dslda: "

_PARTITION_BYTES = 1 << 24


class SparkEngine(Engine):
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self.storage = HadoopStorage(spark)

    def describe(self, step: str) -> None:
        self._spark.sparkContext.setJobDescription(JOB_PREFIX + step)

    def adopted(self, table: Table) -> Table:
        """Arrow batches are sized in rows, and code for thousands of columns compiles slowly."""
        spark, width = self._spark, max(len(table.names), 1)
        spark.conf.set(_BATCH_ROWS, str(min(10_000, max(1, BATCH_CELLS // width))))
        if width - table.packed > 500:
            spark.conf.set(_CODEGEN, "NO_CODEGEN")
        if not isinstance(table.rows, MemoryRows):
            return table
        cells = table.rows.table
        count = 2 ** int(math.log2(max(cells.nbytes / _PARTITION_BYTES, 1)))
        size = math.ceil(len(cells) / count)
        parts = [(to_bytes(cells.slice(at * size, size)),) for at in range(count)]
        frame = spark.createDataFrame(spark.sparkContext.parallelize(parts, count), "part binary")
        return replace(table, rows=SparkRows.of(frame).streamed(_unpacked, cells.schema, width))

    def catalog_table(self, name: str) -> Table:
        return from_frame(self._spark.table(name))

    def delta_table(self, path: str) -> Table | None:
        extensions = self._spark.conf.get("spark.sql.extensions", None) or ""
        if "delta" not in extensions.lower() and "DATABRICKS_RUNTIME_VERSION" not in os.environ:
            return None
        return from_frame(self._spark.read.format("delta").load(path))

    def read_lines(self, files: Sequence[str], may_split: bool = True) -> Rows:
        if not may_split:
            for name in _SPLIT_BYTES:
                self._spark.conf.set(name, str(2**44))
        # Cut only at line feeds, the lines keep every byte, whatever the encoding.
        paths = [*map(literal, files)]
        lines = self._spark.read.text(paths, lineSep="\n", recursiveFileLookup=True)
        columns = F.col("value").cast("binary"), F.input_file_name()
        return SparkRows.of(lines.select(*columns).toDF(*LINES.names))

    def read_parquet(self, files: Mapping[str, pa.Schema], schema: pa.Schema) -> Rows:
        return parquet_rows_on_spark(self._spark, files, schema)


def _unpacked(batches: Batches) -> Batches:
    parts = (part.as_buffer() for batch in batches for part in batch.column(0))
    return (batch for part in parts for batch in from_bytes(part).to_batches())
