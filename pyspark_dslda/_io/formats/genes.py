"""Tables with a column for each sample: plain ones, GCT, and GEO series matrices."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import is_missing, key, parse_numbers, trimmed
from pyspark_dslda._io.formats.layout import layout_of
from pyspark_dslda._io.formats.packed import as_rows, packed_table
from pyspark_dslda._io.formats.splitting import ALIGNED, split_rows
from pyspark_dslda._io.formats.text import HEAD_BYTES, decode, in_blocks, read_whole
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import ReadOptions, Table

_GCT = re.compile(r'"?#1\.([23])"?\s*?\n([\d\t ]+)\r?\n')
_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"
_INSPECTED_ROWS = 500


def read_turned_text(storage: Storage, path: str, options: ReadOptions) -> Table | None:
    source, preamble = base_name(path), ""
    text, encoding = decode(read_whole(storage, path), options.encoding, source)
    if (begin := text.find(_GEO_BEGIN)) >= 0:
        if (end := text.rfind(_GEO_END)) < 0:
            raise ValueError(f"{source} is cut short: it lacks {_GEO_END}; download it again")
        preamble, text = text[:begin], text[text.find("\n", begin) : text.rfind("\n", begin, end)]
    elif gct := _GCT.match(text):
        text = text[gct.end() :]
    options = replace(options, separator="\t") if begin >= 0 or gct else options
    head = text[: HEAD_BYTES[1 if text.count("\n", 0, HEAD_BYTES[1]) > 3 else 2]]
    if not (layout := layout_of(head, encoding, len(head) == len(text), options, source)):
        return None
    rows = pa.concat_arrays([*layout.rows((f"{b}\n" for b in in_blocks(text, "\n")), source)])
    width, described_rows, described_columns = len(layout.names), 0, None
    if begin >= 0:
        if not len(rows):
            raise ValueError(f"{source} holds no values; GEO has them in a supplementary file")
        described = _geo_descriptions(preamble, width - 1, options.required)
        rows = pa.concat_arrays([pa.array(described, rows.type), rows])
        described_rows = len(described)
    elif gct:
        genes, samples, *more = map(int, gct[2].split())
        described_columns, described_rows = more if gct[1] == "3" else (1, 0)
        if (len(rows), width) != (described_rows + genes, 1 + described_columns + samples):
            raise ValueError(
                f"{source} does not have the {genes:,} genes and {samples:,} samples that its "
                "second line says; it may be cut short"
            )
    separator = None if layout.separator == ALIGNED else layout.separator
    table = packed_table(path, layout.names, rows, "csv", separator=separator, notes=layout.notes)
    return turned(table, path, described_rows, described_columns)


def turned(
    table: Any, path: str, described_rows: int = 0, described_columns: int | None = None
) -> Table:
    """A `packed_table`, with rows for columns.

    Its first few rows may describe the samples, and its first few columns the genes.
    """
    cells, names, notes = table.rows.table[0].chunk(0).flatten(), table.names, table.notes
    if not len(cells):
        raise ValueError(f"{base_name(path)} has no rows")
    columns = [cells.take(np.arange(at, len(cells), len(names))) for at in range(len(names))]
    samples = range(1 + (described_columns or 0), len(names))
    words = [j for j in samples if described_columns is None and _is_words(columns[j])]
    if words := words * (len(words) < len(samples)):
        notes.append(f"left out {listing([names[j] for j in words])}: no samples, but text")
    # A separator at the end of every line makes a column of nothing.
    kept = [j for j in samples if j not in words and (key(names[j]) or any(columns[j].tolist()))]
    counts = Counter(key(names[j]) for j in kept if key(names[j]))
    if repeated := dict.fromkeys(names[j] for j in kept if counts[key(names[j])] > 1):
        notes.append(f"more than one sample is called {listing([*repeated])}")
    genes = columns[0].to_pylist()
    header = ["dslda_sample" if "sample" in map(key, genes) else "sample", *genes]
    parts = [cells[:0], *(part for j in kept for part in (pa.array([names[j]]), columns[j]))]
    rows = as_rows(pa.concat_arrays(parts), len(header))
    about = {name: getattr(table, name) for name in ("format", "separator", "notes", "gaps")}
    return packed_table(path, header, rows, annotations=set(range(1 + described_rows)), **about)


def _is_words(column: pa.Array) -> bool:
    cells = trimmed(column[-_INSPECTED_ROWS:])
    numbers = ~np.isnan(parse_numbers(cells, ".")) | ~np.isnan(parse_numbers(cells, ","))
    return bool(np.sum(~numbers & ~is_missing(cells)) > 2 * numbers.sum())


def _geo_descriptions(preamble: str, samples: int, required: Sequence[str]) -> list[list[str]]:
    """A row for each `!Sample_` line, and for each NAME of its `NAME: value` cells.

    A NAME that a sample has twice, as in two channels, gives NAME.1 and NAME.2.
    """
    found: dict[str, list[list[str]]] = {}
    lines = re.findall(r"(?m)^\"?!Sample_.*\n", preamble)
    for name, *values in next(split_rows(["".join(lines)], "\t", "the series matrix")).to_pylist():
        if len(values) != samples:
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
    rows = []
    for name, by_sample in found.items():
        # Where the repeats all agree there is no doubt.
        distinct = list(dict.fromkeys(zip_longest(*by_sample, fillvalue="")))
        names = [f"{name}.{at + 1}" for at in range(len(distinct))] if distinct[1:] else [name]
        if distinct[1:] and key(name) in map(key, required):
            raise ValueError(
                f"the samples have {name!r} more than once, with different values; name one of "
                f"{listing(names)}"
            )
        rows += [[own, *cells] for own, cells in zip(names, distinct, strict=True)]
    return rows
