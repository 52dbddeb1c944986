"""A table that the driver reads whole: a workbook, a statistics file, or wide or turned text."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import (
    FILE,
    MAX_PACKED_COLUMNS,
    PACKED,
    PACKING,
    Table,
    check_width,
)

MAX_BYTES = 1 << 30
_PARTITION_BYTES = 1 << 24


@dataclass
class Grid:
    path: str
    format: str
    names: list[str]
    lines: list[str]  # each is a row's cells, joined by `PACKING`
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    separator: str | None = None
    annotations: set[int] = field(default_factory=set)
    categorical: set[int] = field(default_factory=set)
    ambiguous: dict[str, list[str]] = field(default_factory=dict)
    gaps: set[str] = field(default_factory=set)

    def to_table(self, spark: SparkSession) -> Table:
        check_width(len(self.names), MAX_PACKED_COLUMNS)
        if any(line.count(PACKING) != len(self.names) - 1 for line in self.lines):
            raise ValueError(f"{base_name(self.path)} has the control character 0x1f; remove it")
        size = max(sum(map(len, self.lines)) / _PARTITION_BYTES, 1)
        rows = spark.sparkContext.parallelize(
            [(line,) for line in self.lines], 2 ** int(math.log2(size))
        )
        frame = spark.createDataFrame(rows, f"{PACKED} string").withColumn(
            FILE, F.lit(quote(self.path))
        )
        about = self.format, self.separator, self.has_header, self.notes
        table = Table(frame, self.names, *about, len(self.names), self.lines, self.annotations)
        return replace(
            table, categorical=self.categorical, ambiguous=self.ambiguous, gaps=self.gaps
        )


def packed(rows: Iterable[Sequence[str]]) -> list[str]:
    return list(map(PACKING.join, rows))


def read_whole(storage: Storage, path: str, limit: int = MAX_BYTES) -> bytes:
    if storage.size(path) >= limit or len(content := storage.read(path, limit)) == limit:
        raise ValueError(
            f"{base_name(path)} is over {limit >> 20:,} MB, the limit for a file that the driver "
            "reads whole; save it as Parquet or plain CSV, with a row for each case"
        )
    return content
