"""LIBSVM files, which count features from 1, or as scikit-learn and XGBoost do, from 0."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import VECTOR
from pyspark_dslda._io.formats.text import texts
from pyspark_dslda._io.rows import Batches, Rows
from pyspark_dslda._io.table import FILE, ReadOptions, Table

_NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:nan|inf|infinity))"
_LINE = rf"^{_NUMBER}(\s+\d{{1,9}}:{_NUMBER})*$"
_LINES = pa.schema([("c0", pa.string()), (FILE, pa.string())])


def read_libsvm(content: Rows, options: ReadOptions) -> Table:
    """From what an engine's `read_lines` gives."""
    lines = content.streamed(partial(_lines, options.encoding or "utf-8"), _LINES)
    ranges = lines.scan(["c0"], _index_range)
    has_zero, last = any(zero for zero, _ in ranges), max((last for _, last in ranges), default=0)
    if has_zero and options.zero_based is False:
        raise ValueError(
            "the input counts its features from 0, and the training file from 1; write it so"
        )
    first = 0 if has_zero or options.zero_based else 1
    width, notes = options.vector_size or last + 1 - first, []
    if last - first >= width:
        notes.append(f"ignored the features after {width}, which did not occur in training")
    added = [pa.field("c0", pa.float64()), pa.field("c1", VECTOR), pa.field(FILE, pa.string())]
    rows = lines.mapped([], partial(_vectors, first, width), added)
    table = Table(rows, ["label", "features"], "libsvm", notes=notes, zero_based=not first)
    table.metadata[1] = {"ml_attr": {"num_attrs": width}}
    return table


def _lines(encoding: str, batches: Batches) -> Batches:
    for file, blocks in texts(batches, lambda _: encoding):
        for lines in map(str.splitlines, blocks):
            columns = [pa.array(lines, pa.string()), pa.repeat(file, len(lines))]
            yield pa.RecordBatch.from_arrays(columns, schema=_LINES)


def _parsed(
    batch: pa.RecordBatch,
) -> tuple[pa.Array, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which lines hold a row; their labels; and each entry's row, index and value."""
    lines = pc.utf8_trim_whitespace(pc.replace_substring_regex(batch.column("c0"), "#.*", ""))
    lines = lines.filter(is_row := pc.not_equal(lines, ""))
    for line in lines.filter(pc.invert(pc.match_substring_regex(lines, _LINE))).to_pylist():
        raise ValueError(f"the line {line[:60]!r} is not LABEL INDEX:VALUE ...; mend it")
    words = pc.ascii_split_whitespace(pc.replace_substring(lines, ":", " "))
    numbers = pc.utf8_ltrim(words.flatten(), "+").cast(pa.float64()).to_numpy()
    starts = words.offsets.to_numpy()
    indices, values = np.delete(numbers, starts[:-1]).reshape(-1, 2).T
    owners = np.repeat(np.arange(len(lines)), np.diff(starts) // 2)
    order = np.lexsort((indices, owners))
    indices, values = indices[order].astype(np.int32), values[order]
    for at in owners[1:][(np.diff(owners) == 0) & (np.diff(indices) == 0)].tolist():
        raise ValueError(f"the line {lines[at].as_py()[:60]!r} has an index twice; mend it")
    return is_row, numbers[starts[:-1]], owners, indices, values


def _index_range(batches: Batches) -> tuple[bool, int]:
    """Whether there is an index 0, and the highest."""
    found = [(not at.all(), int(at.max(initial=0))) for at in (_parsed(b)[3] for b in batches)]
    return any(zero for zero, _ in found), max((last for _, last in found), default=0)


def _vectors(first: int, width: int, batch: pa.RecordBatch) -> list[pa.Array]:
    is_row, labels, owners, indices, values = _parsed(batch)
    keep, rows = indices - first < width, len(labels)
    starts = np.append(0, np.cumsum(np.bincount(owners[keep], minlength=rows))).astype(np.int32)
    lists = [
        pa.ListArray.from_arrays(starts, entries[keep], VECTOR.field(name).type)
        for name, entries in (("indices", indices - first), ("values", values))
    ]
    sizes = pa.array(np.zeros(rows, np.int8)), pa.array(np.full(rows, width, np.int32))
    vectors = pa.StructArray.from_arrays([*sizes, *lists], fields=list(VECTOR))
    return [pa.array(labels), vectors, batch.column(FILE).filter(is_row)]
