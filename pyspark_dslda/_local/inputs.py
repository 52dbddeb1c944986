"""From a table in memory to the values of a model's inputs."""

import warnings
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import groupby
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import Coded, as_spark_has_it, as_text, from_pandas
from pyspark_dslda._cells.encoding import CellReader, Encoding, Feature, unseen_note
from pyspark_dslda._cells.entries import entry_values, is_array, not_arrays, wanted_entries
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import finder, is_missing, parse_numbers, trimmed

Table: TypeAlias = pd.DataFrame | pa.Table

_NUMBERS = ("floating", "integer", "mixed-integer-float")  # pandas' names for such objects


def as_table(rows: Any) -> Table | None:
    """Anything whose columns have names, as a table; and None for all else."""
    if isinstance(rows, pd.DataFrame | pa.Table):
        return rows
    # As objects, since pandas would round a long code in a column that has a gap.
    if (record := _record(rows)) is not None:
        if all(np.ndim(value) == 0 for value in record.values()):
            return pd.DataFrame([record])
        lists = {name: v for name, v in record.items() if isinstance(v, list) and _has_none(v)}
        return pd.DataFrame(record | {name: np.array(v, object) for name, v in lists.items()})
    if isinstance(rows, list | tuple) and rows and _record(rows[0]) is not None:
        return pd.DataFrame([*map(_record, rows)], dtype=object)
    is_arrow = isinstance(rows, pa.RecordBatch) or hasattr(rows, "__arrow_c_stream__")
    is_one_column = isinstance(rows, pa.ChunkedArray) or len(getattr(rows, "shape", ())) == 1
    return pa.table(rows) if is_arrow and not is_one_column else None


def _record(row: Any) -> dict[Any, Any] | None:
    """Of a dictionary, a pandas row, a named tuple or Spark's Row."""
    if isinstance(row, Mapping | pd.Series):
        return dict(row)
    fields = getattr(row, "_fields", ()) or getattr(row, "__fields__", ())
    return dict(zip(fields, row, strict=True)) if isinstance(row, tuple) and fields else None


def _has_none(cells: list[Any]) -> bool:
    return any(cell is None for cell in cells)


def names_of(table: Table) -> list[str]:
    return table.column_names if isinstance(table, pa.Table) else [*map(str, table.columns)]


def with_entries(table: Table, wanted: list[str]) -> Table:
    """With a column for each of the `wanted` entries of its arrays."""
    added: dict[str, pa.Array] = {}
    for at, group in groupby(wanted_entries(names_of(table), wanted), lambda entry: entry.column):
        is_arrow, own = isinstance(table, pa.Table), [*group]
        arrays = table[at].combine_chunks() if is_arrow else from_pandas(table.iloc[:, at])
        arrays = arrays.cast(pa.list_(pa.float64())) if arrays.type == pa.null() else arrays
        if not is_array(arrays.type):
            raise not_arrays(own[0])
        added |= dict(zip((e.name for e in own), entry_values(arrays, own), strict=True))
    if not added:
        return table
    if isinstance(table, pa.Table):
        return pa.table([*table.columns, *added.values()], [*table.column_names, *added])
    return pd.concat([table, pa.table(added).to_pandas().set_axis(table.index)], axis=1)


def places_of(table: Table, names: list[str]) -> list[int]:
    """Letter case and spaces count only where they tell two columns apart."""
    columns = Columns(names_of(table))
    if absent := [name for name in names if columns.get(name) is None]:
        raise ValueError(
            f"The table has no column {listing(absent, 20)}, which the model needs. It has "
            f"{listing(names_of(table), 8)}. Add or rename them."
        )
    return columns.find_all(names, "the model needs it")


def vectors(table: Table, name: str, width: int) -> np.ndarray | None:
    """The rows of a column of vectors, or None if it holds single values."""
    at = names_of(table).index(name)
    cells = table.iloc[:, at] if isinstance(table, pd.DataFrame) else table[at].to_pandas()
    if len(cells) and all(map(pd.api.types.is_scalar, cells)):
        return None
    rows = [cell.toArray() if hasattr(cell, "toArray") else cell for cell in cells]
    return np.array(rows, float) if rows else np.zeros((0, width))


def values_of(table: Table, places: Sequence[int], encoding: Encoding) -> np.ndarray:
    """(rows, places), as `CellReader` reads them. It warns of unseen categories."""
    if isinstance(table, pa.Table):
        counts = encoding.counts_durations
        columns = [as_spark_has_it(table[at].combine_chunks(), counts) for at in places]
    else:
        frame = table.take(list(places), axis=1)
        if _is_numbers(frame, encoding):  # They need no detour through Arrow.
            reader = CellReader(encoding, [pa.float64()] * len(places))
            return reader.read(frame.to_numpy(float), Coded.of([], len(frame)))
        pairs = zip(encoding.features, frame.items(), strict=True)
        columns = [_cells(feature, column, encoding) for feature, (_, column) in pairs]
    reader = CellReader(encoding, [column.type for column in columns])
    values = reader.read_arrays(columns, len(table))
    for at, rows in reader.unseen(values):
        texts = sorted(as_text(columns[at].take(rows).unique()).to_pylist())
        warnings.warn(f"Column {unseen_note(encoding.features[at], texts)}.", stacklevel=5)
    return values


def _is_numbers(frame: pd.DataFrame, encoding: Encoding) -> bool:
    is_numpy = all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in frame.dtypes)
    return is_numpy and all(
        feature.levels is None and not feature.kind for feature in encoding.features
    )


def _cells(feature: Feature, column: pd.Series, encoding: Encoding) -> pa.Array:
    if feature.levels is None and isinstance(column.dtype, pd.SparseDtype):
        return pa.array(np.asarray(column, float))
    is_plain = feature.levels is not None or column.dtype != object
    if is_plain or pd.api.types.infer_dtype(column) in _NUMBERS:
        return from_pandas(column, encoding.counts_durations)
    # A number among objects keeps its value, whatever the decimal mark of the text is.
    texts = column.astype("string").to_numpy(object, na_value="", copy=True)
    for row, cell in enumerate(column):
        if isinstance(cell, Real | Decimal):
            texts[row] = repr(float(cell)).replace(".", encoding.decimal)
    return pa.array(texts, pa.string())


def class_indices(column: pa.Array, classes: list[str], above: float | None) -> np.ndarray:
    """(n,), with NaN for a missing label. Labels above `above`, if it is given, are the second."""
    texts, codes = Coded.of([column], len(column))
    cells, find = trimmed(texts), finder(classes)
    exact = {name: at for at, name in enumerate(classes)}  # scikit-learn tells a from A.
    indices = np.array([exact.get(text, find(text)) for text in texts.to_pylist()], float)
    if above is not None:
        numbers = parse_numbers(cells, ".")
        indices = np.where(np.isnan(numbers), indices, numbers > above)
    indices[(indices < 0) & is_missing(cells)] = np.nan
    if unknown := texts.filter(pa.array(indices < 0)).to_pylist():
        raise ValueError(
            f"The model does not know the label {listing(unknown)}. Its labels are "
            f"{listing(classes)}."
        )
    return indices[codes[:, 0]]
