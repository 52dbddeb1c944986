"""The names and the size of an exported query."""

import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian
from tests.serving.conftest import answers, assert_same_answers
from tests.serving.databases import on_duckdb, on_sqlite


def model_of(names, labels=(0, 1), **params):
    x, y = gaussian(300, 3)
    table = pd.DataFrame(x, columns=names)
    lda = SparseLDA(**{"forcedFeatures": names, **params}).fit(table, np.array(labels)[y])
    return lda.model_.toLocal(), table[:9]


@pytest.mark.parametrize("run", [on_sqlite, on_duckdb])
def test_an_old_prediction_is_renamed(run):
    local, table = model_of([*"abc"])
    found = run(local, pa.table(table.assign(Prediction="old", probability_1=-1.0)))
    assert_same_answers(found, answers(local, table))
    assert found.columns.str.lower().is_unique and found.iloc[0, 3:5].tolist() == ["old", -1]


def test_a_prefix_keeps_the_new_columns_apart_from_the_old(database):
    local, table = model_of([*"abc"])
    found = database(local, pa.table(table.assign(prediction="old")), prefix="new_")
    assert_same_answers(found, answers(local, table).add_prefix("new_"), "new_")
    assert {*found["prediction"]} == {"old"}


def test_a_model_that_reads_a_prediction_adds_another(database):
    local, table = model_of(["a", "prediction", "c"])
    found = database(local, pa.table(table))
    assert_same_answers(found, answers(local, table).add_prefix("dslda_"), "dslda_")


def test_labels_that_a_database_would_confuse_get_their_own_columns(database):
    start = "Strongly agree that the treatment helped me to recover "
    local, table = model_of([*"abc"], [f"{start}FULLY", f"{start}fully"])
    found = database(local, pa.table(table)).iloc[:, -2:]
    assert [name[:15] for name in found] == ["probability_0_S", "probability_1_S"]
    np.testing.assert_allclose(found, local.predict_proba(table), atol=1e-9)


@pytest.mark.parametrize("dialect", ["spark", "duckdb", "sqlite", "postgres"])
def test_columns_that_a_database_would_confuse_are_refused(dialect):
    local, _ = model_of(["x" * 63 + "t", "x" * 63 + "T", "c"])
    with pytest.raises(ValueError, match=r"takes the columns .* for one"):
        local.to_sql("visits", dialect)


def test_a_score_that_overflows_is_null():
    local, table = model_of([*"abc"])
    huge = pa.table(np.sign(table[:1].abs()) * 1.7e308)
    for run in (on_sqlite, on_duckdb):
        assert run(local, huge).iloc[0, 3:].isna().all()


def test_many_classes(database):
    rng, y = np.random.default_rng(0), np.repeat(np.arange(130), 8)
    x = rng.normal(size=(len(y), 3)) + 5 * rng.normal(size=(130, 3))[y]
    table = pd.DataFrame(x, columns=[*"abc"])
    local = SparseLDA(numTopFeatures=3).fit(table, y).model_.toLocal()
    assert_same_answers(database(local, pa.table(table[::99])), answers(local, table[::99]))


@pytest.mark.slow
def test_a_sum_of_over_a_thousand_terms(database):
    y = np.arange(60) % 3
    x = np.random.default_rng(0).normal(size=(60, 1100)) + np.eye(3, 1100)[y]
    everything = {"refine": True, "refinePrune": False, "refineRidge": 1.0, "refineSize": 1100}
    local = SparseLDA(screenSize=0, **everything).fit(x, y).model_.toLocal()
    table = pd.DataFrame(x[:5].astype(np.float32)).add_prefix("features_")  # to fit a page
    assert len(local.columns) == 1100
    assert_same_answers(database(local, pa.table(table)), answers(local, table))


def test_export_writes_the_query_and_replaces_nothing_unasked(fitted, tmp_path, capsys):
    model, output = fitted("."), tmp_path / "q.sql"
    capsys.readouterr()
    export = ["export", f"--model={model.folder / 'model'}", "--to=sql", f"--output={output}"]
    assert main([*export, "--table=visits", "--dialect=duckdb", "--prefix=new_", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["columns"] == [*model.meant]
    assert output.read_text("utf-8") == model.local.to_sql("visits", "duckdb", "new_")
    for more, message in (
        ([], "needs --table"),
        (["--table=t"], "pass --overwrite"),
        (["--to=mlflow", "--output", str(tmp_path), "--overwrite"], "never replaced"),
        (["--table=t", "--overwrite", "--model=nowhere"], "no model at nowhere"),
    ):
        assert main([*export, *more]) == 1 and message in capsys.readouterr().err


@pytest.fixture(scope="module")
def loans():
    """Eight columns with bends, gaps and levels; and new rows, some with a level that is new."""
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame(
        {
            "amount": rng.integers(10, 350, n) * 100,
            "income": rng.lognormal(11, 0.5, n).round(),
            "rate": rng.uniform(5, 25, n).round(2),
            "opened": 1.6e9 + rng.integers(0, 10**5, n),
            "inquiries": np.where(rng.random(n) < 0.1, np.nan, rng.poisson(1, n)),
            "grade": rng.choice([*"ABCDE", None], n),
            "city": rng.choice(["Köln", "St. John's", "New York"], n),
            "owner": rng.random(n) < 0.5,
        }
    )
    odds = table.amount / 2e4 - np.log(table.income / 6e4) + abs(table.rate - 12) / 5 - 2
    odds += (table.opened - 1.6e9) / 1e5 + table.inquiries.fillna(3) / 2 - (table.grade == "A")
    y = rng.logistic(size=n) < odds + (table.city == "Köln") - table.owner
    local = SparseLDA(forcedFeatures=[*table]).fit(table, y * 1).model_.toLocal()
    new = table[:300].copy()
    new.loc[:9, "city"], new.loc[10:19, "grade"], new.loc[20:29, "rate"] = "Oslo", " b", np.nan
    return local, new


@pytest.mark.filterwarnings("ignore")
def test_columns_of_the_training_types_all_get_their_answers(loans, database):
    local, new = loans
    found = database(local, pa.table(new))
    assert_same_answers(found, answers(local, new))


@pytest.mark.parametrize("dialect", ["spark", "duckdb", "sqlite", "postgres"])
def test_each_column_has_one_named_part_in_a_short_query(loans, dialect):
    query = loans[0].to_sql("loans", dialect)
    assert re.findall(r" AS part\d_(\w+)", query) == loans[0].columns
    assert len(query.encode()) < 4096


@pytest.mark.parametrize(("start", "unit"), [(1.6e9, 1e3), (0, 1e-9), (-2020, 1)])
def test_a_curve_keeps_its_digits_at_any_place_and_scale(database, start, unit):
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    table, y = pd.DataFrame({"x": start + unit * z}), rng.logistic(size=2000) < 3 * z**2 - 2
    local = SparseLDA(featureTransform="curves").fit(table, y * 1).model_.toLocal()
    assert local.to_sql("t").count(" < ") > 6
    assert_same_answers(database(local, pa.table(table[:200])), answers(local, table[:200]))
