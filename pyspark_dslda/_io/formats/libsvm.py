"""LIBSVM files, which count features from 1, or as scikit-learn and XGBoost do, from 0."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import VECTOR
from pyspark_dslda._io.formats.text import LINES, texts
from pyspark_dslda._io.rows import Batches, Rows
from pyspark_dslda._io.table import FILE, ReadOptions, Table

_NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:nan|inf|infinity))"
_LINE = rf"^{_NUMBER}(\s+\d{{1,9}}:{_NUMBER})*$"
_ROWS = pa.schema([("c0", pa.float64()), ("c1", VECTOR), (FILE, pa.string())])


def read_libsvm(content: Rows, options: ReadOptions) -> Table:
    """From what an engine's `read_lines` gives."""
    encoding = options.encoding or "utf-8"
    ranges = content.scan(LINES.names, partial(_index_range, encoding))
    has_zero, last = any(zero for zero, _ in ranges), max((last for _, last in ranges), default=0)
    if has_zero and options.zero_based is False:
        raise ValueError(
            "the input counts its features from 0, and the training file from 1; write it so"
        )
    first = 0 if has_zero or options.zero_based else 1
    width, notes = options.vector_size or last + 1 - first, []
    if last - first >= width:
        notes.append(f"ignored the features after {width}, which did not occur in training")
    rows = content.streamed(partial(_vectors, encoding, first, width), _ROWS)
    table = Table(rows, ["label", "features"], "libsvm", notes=notes, zero_based=not first)
    table.metadata[1] = {"ml_attr": {"num_attrs": width}}
    return table


def _blocks(encoding: str, batches: Batches) -> Iterator[tuple[Any, ...]]:
    """Each with its `FILE`."""
    for file, blocks in texts(batches, lambda _: encoding):
        yield from ((file, *_parsed(block)) for block in blocks)


def _parsed(text: str) -> tuple[np.ndarray, ...]:
    """The rows' labels; and each entry's row, index and value."""
    lines = pc.replace_substring_regex(pa.array(text.splitlines(), pa.string()), "#.*", "")
    lines = (lines := pc.utf8_trim_whitespace(lines)).filter(pc.not_equal(lines, ""))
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
    return numbers[starts[:-1]], owners, indices, values


def _index_range(encoding: str, batches: Batches) -> tuple[bool, int]:
    """Whether there is an index 0, and the highest."""
    found = [(not at.all(), int(at.max(initial=0))) for *_, at, _ in _blocks(encoding, batches)]
    return any(zero for zero, _ in found), max((last for _, last in found), default=0)


def _vectors(encoding: str, first: int, width: int, batches: Batches) -> Batches:
    for file, labels, owners, indices, values in _blocks(encoding, batches):
        keep, rows = indices - first < width, len(labels)
        starts = owners[keep].searchsorted(np.arange(rows + 1)).astype(np.int32)
        lists = [
            pa.ListArray.from_arrays(starts, entries[keep], VECTOR.field(name).type)
            for name, entries in (("indices", indices - first), ("values", values))
        ]
        sizes = pa.array(np.zeros(rows, np.int8)), pa.array(np.full(rows, width, np.int32))
        vectors = pa.StructArray.from_arrays([*sizes, *lists], fields=list(VECTOR))
        yield pa.record_batch([labels, vectors, pa.repeat(file, rows)], schema=_ROWS)
