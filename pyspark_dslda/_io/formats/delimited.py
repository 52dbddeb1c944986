"""Reads CSV and its relatives, every cell as text. Workers and this process parse alike."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from urllib.parse import unquote

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.grid import (
    PACKED_ROWS,
    order_of,
    packed_batch,
    read_head,
    reordered,
)
from pyspark_dslda._io.formats.layout import ALIGNED, Layout, data_rows, sniff
from pyspark_dslda._io.formats.text import file_key, name_of, texts
from pyspark_dslda._io.rows import BATCH_CELLS, MAX_BATCH_ROWS, Batches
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
    orders = {
        own: order_of(own, first.names, source) for own in {e.names for e in layouts.values()}
    }
    distinct = {layout: (layout, orders[layout.names]) for layout in layouts.values()}
    plans = {file_key(path): distinct[layout] for path, layout in layouts.items()}
    lines = engine.read_lines([*layouts], not any(layout.multiline for layout in distinct))
    rows = lines.streamed(partial(_parsed, plans, width), PACKED_ROWS, width)
    separator = None if first.separator == ALIGNED else first.separator
    notes = [note for layout in distinct for note in layout.notes]
    return Table(rows, list(first.names), "csv", separator, first.has_header, notes, width)


def _parsed(
    plans: Mapping[str, tuple[Layout, list[int] | None]], width: int, batches: Batches
) -> Batches:
    size = min(MAX_BATCH_ROWS, BATCH_CELLS // width + 1)
    for file, blocks in texts(batches, lambda file: plans[file_key(unquote(file))][0].encoding):
        layout, order = plans[file_key(unquote(file))]
        rows = data_rows(blocks, layout, name_of(file))
        while lines := [*islice(rows, size)]:
            yield packed_batch(reordered(lines, order), file)
