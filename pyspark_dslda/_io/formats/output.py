"""Writes predictions: CSV or JSON Lines as one file, Parquet or CSV parts as a folder."""

import gzip
import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import as_text, is_number, is_plain
from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._io.formats.packed import as_rows
from pyspark_dslda._io.formats.records import NOT_FINITE
from pyspark_dslda._io.formats.typed import as_stored
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.storage import TABLE_PREFIX, Storage, base_name
from pyspark_dslda._io.table import Cells, Table, positional
from pyspark_dslda._io.writer import SPARK_FILES, Kind, Output

#: Marks a folder as ours to replace. Spark and pandas skip names that start with an underscore.
MARKER = "_DSLDA_OUTPUT"

_CSV, _JSON = ("csv", "tsv", "txt"), ("jsonl", "ndjson", "json")
_UNWRITTEN = {"xlsx", "xls", "zip", "bz2", "libsvm", "svm", "orc", "avro", "html"}
_FOLDER = Kind("output", marker=MARKER, files=SPARK_FILES)
# What a spreadsheet would run, but for numbers and a lone sign.
_FORMULA = r"^\s*[=+\-@]\s*\S|^[\t\r]"
_NUMBER = r"^\s*[+-][\d.,' ]*\d[.,]?([eE][+-]?\d+)?\s*$"
_quoted = partial(json.dumps, ensure_ascii=False)


def _extension(path: str) -> str:
    name = base_name(path).lower().removesuffix(".gz")
    return name.rpartition(".")[2] if "." in name else ""


def is_text(path: str) -> bool:
    """Whether the output is CSV, which has no types."""
    return _extension(path) not in ("parquet", *_JSON)


def table_output(storage: Storage, path: str, overwrite: bool, *inputs: str | None) -> Output:
    extension = _extension(path)
    if extension in _UNWRITTEN or path.startswith(TABLE_PREFIX):
        raise ValueError("--output must end in .csv, .tsv, .jsonl or .parquet, or name a folder")
    kind = Kind("output") if extension in _CSV + _JSON else _FOLDER
    return Output(storage, path, kind, overwrite, inputs)


def write_output(output: Output, table: Table, decimal: str) -> None:
    storage, path = output.storage, output.path
    extension, zipped = _extension(path), path.lower().endswith(".gz")
    separator = "\t" if extension == "tsv" else table.separator or ","
    header = separator.join(_csv_cells(pa.array(table.names), separator).to_pylist())
    # Text has no types, but can show a time's every digit.
    table = as_stored(table) if extension == "parquet" else as_stored(table, pa.types.is_timestamp)
    cells = table.cells(range(len(table.names)))
    as_csv = partial(_csv_lines, cells, separator, decimal)
    with output.replacing() as fresh:
        if extension not in _CSV + _JSON:
            if extension == "parquet":
                is_whole = table.rows.schema.names == positional(len(table.names))
                rows = (table if is_whole else table.picked(cells.indices)).rows
                rows.write_parquet(_distinct(table.names), fresh)
            else:
                table.rows.write_text(partial(as_csv, header), fresh, zipped)
                for part in storage.children(fresh):
                    if ".txt" in base_name(part):
                        storage.move(part, f"{fresh}/{base_name(part).replace('.txt', '.csv')}")
            storage.write(f"{fresh}/{MARKER}", b"")
            return
        # The executors write the parts, and the driver only streams them into one file.
        folder = f"{fresh}-parts"
        is_csv = extension in _CSV
        as_json = partial(_json_lines, cells, _distinct(table.names))
        table.rows.write_text(partial(as_csv, None) if is_csv else as_json, folder, zipped)
        parts = [p for p in storage.children(folder) if base_name(p).startswith("part-")]
        parts.sort(key=lambda part: int(re.findall(r"\d+", base_name(part))[0]))
        start = f"{header}\n".encode() * is_csv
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


def _csv_lines(
    cells: Cells, separator: str, decimal: str, header: str | None, batches: Batches
) -> Iterator[str]:
    for batch in batches:
        columns = [_time_text(c) if pa.types.is_timestamp(c.type) else c for c in batch.columns]
        texts, codes = cells.texts(pa.RecordBatch.from_arrays(columns, batch.schema.names), decimal)
        yield from [header] if header else []
        yield _joined(_csv_cells(texts, separator).take(codes.ravel()), codes.shape[1], separator)
        header = None


def _joined(cells: pa.Array, width: int, separator: str) -> str:
    """The rows with no line end after the last, which the writer adds."""
    return "\n".join(pc.binary_join(as_rows(cells, width), separator).to_pylist())


def _json_lines(cells: Cells, names: list[str], batches: Batches) -> Iterator[str]:
    starts = [f"{',' if at else '{'}{_quoted(name)}:" for at, name in enumerate(names)]
    for batch in batches:
        pairs = zip(starts, map(_json_values, cells.arrays(batch)), strict=True)
        yield _joined(pc.binary_join_element_wise(*chain(*pairs), "}", ""), 1, "")


def _json_values(cells: pa.Array) -> pa.Array:
    """As Spark writes them. Numbers go by their text, which keeps every digit of a decimal."""
    kind = cells.type
    if pa.types.is_timestamp(kind):
        cells = pc.replace_substring(_time_text(cells), " ", "T")
    is_bare = is_number(kind) or kind == pa.bool_() or not is_plain(kind)
    distinct = (coded := as_text(cells).dictionary_encode()).dictionary.to_pylist()
    texts = [text if is_bare and text not in NOT_FINITE else _quoted(text) for text in distinct]
    return pa.array(texts, pa.string()).take(coded.indices).fill_null("null")


def _time_text(times: pa.Array) -> pa.Array:
    """One that has a zone is written in UTC, whatever the session's zone, and ends in Z."""
    text = as_text(times.cast(pa.timestamp(times.type.unit)))
    return pc.binary_join_element_wise(text, "Z", "") if times.type.tz else text


def _csv_cells(cells: pa.Array, separator: str) -> pa.Array:
    """Quoted as in RFC 4180. After an apostrophe, a spreadsheet shows a formula as text."""
    matches, join = partial(pc.match_substring_regex, cells), pc.binary_join_element_wise
    cells = pc.if_else(pc.and_not(matches(_FORMULA), matches(_NUMBER)), join("'", cells, ""), cells)
    quoted = join('"', pc.replace_substring(cells, '"', '""'), '"', "")
    is_special = pc.match_substring_regex(cells, rf'["\r\n\x{{{ord(separator):x}}}]')
    return pc.if_else(is_special, quoted, cells)
