"""From a table in memory to a model's selected features, as the command line would encode it."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.encoding import BlockEncoder, Encoding
from pyspark_dslda._cells.names import Columns, listing, shorten
from pyspark_dslda._cells.text import TRUTH, finder, key, tidy

Table: TypeAlias = pd.DataFrame | pa.Table

_NUMBERS = ("floating", "integer", "mixed-integer-float")  # pandas' names for such objects


def in_use(encoding: Encoding, features: np.ndarray) -> tuple[Encoding, np.ndarray]:
    """The encoding of only the columns that these features come from, and their places in it."""
    places, wanted = encoding.places, set(features.tolist())
    used = [each for each in encoding.features if not wanted.isdisjoint(places[each.column])]
    entries = [entry for each in used for entry in places[each.column]]
    return replace(encoding, features=used), np.searchsorted(entries, features)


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
    """For a model with no encoding: numbers, booleans or their plain text, with NaN for a gap."""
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


def encoded(source: Table, encoding: Encoding) -> np.ndarray:
    """(rows, the encoding's width)."""
    table, features = columns_of(source, encoding.columns), encoding.features
    if table.empty:
        return np.zeros((len(source), len(encoding.names)))
    is_number = np.array([feature.levels is None for feature in features])
    is_typed = is_number & np.array([*map(pd.api.types.is_numeric_dtype, table.dtypes)])
    for at in np.flatnonzero(is_number & ~is_typed).tolist():
        is_typed[at] = pd.api.types.infer_dtype(table.iloc[:, at]) in _NUMBERS
    typed = table.iloc[:, is_typed].to_numpy(float, na_value=np.nan)
    others = table.iloc[:, ~is_typed]
    texts = others.astype("string").to_numpy(object, na_value="", copy=True)
    for at, feature in enumerate(np.array(features)[~is_typed]):
        if feature.levels is not None:
            find, is_gap = finder(feature.levels), encoding.rules.gap_test(feature.column)
            if unseen := sorted(t for t in set(texts[:, at]) if find(t) < 0 and not is_gap(t)):
                warnings.warn(
                    f"Column {feature.column!r}: {listing(unseen)} did not occur in training, and "
                    "count(s) as missing.",
                    stacklevel=5,
                )
        elif not isinstance(others.dtypes.iloc[at], pd.StringDtype):
            # A number among objects keeps its value, whatever the decimal mark of the text is.
            for row, cell in enumerate(others.iloc[:, at]):
                if isinstance(cell, Real | Decimal):
                    texts[row, at] = repr(float(cell)).replace(".", encoding.decimal)
    return BlockEncoder(encoding, is_typed).encode(typed, pa.array(texts.ravel(), pa.string()))
