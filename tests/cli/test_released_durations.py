"""A model or a plan of format 4 read a duration as its stored count, and still does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._tables.matching import prepare

SAVED = Path(__file__).parents[1] / "saved_models" / "durations4"
THEN = json.loads((SAVED / "expected.json").read_text())
TYPES = {"stay": pa.duration("ms"), "slot": pa.duration("us"), "ill": pa.int64()}
ROWS = pa.table(THEN["rows"], pa.schema(TYPES))


@pytest.fixture
def rows(tmp_path):
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    return tmp_path / "rows.parquet"


def test_predict(cli, rows, tmp_path):
    cli.json("predict", rows, "--model", SAVED / "model", "--output", tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet")
    np.testing.assert_allclose(found["probability_1"], THEN["probability"], atol=1e-12)
    assert found.select(ROWS.column_names).equals(ROWS)


def test_in_memory_and_saved_again(tmp_path):
    LocalModel.load(SAVED / "model").save(tmp_path / "again")
    frame = pd.DataFrame({name: ROWS[name].to_numpy() for name in TYPES})
    # Before its version 2, pandas has only nanoseconds.
    for table in [ROWS, *[frame] * (frame["stay"].dtype == "timedelta64[ms]")]:
        for path in (SAVED / "model", tmp_path / "again"):
            found = LocalModel.load(path).predict_proba(table)[:, 1]
            np.testing.assert_allclose(found, THEN["probability"], atol=1e-12)


def test_a_plan_saved_again(rows, tmp_path):
    Plan.load(SAVED / "plan.json").save(tmp_path / "plan.json")
    schema = Plan.load(tmp_path / "plan.json").schema()
    found = prepare(Source(str(rows)), schema, labelled=True, open_columns=()).found
    assert found.columns[0].mean == pytest.approx(np.mean(THEN["rows"]["stay"]), rel=1e-11)
