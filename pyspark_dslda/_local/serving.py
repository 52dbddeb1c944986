"""What MLflow loads. Exported models name this module, so it must never move."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from mlflow.exceptions import BAD_REQUEST, MlflowException

from pyspark_dslda._cells.text import parse_numbers, trimmed
from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._local.pyfunc import LOST_IN_CSV
from pyspark_dslda._persistence.folder import model_in
from pyspark_dslda._persistence.upgrade import upgrade


class _Refusal(MlflowException, ValueError):
    """The server shows the message of an MlflowException, and only a trace of any other."""


class _Served:
    def __init__(self, model: LocalModel) -> None:
        self._model = model

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        try:
            is_table = isinstance(model_input, pd.DataFrame)
            return self._model._table(self._checked(model_input) if is_table else model_input)
        except ValueError as error:
            raise _Refusal(str(error), BAD_REQUEST) from error

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A request may have come as CSV, which leaves two things in doubt."""
        encoding, table = self._model._encoding, table.copy()
        for feature in (each for each in encoding.features if each.column in table):
            column = table[feature.column]
            if lost := LOST_IN_CSV.intersection(feature.levels or ()):
                _check_no_nan(column, min(lost))
            elif feature.levels is None and encoding.decimal != ".":
                table[feature.column] = _with_points_read(column)
        return table


def _check_no_nan(column: pd.Series, level: str) -> None:
    """As a "string" column, CSV gives objects, with NaN for each such word and each empty cell."""
    may_be_csv = column.dtype == object and not column.isin([*LOST_IN_CSV, ""]).any()
    if may_be_csv and any(isinstance(cell, float) for cell in column[column.isna()]):
        raise ValueError(
            f"Column {column.name!r} has a cell that is missing, or is the category {level!r} as "
            'MLflow reads it in CSV. Send JSON, with "" for a missing cell.'
        )


def _with_points_read(column: pd.Series) -> pd.Series:
    """Text may have decimal points where training had commas. Its cells must show it."""
    cells = trimmed(
        pa.array([cell if isinstance(cell, str) else "" for cell in column], pa.string())
    )
    point, comma = (parse_numbers(cells, mark) for mark in ".,")
    lead = np.isnan(comma).sum() - np.isnan(point).sum()
    if not lead and len(doubts := np.flatnonzero(abs(point) < abs(comma))):
        raise ValueError(
            f"{cells[doubts[0]].as_py()!r} in column {column.name!r} may have decimals or "
            "thousands. Send it as a JSON number."
        )
    return column.astype(object).where(np.isnan(point), point) if lead > 0 else column


def _load_pyfunc(path: str) -> _Served:
    return _Served(LocalModel(model_in(upgrade(json.loads(Path(path).read_text())))))
