"""Reads CSV and its relatives, every cell as text. Workers and this process parse alike."""

from collections.abc import Mapping, Sequence
from functools import partial
from urllib.parse import unquote

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.layout import Layout, sniff
from pyspark_dslda._io.formats.packed import PACKED_ROWS, order_of, packed_batch, reordered
from pyspark_dslda._io.formats.splitting import ALIGNED
from pyspark_dslda._io.formats.text import file_key, name_of, read_head, texts
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.storage import base_name
from pyspark_dslda._io.table import ReadOptions, Table


def read_delimited(
    engine: Engine, files: Sequence[str], options: ReadOptions, source: str
) -> Table | None:
    """The files may be written differently, and go by column name. None if all are blank."""
    layouts = {
        path: layout
        for path in files
        if (layout := sniff(*read_head(engine.storage, path), options, base_name(path)))
    }
    if not layouts:
        return None
    first, width = (first := next(iter(layouts.values()))), len(first.names)
    distinct = {own: (own, order_of(own.names, first.names, source)) for own in layouts.values()}
    plans = {file_key(path): distinct[layout] for path, layout in layouts.items()}
    lines = engine.read_lines([*layouts], not any(layout.multiline for layout in distinct))
    rows = lines.streamed(partial(_parsed, plans), PACKED_ROWS, width)
    separator = None if first.separator == ALIGNED else first.separator
    notes = [note for layout in distinct for note in layout.notes]
    return Table(rows, list(first.names), "csv", separator, bool(first.preamble), notes, width)


def _parsed(plans: Mapping[str, tuple[Layout, list[int] | None]], batches: Batches) -> Batches:
    for file, blocks in texts(batches, lambda file: plans[file_key(unquote(file))][0].encoding):
        layout, order = plans[file_key(unquote(file))]
        for rows in layout.rows(blocks, name_of(file)):
            yield packed_batch(reordered(rows, order), file)
