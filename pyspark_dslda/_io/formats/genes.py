"""Tables with a column for each sample: plain ones, GCT, and GEO series matrices."""

import re
from collections import Counter
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import is_missing, key, parse_numbers, trimmed
from pyspark_dslda._io.formats.grid import Grid, packed, read_whole, text_grid
from pyspark_dslda._io.formats.layout import split_rows
from pyspark_dslda._io.formats.text import decode
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import PACKING, ReadOptions

_GCT = re.compile(r'"?#1\.([23])"?\s*?\n([\d\t ]+)\r?\n')
_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"
_INSPECTED_ROWS = 500


def read_turned_text(storage: Storage, path: str, options: ReadOptions) -> Grid | None:
    source = base_name(path)
    text, encoding = decode(read_whole(storage, path), options.encoding, source)
    if (begin := text.find(_GEO_BEGIN)) >= 0:
        if (end := text.rfind(_GEO_END)) < 0:
            raise ValueError(f"{source} is cut short: it lacks {_GEO_END}; download it again")
        table = text[text.find("\n", begin) : text.rfind("\n", begin, end) + 1]
        grid = text_grid(table, encoding, path, replace(options, separator="\t"))
        if not grid or not grid.lines:
            raise ValueError(f"{source} holds no values; GEO has them in a supplementary file")
        described, repeated = _geo_descriptions(text[:begin], len(grid.names) - 1)
        grid = replace(grid, lines=[*described, *grid.lines], ambiguous=repeated)
        return turned(grid, len(described))
    if gct := _GCT.match(text):
        genes, samples, *more = map(int, gct[2].split())
        columns, rows = more if gct[1] == "3" else (1, 0)
        grid = text_grid(text[gct.end() :], encoding, path, replace(options, separator="\t"))
        if not grid or (len(grid.lines), len(grid.names)) != (rows + genes, 1 + columns + samples):
            raise ValueError(
                f"{source} does not have the {genes:,} genes and {samples:,} samples that its "
                "second line says; it may be cut short"
            )
        return turned(grid, rows, columns)
    grid = text_grid(text, encoding, path, options)
    return grid and turned(grid)


def turned(grid: Grid, described_rows: int = 0, described_columns: int | None = None) -> Grid:
    """Rows for columns. The first few rows may describe the samples, and columns the genes."""
    width, source = len(grid.names), base_name(grid.path)
    if not grid.lines:
        raise ValueError(f"{source} has no rows")
    cells = pc.split_pattern(pa.array(grid.lines, pa.large_string()), PACKING).values
    if len(cells) != width * len(grid.lines):
        raise ValueError(f"{source} has the control character 0x1f; remove it")
    columns = [cells.take(np.arange(start, len(cells), width)) for start in range(width)]
    samples = list(range(1 + (described_columns or 0), width))
    if described_columns is None:
        words = [j for j in samples if _is_words(columns[j])]
        if words and len(words) < len(samples):
            grid.notes.append(
                f"left out {listing([grid.names[j] for j in words])}: no samples, but text"
            )
            samples = [j for j in samples if j not in words]
    counts = Counter(key(grid.names[j]) for j in samples)
    if repeated := [
        grid.names[j] for j in samples if counts[key(grid.names[j])] > 1 and key(grid.names[j])
    ]:
        grid.notes.append(
            f"more than one sample is called {listing(list(dict.fromkeys(repeated)))}"
        )
    # A separator at the end of every line makes a column of nothing.
    samples = [
        j for j in samples if key(grid.names[j]) or pc.any(pc.not_equal(columns[j], "")).as_py()
    ]
    lines = packed([grid.names[j], _joined(columns[j])] for j in samples)
    names = ["sample", *columns[0].to_pylist()]
    if "sample" in map(key, names[1:]):
        names[0] = "dslda_sample"
    return replace(
        grid, names=names, lines=lines, has_header=True, annotations=set(range(1 + described_rows))
    )


def _joined(cells: pa.Array) -> str:
    row = pa.LargeListArray.from_arrays([0, len(cells)], cells)
    return pc.binary_join(row, pa.scalar(PACKING, cells.type))[0].as_py()


def _is_words(column: pa.Array) -> bool:
    cells = trimmed(column[-_INSPECTED_ROWS:].cast(pa.string()))
    numbers = ~np.isnan(parse_numbers(cells, ".")) | ~np.isnan(parse_numbers(cells, ","))
    return bool(np.sum(~numbers & ~is_missing(cells)) > 2 * numbers.sum())


def _geo_descriptions(preamble: str, samples: int) -> tuple[list[str], dict[str, list[str]]]:
    """A packed row for each `!Sample_` line, and for each NAME of its `NAME: value` cells.

    A NAME that a sample has twice, as in two channels, gives NAME.1 and NAME.2. Those are listed.
    """
    found: dict[str, list[list[str]]] = {}
    for name, *values in split_rows(preamble, "\t"):
        if not name.startswith("!Sample_") or len(values) != samples:
            continue
        for place, value in enumerate(values):
            field, colon, rest = value.partition(":")
            # Samples need not list their characteristics in one order.
            if name.startswith("!Sample_characteristics") and colon:
                field, value = field.strip(), rest.strip()
            elif re.match("!Sample_(title|source_name|description|characteristics|platform)", name):
                field = name.removeprefix("!Sample_")
            else:
                continue
            if value:
                found.setdefault(field, [[] for _ in values])[place].append(value)
    rows, repeated = [], {}
    for name, by_sample in found.items():
        # Where the repeats all agree there is no doubt.
        distinct = list(dict.fromkeys(zip_longest(*by_sample, fillvalue="")))
        names = [f"{name}.{number + 1}" for number in range(len(distinct))]
        if len(distinct) > 1:
            repeated[name] = names
        pairs = zip(repeated.get(name, [name]), distinct, strict=True)
        rows += [[own, *cells] for own, cells in pairs]
    return packed(rows), repeated
