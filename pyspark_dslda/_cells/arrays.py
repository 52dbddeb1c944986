"""Arrow arrays as cells: what their types hold, and their text, numbers or vectors."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

#: Spark's names, which saved models and messages use.
_TYPES = {
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
}
_SIGNED = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64()}
_TICKS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
#: Spark's ML vectors. A dense one has no size and no indices.
VECTOR = pa.struct(
    [
        pa.field("type", pa.int8(), nullable=False),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.field("element", pa.int32(), nullable=False))),
        ("values", pa.list_(pa.field("element", pa.float64(), nullable=False))),
    ]
)


class Coded(NamedTuple):
    """Cells as text. Most repeat, so each text is read once: `codes` is (rows, columns)."""

    texts: pa.Array  # with "" for null
    codes: np.ndarray

    @classmethod
    def of(cls, columns: Sequence[pa.Array], rows: int, decimal: str = ".") -> "Coded":
        texts, codes, count = [pa.array([], pa.string())], np.empty((rows, len(columns)), int), 0
        for at, column in enumerate(columns):
            is_hashed = is_plain(column.type) and not pa.types.is_null(column.type)
            coded = (column if is_hashed else as_text(column)).dictionary_encode("encode")
            codes[:, at] = coded.indices.to_numpy() + count
            texts.append(as_text(coded.dictionary, decimal).fill_null(""))
            count += len(texts[-1])
        return cls(pa.concat_arrays(texts), codes)

    def column(self, at: int) -> pa.Array:
        return self.texts.take(self.codes[:, at])

    def to_numpy(self) -> np.ndarray:
        """(rows, columns) strings."""
        return self.texts.to_numpy(zero_copy_only=False)[self.codes]


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or _has_decimals(kind)


def _has_decimals(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_plain(kind: pa.DataType) -> bool:
    """Whether the type holds one number, word or date."""
    if kind in (pa.string(), pa.large_string(), pa.bool_(), pa.null()) or is_number(kind):
        return True
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_time(kind)


def is_vector(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return [field.name for field in kind] == [field.name for field in VECTOR]
    return _is_list(kind) and is_number(kind.value_type)


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def type_name(kind: pa.DataType) -> str:
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if _is_list(kind):
        return f"array<{type_name(kind.value_type)}>"
    names = (name for name, known in _TYPES.items() if known == kind)
    return "vector" if is_vector(kind) else next(names, str(kind).partition("<")[0])


def named_type(name: str) -> pa.DataType:
    if name.startswith("decimal"):
        return pa.decimal128(*map(int, name[len("decimal(") : -1].split(",")))
    return _TYPES[name]


def as_spark_has_it(cells: Any, counts_durations: bool = False) -> Any:
    """An array, chunked or not, in the nearest of Spark's types.

    A duration becomes seconds; or if it `counts_durations`, the count of its own unit.
    """
    kind = cells.type
    if pa.types.is_dictionary(kind):
        coded = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        return as_spark_has_it(coded.dictionary, counts_durations).take(coded.indices)
    if str(kind) in ("large_string", "string_view"):
        return cells.cast(pa.string())
    if pa.types.is_timestamp(kind):
        return cells.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    if pa.types.is_duration(kind):
        ticks = cells.cast(pa.int64())
        seconds = pc.divide(ticks.cast(pa.float64(), safe=False), _TICKS_A_SECOND[kind.unit])
        return ticks if counts_durations else seconds
    wider = _SIGNED | {pa.uint64(): pa.decimal128(20, 0), pa.float16(): pa.float32()}
    return cells.cast(wider[kind]) if pa.types.is_primitive(kind) and kind in wider else cells


def from_pandas(column: pd.Series, counts_durations: bool = False) -> pa.Array:
    """What has no one type, or none that Arrow knows, becomes text."""
    with suppress(pa.ArrowException, OverflowError, TypeError):
        cells = as_spark_has_it(pa.array(column, from_pandas=True), counts_durations)
        if is_plain(cells.type) or _is_list(cells.type):
            return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return pa.array(column.astype("string").to_numpy(object, na_value=None), pa.string())


def as_text(cells: pa.Array, decimal: str = ".") -> pa.Array:
    """As Spark would print them, but for lists and records, which become JSON."""
    kind = cells.type
    if not is_plain(kind):
        values = cells.to_pylist()
        texts = [None if value is None else json.dumps(value, default=str) for value in values]
        return pa.array(texts, pa.string())
    if pa.types.is_timestamp(kind):
        times = (pc.local_timestamp(cells) if kind.tz else cells).cast(pa.string())
        return pc.replace_substring_regex(times, r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    text = cells.cast(pa.string())
    if pa.types.is_floating(kind):
        text = pc.replace_substring_regex(text, r"^(-?\d+)$", r"\1.0")
        text = pc.replace_substring(pc.replace_substring(text, "nan", "NaN"), "inf", "Infinity")
    return pc.replace_substring(text, ".", ",") if decimal == "," and _has_decimals(kind) else text


def as_numbers(cells: pa.Array) -> np.ndarray:
    """Of a numeric type; null becomes NaN."""
    if pa.types.is_decimal(cells.type):  # Arrow's own cast can miss the nearest float.
        cells = cells.cast(pa.string())
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def vector_sizes(cells: pa.Array) -> pa.Array:
    if not pa.types.is_struct(cells.type):
        return pc.list_value_length(cells)
    _, sizes, _, values = cells.flatten()
    return pc.coalesce(sizes, pc.list_value_length(values))


def as_matrix(cells: pa.Array, width: int) -> np.ndarray | sparse.csr_matrix:
    """(rows, width), from vectors of that size. A null one is all zeros."""
    *parts, values = cells.flatten() if pa.types.is_struct(cells.type) else [cells]
    numbers = as_numbers(values.flatten())
    if len(numbers) == len(cells) * width:
        return numbers.reshape(len(cells), width)
    lengths = pc.list_value_length(values).fill_null(0).to_numpy()
    starts = np.append(0, np.cumsum(lengths))
    places = np.arange(len(numbers)) - np.repeat(starts[:-1], lengths)
    if parts:
        is_sparse = parts[1].is_valid().to_numpy(zero_copy_only=False)
        places[np.repeat(is_sparse, lengths)] = parts[2].flatten().to_numpy()
    return sparse.csr_matrix((numbers, places, starts), shape=(len(cells), width))
