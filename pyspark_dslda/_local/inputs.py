"""From a pandas table to a model's selected features, as the command line would encode it."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.encoding import BlockEncoder, Encoding
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import finder


def in_use(encoding: Encoding, features: np.ndarray) -> tuple[Encoding, np.ndarray]:
    """The encoding of only the columns that these features come from, and their places in it."""
    places, wanted = encoding.places, set(features.tolist())
    used = [each for each in encoding.features if not wanted.isdisjoint(places[each.column])]
    entries = [entry for each in used for entry in places[each.column]]
    return replace(encoding, features=used), np.searchsorted(entries, features)


def columns_of(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Letter case and spaces count only where they tell two columns apart."""
    columns = Columns([*map(str, table.columns)])
    if absent := [name for name in names if columns.get(name) is None]:
        raise ValueError(
            f"The table has no column {listing(absent, 20)}, which the model needs. It has "
            f"{listing([*map(str, table.columns)], 8)}. Add or rename them."
        )
    return table.iloc[:, columns.find_all(names, "the model needs it")]


def encoded(table: pd.DataFrame, encoding: Encoding) -> np.ndarray:
    """(rows, the encoding's width)."""
    table, features = columns_of(table, encoding.columns), encoding.features
    if table.empty:
        return np.zeros((len(table), len(encoding.names)))
    is_number = np.array([feature.levels is None for feature in features])
    is_typed = is_number & np.array([*map(pd.api.types.is_numeric_dtype, table.dtypes)])
    typed = table.iloc[:, is_typed].to_numpy(float, na_value=np.nan)
    texts = table.iloc[:, ~is_typed].astype("string").to_numpy(object, na_value="")
    for feature, cells in zip(np.array(features)[~is_typed], texts.T, strict=True):
        if feature.levels is not None:
            find, is_gap = finder(feature.levels), encoding.rules.gap_test(feature.column)
            if unseen := sorted(t for t in set(cells) if find(t) < 0 and not is_gap(t)):
                warnings.warn(
                    f"Column {feature.column!r}: {listing(unseen)} did not occur in training, and "
                    "count(s) as missing.",
                    stacklevel=5,
                )
    return BlockEncoder(encoding, is_typed).encode(typed, pa.array(texts.ravel(), pa.string()))
