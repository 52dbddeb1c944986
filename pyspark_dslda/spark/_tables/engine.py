"""Reads a table's files with Spark."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pyspark_dslda._local.storage import Storage
from pyspark_dslda._tables.files.layout import IGNORED, Layout
from pyspark_dslda._tables.rows import BATCH_CELLS, MemoryRows
from pyspark_dslda._tables.table import (
    BROKEN,
    FILE,
    MAX_COLUMNS,
    ReadOptions,
    Table,
    check_width,
    positional,
)
from pyspark_dslda.spark._storage import HadoopStorage, literal
from pyspark_dslda.spark._tables.rows import SparkRows, from_frame

#: What reading needs of a session. `BATCH_ROWS` and `CODEGEN` are set to suit each table.
SETTINGS = {
    # With pruning, Spark does not notice a row with too many or too few cells.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.sql.caseSensitive": "true",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
}
BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
CODEGEN = "spark.sql.codegen.factoryMode"
JOB_PREFIX = "dslda: "

_PARTITION_BYTES = 1 << 24
_BAD_RECORD = "_dslda_bad_record"
_MAX_CELL = 1 << 24
_JAVA_CHARSETS = {
    "utf-8-sig": "UTF-8",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "mac-roman": "MacRoman",
    "cp932": "windows-31j",
}


class SparkEngine:
    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self.storage: Storage = HadoopStorage(spark)

    def describe(self, step: str) -> None:
        self._spark.sparkContext.setJobDescription(JOB_PREFIX + step)

    def adopted(self, table: Table) -> Table:
        """Arrow batches are sized in rows, and code for thousands of columns compiles slowly."""
        spark, width = self._spark, max(len(table.names), 1)
        spark.conf.set(BATCH_ROWS, str(min(10_000, max(1, BATCH_CELLS // width))))
        if width - table.packed > 500:
            spark.conf.set(CODEGEN, "NO_CODEGEN")
        if not isinstance(table.rows, MemoryRows):
            return table
        cells = table.rows.table  # What was read whole is all text.
        parts = 2 ** int(math.log2(max(cells.nbytes / _PARTITION_BYTES, 1)))
        rows = spark.sparkContext.parallelize(
            [*zip(*cells.to_pydict().values(), strict=True)], parts
        )
        schema = ", ".join(f"{name} string" for name in cells.column_names)
        return replace(table, rows=SparkRows.of(spark.createDataFrame(rows, schema)))

    def catalog_table(self, name: str) -> Table:
        return from_frame(self._spark.table(name))

    def _reader(self, root: str | None) -> DataFrameReader:
        return self._spark.read if root is None else self._spark.read.option("basePath", root)

    def read_delimited(
        self, files: Sequence[str], root: str | None, layout: Layout, options: ReadOptions
    ) -> Table:
        cells, paths = positional(len(layout.names)), [*map(literal, files)]
        reader = self._reader(root).schema(", ".join(f"{name} STRING" for name in [*cells, BROKEN]))
        frame = reader.options(
            header=layout.has_header,
            sep=layout.separator,
            encoding=_JAVA_CHARSETS.get(layout.encoding, layout.encoding),
            multiLine=layout.multiline,
            quote=layout.quote,
            escape=layout.escape,
            ignoreLeadingWhiteSpace=layout.padded_quotes,
            columnNameOfCorruptRecord=BROKEN,
            maxColumns=2 * MAX_COLUMNS,
            maxCharsPerColumn=_MAX_CELL if layout.multiline else -1,
        ).csv(paths)
        from_folders = frame.columns[len(cells) + 1 :]
        if from_folders:
            extra = positional(len(cells) + len(from_folders))[len(cells) :]
            frame = frame.toDF(*cells, BROKEN, *extra).select(*cells, *extra, BROKEN)
        rows = SparkRows.of(_with_file(frame).where(~_is_not_data(layout)))
        about = "csv", layout.separator, layout.has_header, list(layout.notes)
        guesses = [partial(self._has_invalid_bytes, paths)] * layout.is_guess(options)
        return Table(rows, [*layout.names, *from_folders], *about, guesses=[*guesses])

    def _has_invalid_bytes(self, paths: list[str]) -> bool:
        """Valid UTF-8 may hold the replacement character too. `replace` takes out only that."""
        lines = self._spark.read.text(paths)
        return not lines.where("replace(value, '\ufffd', '') rlike '\ufffd'").isEmpty()

    def read_parquet(self, files: Sequence[str], root: str | None, first: pa.Schema) -> Table:
        frame = self._reader(root).option("mergeSchema", True).parquet(*map(literal, files))
        times = {field.name for field in first if pa.types.is_timestamp(field.type)}
        cells = [
            f"timestamp_micros(c{at} div 1000) AS c{at}"  # Spark has no nanoseconds.
            if field.name in times and isinstance(field.dataType, T.LongType)
            else f"c{at}"
            for at, field in enumerate(frame.schema)
        ]
        return _table(frame, cells, frame.columns, "parquet")

    def read_json(self, files: Sequence[str], root: str | None, is_array: bool) -> Table:
        reader = self._reader(root).options(
            multiLine=is_array, columnNameOfCorruptRecord=_BAD_RECORD
        )
        keys = (frame := reader.json([*map(literal, files)])).columns
        places = [at for at, name in enumerate(keys) if name != _BAD_RECORD]
        cells = [f"c{at} AS c{index}" for index, at in enumerate(places)]
        cells += [f"c{keys.index(_BAD_RECORD)} AS {BROKEN}"] if _BAD_RECORD in keys else []
        return _table(frame, cells, [keys[at] for at in places], "json")

    def read_lines(self, files: Sequence[str]) -> Table:
        return _table(self._spark.read.text([*map(literal, files)]), ["c0"], ["value"], "text")


def _with_file(frame: DataFrame) -> DataFrame:
    return frame.withColumn(FILE, F.input_file_name())


def _table(frame: DataFrame, cells: list[str], names: list[str], format: str) -> Table:
    """`cells` are SQL, of the frame's columns by position."""
    check_width(len(names))
    frame = frame.toDF(*positional(len(frame.columns))).selectExpr(*cells)
    return Table(SparkRows.of(_with_file(frame)), names, format)


def _is_not_data(layout: Layout) -> Column:
    """Blank rows, titles and headers. Spark can't skip rows by number, so it goes by their text."""
    joined = f"array_join(array({', '.join(positional(len(layout.names)))}), '')"
    first, whole = (
        F.regexp_replace(F.expr(sql), IGNORED, "").isin(*texts)
        for sql, texts in zip(("coalesce(c0, '')", joined), layout.not_data, strict=True)
    )
    return F.when(first, whole).otherwise(False)
