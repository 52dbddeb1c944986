"""An Arrow table as the body of a request to MLflow's server."""

import csv
import io
import json
from decimal import Decimal

import pandas as pd


def as_json(table):
    """A whole number that a double cannot hold goes as text, as is usual in JSON."""
    rows = [
        {name: str(v) if isinstance(v, int) and v >= 2**53 else v for name, v in row.items()}
        for row in table.to_pylist()
    ]
    return json.dumps({"dataframe_records": rows}, default=float), "application/json"


def as_csv(table):
    rows = (
        [float(v) if isinstance(v, Decimal) else v for v in row.values()]
        for row in table.to_pylist()
    )
    text = io.StringIO()
    csv.writer(text).writerows([table.column_names, *rows])
    return text.getvalue(), "text/csv"


def without_doubt_in_csv(model, table, expected):
    """In CSV, MLflow takes the category None for a gap, so the model refuses both."""
    cells = pd.read_csv(io.StringIO(as_csv(table)[0]), dtype=str)
    names = [column.name for column in model.world.columns if "None" in column.levels]
    is_clear = cells[names].notna().all(axis=1).to_numpy()
    return table.filter(is_clear), expected[is_clear]
