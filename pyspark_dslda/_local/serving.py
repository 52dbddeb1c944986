"""What MLflow loads. Exported models name this module, so it must never move.

Only MLflow's type `any` lets a column be whole numbers, codes or text. But MLflow reads no CSV
under it, and some releases drop a table's index; and it fills a tensor by position. It has no
setting for these, so loading a model wraps two of its functions. Other models' answers stay as
they were.
"""

import json
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from mlflow.exceptions import BAD_REQUEST, MlflowException
from mlflow.pyfunc import PyFuncModel
from mlflow.types import DataType

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.text import parse_numbers, trimmed
from pyspark_dslda._local import inputs
from pyspark_dslda._local.folder import model_in
from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._persistence.upgrade import upgrade

_FROM_CSV = "dslda_csv"  # among a table's `attrs`


class _Refusal(MlflowException, ValueError):
    """The server shows the message of an MlflowException, and only a trace of any other."""


class _Served:
    def __init__(self, model: LocalModel) -> None:
        self._model = model

    def finds_names_in(self, rows: Any) -> bool:
        is_table = isinstance(rows, pd.DataFrame | dict)
        return is_table and self._model._is_named_in(pd.DataFrame(columns=list(rows)))

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        try:
            is_csv = getattr(model_input, "attrs", {}).get(_FROM_CSV)
            return self._model._table(self._typed(model_input) if is_csv else model_input)
        except ValueError as error:
            raise _Refusal(str(error), BAD_REQUEST) from error

    def _typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A request may have decimal points where training had commas. Its cells must show it."""
        encoding = self._model._encoding
        if encoding.decimal == ".":
            return table
        table, columns = table.astype(object), Columns(inputs.names_of(table))
        for name in (each.column for each in encoding.features if each.levels is None):
            if (at := columns.get(name)) is None:
                continue
            cells = trimmed(pa.array(table.iloc[:, at], pa.string()))
            point, comma = (parse_numbers(cells, mark) for mark in ".,")
            lead = np.isnan(comma).sum() - np.isnan(point).sum()
            if lead > 0:
                table.iloc[:, at] = table.iloc[:, at].where(np.isnan(point), point)
            elif not lead and len(doubts := np.flatnonzero(abs(point) < abs(comma))):
                raise ValueError(
                    f"{cells[doubts[0]].as_py()!r} in column {name!r} may have decimals or "
                    "thousands. Send it as a JSON number."
                )
        return table


@cache
def _pass_tables_as_they_are() -> None:
    """A table with the model's columns goes to it past the signature, with its names and index."""
    checked = PyFuncModel.predict

    @wraps(checked)
    def predict(self: PyFuncModel, data: Any, *args: Any, **options: Any) -> Any:
        served = self._model_impl
        if isinstance(served, _Served) and served.finds_names_in(data):
            return served.predict(data)
        return checked(self, data, *args, **options)

    PyFuncModel.predict = predict  # type: ignore[method-assign]


@cache
def _read_csv_as_text() -> None:
    """Where MLflow would refuse CSV. As text, a code keeps its zeros and `None` is a category."""
    from mlflow.pyfunc import scoring_server

    by_types = scoring_server.parse_csv_input

    @wraps(by_types)
    def parse_csv_input(csv_input: Any, schema: Any = None) -> pd.DataFrame:
        if schema is None or all(isinstance(each.type, DataType) for each in schema.inputs):
            return by_types(csv_input, schema)
        try:
            if schema.is_tensor_spec():
                return pd.read_csv(csv_input, index_col=False, float_precision="round_trip")
            table = pd.read_csv(csv_input, index_col=False, dtype=str, na_filter=False)
        except ValueError as error:
            raise _Refusal(f"The request is not CSV: {error}", BAD_REQUEST) from error
        table.attrs[_FROM_CSV] = True
        return table

    scoring_server.parse_csv_input = parse_csv_input


def _load_pyfunc(path: str) -> _Served:
    _pass_tables_as_they_are()
    with suppress(ImportError):  # An older MLflow has no server without Flask.
        _read_csv_as_text()
    return _Served(LocalModel(model_in(upgrade(json.loads(Path(path).read_text())))))
