"""Turns the INPUT argument, a file, folder, glob or catalog table, into one table."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from urllib.parse import unquote

import pyarrow as pa

from pyspark_dslda._cells.names import listing
from pyspark_dslda._io.formats.delimited import read_delimited
from pyspark_dslda._io.formats.detection import detect_format, format_by_name
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.excel import read_excel
from pyspark_dslda._io.formats.genes import read_turned_text, turned
from pyspark_dslda._io.formats.lakes import check_no_log, is_delta, read_delta
from pyspark_dslda._io.formats.libsvm import read_libsvm
from pyspark_dslda._io.formats.packed import packed_table, stacked
from pyspark_dslda._io.formats.parquet import footer, read_parquet
from pyspark_dslda._io.formats.records import read_json
from pyspark_dslda._io.formats.statistics import read_statistics
from pyspark_dslda._io.storage import OPENERS, TABLE_PREFIX, Storage, base_name, local_path
from pyspark_dslda._io.table import FILE, ReadOptions, Table

_MAX_TURNED_CELLS = 50_000_000
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_HADOOP_CODECS = (".deflate", ".lz4", ".snappy", ".zst")


def read_table(engine: Engine, source: str, options: ReadOptions) -> Table:
    """Its rows may be in memory, whatever the engine."""
    if source.startswith(TABLE_PREFIX):
        table = engine.catalog_table(source.removeprefix(TABLE_PREFIX))
    elif is_delta(engine.storage, source):
        table = read_delta(engine, source)
    else:
        table = _read_files(engine, source, options)
    return _turned(table, source) if options.transpose and not table.packed else table


def _read_files(engine: Engine, source: str, options: ReadOptions) -> Table:
    storage = engine.storage
    files, root, notes = _list_files(storage, source)
    format = options.format or detect_format(storage, files[0])
    if format == "csv" and not options.transpose:
        table = read_delimited(engine, files, options, source)
    elif format == "json":
        table = read_json(engine, files, options.encoding)
    elif format == "parquet":
        table = read_parquet(storage, files, engine.read_parquet)
    elif format == "libsvm":
        table = read_libsvm(engine.read_lines(files), options)
    else:
        tables = [own for path in files if (own := _read_whole(storage, path, format, options))]
        table = stacked(tables, source) if tables else None
    if not table:
        raise ValueError(f"{source} is empty")
    table.notes[:0] = notes
    return _with_folders(table, files, root) if root and not options.transpose else table


def _with_folders(table: Table, files: Sequence[str], root: str) -> Table:
    """Folders such as `site=a`, under `root`, are columns of text."""
    names = {name: None for path in files for name in _folders(path[len(root) :])}
    added = [name for name in names if name not in table.names]
    return table.extended(partial(_folder_values, added), [(name, pa.string()) for name in added])


def _folders(path: str) -> dict[str, str | None]:
    """As Hive writes them, with percent signs."""
    parts = (name.partition("=") for name in path.split("/")[:-1])
    return {unquote(k): None if v == _NO_VALUE else unquote(v) for k, equals, v in parts if equals}


def _folder_values(names: list[str], batch: pa.RecordBatch) -> list[pa.Array]:
    files = batch.column(FILE).dictionary_encode()
    folders = [_folders(unquote(file)) for file in files.dictionary.to_pylist()]
    values = (pa.array([own.get(name) for own in folders], pa.string()) for name in names)
    return [each.take(files.indices) for each in values]


def _read_whole(storage: Storage, path: str, format: str, options: ReadOptions) -> Table | None:
    if format == "csv":
        return read_turned_text(storage, path, options)
    if format == "xlsx":
        table = read_excel(storage, path, options)
    else:
        table = read_statistics(storage, path, format, options)
    return turned(table, path) if table and options.transpose else table


def _turned(table: Table, source: str) -> Table:
    """A typed table with rows for columns. The names of its rows are its first text."""
    order = sorted(range(len(table.names)), key=lambda at: table.types[at] != pa.string())
    if (cells := table.head(order, _MAX_TURNED_CELLS // len(order))).size > _MAX_TURNED_CELLS:
        raise ValueError(f"--transpose takes up to {_MAX_TURNED_CELLS:,} cells of {table.format}")
    names = [table.names[index] for index in order]
    return turned(packed_table(source, names, cells.tolist(), table.format), source)


def size_in_memory(source: str) -> float:
    """Roughly, in bytes; infinite for what only Spark reads, and 0 for what nothing does."""
    if source.startswith(TABLE_PREFIX) or local_path(source) is None:
        return math.inf
    try:
        storage, size = Storage(), 0
        for path in _list_files(storage, source)[0]:
            if path.endswith(_HADOOP_CODECS):
                return math.inf
            if format_by_name(path) == "parquet" or storage.read(path, 4) == b"PAR1":
                about = footer(storage, path).metadata
                groups = map(about.row_group, range(about.num_row_groups))
                # Repeated values take next to no room in the file.
                size += max(
                    sum(group.total_byte_size for group in groups),
                    8 * about.num_rows * about.num_columns,
                )
            else:  # Compressed text is taken to be five times as large.
                size += storage.size(path) * (5 if path.endswith((*OPENERS,)) else 1)
    except (ValueError, OSError):
        return 0
    return size


def _is_hidden(path: str) -> bool:
    name = base_name(path)
    return name.startswith((".", "_", "~$")) and "=" not in name


def _walk(storage: Storage, paths: Sequence[str]) -> Iterator[str]:
    for path in paths:
        if _is_hidden(path):
            continue
        if storage.is_folder(path):
            yield from _walk(storage, storage.children(path))
        else:
            yield path


def _list_files(storage: Storage, source: str) -> tuple[list[str], str | None, list[str]]:
    """The data files, the folder whose `name=value` subfolders are columns, and notes."""
    if not storage.exists(source):
        found = storage.glob(source)
        if not found:
            raise ValueError(f"there is no file or folder {source}")
    elif storage.is_folder(source):
        found = storage.children(source)
    elif _is_hidden(source):
        raise ValueError(f"Spark skips files whose names start with . or _; rename {source}")
    else:
        return [storage.absolute(source)], None, []
    files = list(_walk(storage, found))
    if not files:
        raise ValueError(f"{source} holds no files")
    check_no_log(storage, files)
    data = [path for path in files if format_by_name(path)] or files
    formats = sorted({format_by_name(path) or "" for path in data})
    if len(formats) > 1:
        raise ValueError(
            f"{source} mixes {' and '.join(formats)} files; choose with a glob, such as '*.csv'"
        )
    others = [base_name(path) for path in sorted(set(files) - set(data))]
    notes = [f"skipped files that are not named like tables: {listing(others)}"] if others else []
    partitioned = storage.is_folder(source) and all(
        "=" in base_name(p.rpartition("/")[0]) for p in data
    )
    return data, storage.absolute(source) if partitioned else None, notes
