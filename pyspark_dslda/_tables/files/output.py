"""Writes predictions: CSV or JSON Lines as one file, Parquet or CSV parts as a folder."""

import csv
import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._tables.files.sources import TABLE_PREFIX
from pyspark_dslda._tables.files.storage import SPARK_FILES, Storage, Target, base_name
from pyspark_dslda._tables.table import PACKED, PACKING, Table

#: Marks a folder as ours to replace. Spark and pandas skip names that start with an underscore.
MARKER = "_DSLDA_OUTPUT"

_KINDS = {
    "csv": "csv",
    "tsv": "csv",
    "txt": "csv",
    "jsonl": "json",
    "ndjson": "json",
    "json": "json",
}
_UNWRITTEN = {"xlsx", "xls", "zip", "bz2", "libsvm", "svm", "orc", "avro", "html"}
_FOLDER = Target("output", MARKER, files=SPARK_FILES)
# What a spreadsheet would run, but for numbers and a lone sign.
_FORMULA = r"^\s*[=+\-@]\s*\S|^[\t\r]"
_NUMBER = r"^\s*[+-][\d.,' ]*\d[.,]?([eE][+-]?\d+)?\s*$"


def _extension(path: str) -> str:
    name = base_name(path).lower().removesuffix(".gz")
    return name.rpartition(".")[2] if "." in name else ""


def is_text(path: str) -> bool:
    """Whether the output is CSV, which has no types."""
    return _extension(path) != "parquet" and _KINDS.get(_extension(path)) != "json"


def check_output_path(storage: Storage, path: str, source: str, overwrite: bool) -> None:
    extension = _extension(path)
    if extension in _UNWRITTEN or path.startswith(TABLE_PREFIX):
        raise ValueError("--output must end in .csv, .tsv, .jsonl or .parquet, or name a folder")
    check_apart(storage, path, source)
    storage.check_target(path, overwrite, Target("output") if extension in _KINDS else _FOLDER)


def check_apart(storage: Storage, path: str, source: str | None) -> None:
    """Refuse an output that would replace the input, or any file that the input is read from."""
    if source and not source.startswith(TABLE_PREFIX):
        target = f"{storage.absolute(path)}/"
        inputs = [storage.absolute(source)] if storage.exists(source) else storage.glob(source)
        if any(f"{name}/".startswith(target) for name in inputs):
            raise ValueError(f"{path} is, or holds, the input; choose another --output")
        if storage.exists(path) and any(target.startswith(f"{name}/") for name in inputs):
            raise ValueError(f"{path} is inside the input; choose another --output")


def write_output(
    spark: SparkSession, table: Table, decimal: str, path: str, source: str, overwrite: bool
) -> None:
    storage, extension = Storage(spark), _extension(path)
    separator = "\t" if extension == "tsv" else table.separator or ","
    header = _csv_text([_as_text(pa.array(table.names)).to_pylist()], separator)
    zipped = path.lower().endswith(".gz")
    compression = "gzip" if zipped else "none"
    check = partial(check_output_path, storage, path, source, overwrite)
    with storage.replacing(path, check) as fresh:
        if extension not in _KINDS:
            if extension == "parquet":
                table.unpacked().frame.toDF(*_distinct(table.names)).write.parquet(fresh)
            else:
                _csv_lines(table, separator, decimal, header).write.text(fresh, compression)
                for part in storage.children(fresh):
                    if ".txt" in base_name(part):
                        storage.rename(part, f"{fresh}/{base_name(part).replace('.txt', '.csv')}")
            storage.write(f"{fresh}/{MARKER}", b"")
            return
        # The executors write the parts, and the driver only streams them into one file.
        with storage.scratch(path) as folder:
            if _KINDS[extension] == "csv":
                _csv_lines(table, separator, decimal, None).write.text(folder, compression)
                start = f"{header}\n".encode()
            else:
                named = table.unpacked().frame.toDF(*_distinct(table.names))
                named.write.json(folder, compression=compression, ignoreNullFields=False)
                start = b""
            parts = [
                part for part in storage.children(folder) if base_name(part).startswith("part-")
            ]
            parts.sort(key=lambda part: int(base_name(part).split("-")[1]))
            storage.write(fresh, gzip.compress(start) if zipped else start, parts)


def _distinct(names: Sequence[str]) -> list[str]:
    """Parquet and JSON need a name of its own for every column."""
    taken: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        name = name if tidy(name) else f"c{number}"
        while key(name) in taken:
            name = f"{name}_{number}"
        taken[key(name)] = name
    return list(taken.values())


def _csv_lines(table: Table, separator: str, decimal: str, header: str | None) -> DataFrame:
    cells = []
    for index, kind in list(enumerate(table.types))[table.packed :]:
        cell = f"CAST(c{index} AS string)"
        if decimal == "," and isinstance(kind, T.FractionalType):
            cell = f"replace({cell}, '.', ',')"
        cells.append(cell)
    start = f"split({PACKED}, '{PACKING}'), " if table.packed else ""
    packed = table.frame.selectExpr(f"concat({start}array({', '.join(cells)})) AS cells")
    return packed.mapInArrow(partial(_csv_partition, separator, header), "text string")


def _csv_partition(
    separator: str, header: str | None, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        cells = _as_text(batch.column(0).flatten()).to_numpy(zero_copy_only=False)
        text = _csv_text(cells.reshape(batch.num_rows, -1).tolist(), separator)
        yield pa.RecordBatch.from_arrays([pa.array([header, text] if header else [text])], ["text"])
        header = None


def _csv_text(rows: Iterable[Sequence[str]], separator: str) -> str:
    """The rows with no line end after the last, which Spark's text writer adds."""
    lines = []
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=separator).writerow(row)  # Its CRLF has both characters quoted.
        lines.append(line.getvalue()[:-2])
    return "\n".join(lines)


def _as_text(cells: pa.Array) -> pa.Array:
    """An apostrophe before what looks like a formula makes a spreadsheet show it as text."""
    cells = cells.cast(pa.string()).fill_null("")
    formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
