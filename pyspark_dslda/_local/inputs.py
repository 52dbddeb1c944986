"""From a table in memory to a model's selected features, as the command line would encode it."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import Coded, from_pandas
from pyspark_dslda._cells.encoding import BlockEncoder, Encoding, Feature, unseen_note
from pyspark_dslda._cells.names import Columns, listing, shorten
from pyspark_dslda._cells.text import TRUTH, finder, is_missing, key, parse_numbers, tidy, trimmed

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


def taken(table: Table, places: Iterable[int]) -> pd.DataFrame:
    """Only these columns are converted, so the others may be of any type."""
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, list(places)]
    return table.select(list(places)).to_pandas(ignore_metadata=True, integer_object_nulls=True)


def columns_of(table: Table, names: list[str]) -> pd.DataFrame:
    """Letter case and spaces count only where they tell two columns apart."""
    columns = Columns(names_of(table))
    if absent := [name for name in names if columns.get(name) is None]:
        raise ValueError(
            f"The table has no column {listing(absent, 20)}, which the model needs. It has "
            f"{listing(names_of(table), 8)}. Add or rename them."
        )
    return taken(table, columns.find_all(names, "the model needs it"))


def vectors(table: Table, name: str, width: int) -> np.ndarray | None:
    """The rows of a column of vectors, or None if it holds single values."""
    cells = taken(table, [names_of(table).index(name)]).iloc[:, 0]
    if len(cells) and all(map(pd.api.types.is_scalar, cells)):
        return None
    rows = [cell.toArray() if hasattr(cell, "toArray") else cell for cell in cells]
    return np.array(rows, float) if rows else np.zeros((0, width))


def numbers(table: pd.DataFrame) -> np.ndarray:
    """(rows, columns), from numbers, booleans or their plain text, with NaN for a gap."""
    with suppress(TypeError, ValueError):  # Cell by cell is slow, and seldom needed.
        return table.to_numpy(float, na_value=np.nan)
    return np.array([[_number(cell, name) for cell in cells] for name, cells in table.items()]).T


def _number(cell: Any, column: object) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        if cell is None or cell is pd.NA or not tidy(str(cell)):
            return np.nan
        if key(str(cell)) in TRUTH:
            return TRUTH[key(str(cell))]
    raise ValueError(
        f"Column {column!r} holds {shorten(str(cell))!r}, which is no number. Mend it."
    )


def encoded(source: Table, encoding: Encoding) -> Any:
    """(rows, the encoding's width), dense or CSR."""
    table, features = columns_of(source, encoding.columns), encoding.features
    if table.empty:
        return np.zeros((len(source), len(encoding.names)))
    is_number = np.array([feature.levels is None for feature in features])
    is_typed = is_number & np.array([*map(pd.api.types.is_numeric_dtype, table.dtypes)])
    for at in np.flatnonzero(is_number & ~is_typed).tolist():
        is_typed[at] = pd.api.types.infer_dtype(table.iloc[:, at]) in _NUMBERS
    typed = numbers(table.iloc[:, is_typed])  # `to_numpy` fails on Arrow's nulls in pandas 1.5.
    others = (table.iloc[:, at] for at in np.flatnonzero(~is_typed))
    pairs = list(zip(np.array(features)[~is_typed], others, strict=True))
    texts = Coded.of([_cells(*pair, encoding.decimal) for pair in pairs], len(table))
    for at, (feature, _) in enumerate(pairs):
        if feature.levels is not None:
            find, is_gap = finder(feature.levels), encoding.rules.gap_test(feature.column)
            found = texts.texts.take(np.unique(texts.codes[:, at])).to_pylist()
            if unseen := sorted(text for text in found if find(text) < 0 and not is_gap(text)):
                warnings.warn(f"Column {unseen_note(feature, unseen)}.", stacklevel=5)
    return BlockEncoder(encoding, is_typed).encode(typed, texts)


def _cells(feature: Feature, column: pd.Series, decimal: str) -> pa.Array:
    if feature.levels is not None or isinstance(column.dtype, pd.StringDtype):
        return from_pandas(column)
    # A number among objects keeps its value, whatever the decimal mark of the text is.
    texts = column.astype("string").to_numpy(object, na_value="", copy=True)
    for row, cell in enumerate(column):
        if isinstance(cell, Real | Decimal):
            texts[row] = repr(float(cell)).replace(".", decimal)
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
