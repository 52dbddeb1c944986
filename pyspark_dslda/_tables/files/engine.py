"""What reads the large formats: Spark, or for local files that fit in memory, this process."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Protocol
from urllib.parse import quote, unquote

import pyarrow as pa

from pyspark_dslda._cells.arrays import as_spark_has_it
from pyspark_dslda._local.storage import LocalStorage, Storage, base_name
from pyspark_dslda._tables.files.grid import read_whole, text_grid
from pyspark_dslda._tables.files.layout import Layout
from pyspark_dslda._tables.files.records import read_records
from pyspark_dslda._tables.rows import MemoryRows
from pyspark_dslda._tables.table import BROKEN, FILE, ReadOptions, Table, check_width, in_memory

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Engine(Protocol):
    """Each table has the column `FILE`. Under a `root`, folders such as `site=a` are columns."""

    storage: Storage

    def describe(self, step: str) -> None:
        """Name what is done next, for those who watch."""

    def adopted(self, table: Table) -> Table:
        """With its rows where this engine works on them."""

    def catalog_table(self, name: str) -> Table: ...

    def read_delimited(
        self, files: Sequence[str], root: str | None, layout: Layout, options: ReadOptions
    ) -> Table:
        """Every cell as text."""

    def read_parquet(self, files: Sequence[str], root: str | None, first: pa.Schema) -> Table: ...

    def read_json(self, files: Sequence[str], root: str | None, is_array: bool) -> Table:
        """With its keys sorted, and `BROKEN` if a line is no object."""

    def read_lines(self, files: Sequence[str]) -> Table: ...


class MemoryEngine:
    def __init__(self) -> None:
        self.storage: Storage = LocalStorage()

    def describe(self, step: str) -> None:
        """Nothing here takes long enough to watch."""

    def adopted(self, table: Table) -> Table:
        return table

    def catalog_table(self, name: str) -> Table:
        raise ValueError("a catalog table needs Spark; pass --master")

    def read_delimited(
        self, files: Sequence[str], root: str | None, layout: Layout, options: ReadOptions
    ) -> Table:
        tables, is_wrong = [], False
        for path in files:
            content = read_whole(self.storage, path)
            text = content.decode(layout.encoding, "replace")
            is_wrong |= "\ufffd" in text and text != content.decode(layout.encoding, "ignore")
            grid = text_grid(text.lstrip("\ufeff"), layout.encoding, path, options, layout)
            assert grid
            tables.append(_with_folders(grid.to_table(), path, root))
        table = tables[0]
        table.rows = table.rows.union([each.rows for each in tables[1:]])
        table.guesses = [lambda: is_wrong] * layout.is_guess(options)
        return table

    def read_parquet(self, files: Sequence[str], root: str | None, first: pa.Schema) -> Table:
        import pyarrow.parquet as pq

        parts = []
        for path in files:
            try:
                part = pq.ParquetFile(path).read()
            except (pa.ArrowException, OSError):
                raise not_parquet(path) from None
            parts.append(pa.table([*map(as_spark_has_it, part.columns)], part.column_names))
        return _stacked(parts, files, root, "parquet")

    def read_json(self, files: Sequence[str], root: str | None, is_array: bool) -> Table:
        texts = (read_whole(self.storage, path).decode("utf-8-sig", "replace") for path in files)
        parts, broken = read_records(texts, is_array)
        table = _stacked(parts, files, root, "json")
        if broken.null_count < len(broken):
            assert isinstance(table.rows, MemoryRows)
            table.rows = MemoryRows(table.rows.table.append_column(BROKEN, broken))
        return table

    def read_lines(self, files: Sequence[str]) -> Table:
        texts = (read_whole(self.storage, path).decode("utf-8-sig", "replace") for path in files)
        parts = [pa.table({"value": pa.array(re.split("\r\n?|\n", text))}) for text in texts]
        return _stacked(parts, files, None, "text")


def not_parquet(path: str) -> ValueError:
    return ValueError(f"{base_name(path)} is cut short, or is not Parquet; get a new copy")


def _folders(path: str, root: str | None) -> dict[str, str | None]:
    parts = (name.partition("=") for name in path[len(root) :].split("/")[:-1]) if root else ()
    return {unquote(k): None if v == _NO_VALUE else unquote(v) for k, equals, v in parts if equals}


def _constants(values: Sequence[str | None], batch: pa.RecordBatch | pa.Table) -> list[pa.Array]:
    return [pa.repeat(pa.scalar(value, pa.string()), batch.num_rows) for value in values]


def _with_folders(table: Table, path: str, root: str | None) -> Table:
    if not (folders := _folders(path, root)):
        return table
    added = [(name, pa.string()) for name in folders]
    return table.extended(partial(_constants, [*folders.values()]), added)


def _stacked(parts: list[pa.Table], files: Sequence[str], root: str | None, format: str) -> Table:
    """Typed tables, one for each file, matched by column name."""
    sources = []
    for at, (part, path) in enumerate(zip(parts, files, strict=True)):
        sources += _constants([quote(path)], part)
        for name, value in _folders(path, root).items():
            if name not in part.column_names:
                parts[at] = parts[at].append_column(name, _constants([value], part)[0])
    try:
        whole = pa.concat_tables(parts, promote_options="permissive") if parts[1:] else parts[0]
    except pa.ArrowException as error:
        raise ValueError(
            f"the files differ in a column's type ({error}); write them alike"
        ) from None
    check_width(whole.num_columns)
    table = in_memory(whole.column_names, whole.columns, format)
    assert isinstance(table.rows, MemoryRows)
    columns, names = table.rows.table.columns, table.rows.schema.names
    table.rows = MemoryRows(pa.table([*columns, pa.chunked_array(sources)], [*names, FILE]))
    return table
