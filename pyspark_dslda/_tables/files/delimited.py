"""Reads CSV and its relatives, every cell as text: by the engine, or else whole."""

from collections.abc import Sequence

from pyspark_dslda._local.storage import Storage, base_name
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.files.grid import HEAD_BYTES, MAX_BYTES, read_whole, text_grid
from pyspark_dslda._tables.files.layout import ALIGNED, Layout, decode, sniff
from pyspark_dslda._tables.table import MAX_COLUMNS, ReadOptions, Table

_WIDE = 2000  # From here on, Spark takes longer over the columns than the driver over the rows.


def read_delimited(
    engine: Engine, files: Sequence[str], root: str | None, options: ReadOptions
) -> list[Table]:
    """One table for each way in which the files are written."""
    storage = engine.storage
    groups: dict[Layout, list[str]] = {}
    for path in files:
        head, complete = read_head(storage, path)
        if layout := sniff(head, complete, options, base_name(path)):
            groups.setdefault(layout, []).append(path)
    tables = []
    for layout, paths in groups.items():
        sizes = (unpacked_size(storage, path) for path in files)
        wide = len(layout.names) > _WIDE and root is None and sum(sizes) < MAX_BYTES / 2
        if not wide and layout.separator != ALIGNED and len(layout.names) <= MAX_COLUMNS:
            tables.append(engine.read_delimited(paths, root, layout, options))
            continue
        for path in paths:
            text, encoding = decode(read_whole(storage, path), options.encoding, base_name(path))
            own = layout if encoding == layout.encoding else None
            if grid := text_grid(text, encoding, path, options, own):
                tables.append(grid.to_table())
    return tables


def unpacked_size(storage: Storage, path: str) -> int:
    """Compressed text is taken to be five times as large."""
    return storage.size(path) * (5 if path.endswith((".gz", ".bz2")) else 1)


def read_head(storage: Storage, path: str) -> tuple[bytes, bool]:
    """Enough of the file to hold some rows, and whether that is all of it."""
    for size in HEAD_BYTES:
        head = storage.read(path, size)
        if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) > 10:
            break
    if head.startswith(b"\x1f\x8b"):
        raise ValueError(f"{base_name(path)} is compressed; make its name end in .gz")
    return head, len(head) < size
