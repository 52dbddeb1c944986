"""Spark, NumPy and SQL give the same answers."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyspark.ml import PipelineModel
from pyspark.ml.linalg import Vectors
from scipy import sparse

from pyspark_dslda import DistributedSparseLDAModel, LocalModel
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian
from tests.serving.conftest import CITY, DOSE, assert_same_answers
from tests.serving.databases import on_duckdb, on_spark, on_sqlite
from tests.spark.frames import frame, sparse_vector

SAVED = Path(__file__).parents[1] / "saved_models"
pytestmark = pytest.mark.filterwarnings("ignore:Column .* did not occur")


@settings(max_examples=5)
@example(seed=0, classes=2, transform="normal", padding=1200)
@example(seed=0, classes=4, transform="normal", padding=1200)
@given(
    seed=st.integers(0, 1000),
    classes=st.integers(2, 4),
    transform=st.sampled_from(["none", "sqrt", "normal"]),
    padding=st.sampled_from([0, 1200]),
)
def test_all_scorers_agree_with_spark(spark, seed, classes, transform, padding):
    x, y = gaussian(300, 10, seed, classes)
    x = np.hstack([np.zeros((300, padding)), x * (x > -0.3)])
    lda = SparseLDA(featureTransform=transform, screenSize=8 if padding else None).fit(x, y)
    model = lda.model_.setContributionCol("parts").setThresholds([*np.linspace(0.3, 0.6, classes)])
    rows, local = np.vstack([x[:12], 1e6 * x[:3], -1e6 * x[:1]]), model.toLocal()
    data = frame(
        spark, rows, y[:16], lambda row: (sparse_vector if row[-1] else Vectors.dense)(row)
    )
    scored = model.transform(data).collect()
    chances, raw, parts = (
        np.array([row[name].toArray() for row in scored])
        for name in ("probability", "rawPrediction", "parts")
    )
    expected = pd.DataFrame(chances).add_prefix("probability_")
    expected["prediction"] = [row.prediction for row in scored]

    table = pd.DataFrame(rows, columns=model.featureNames)[local.columns[::-1]]
    for form in (rows, sparse.csc_matrix(rows), table, table.to_dict("records")):
        np.testing.assert_allclose(local.predict_proba(form), chances, rtol=0, atol=1e-9)
        assert local.predict(form).tolist() == expected["prediction"].tolist()
    for run in (on_sqlite, on_duckdb, partial(on_spark, spark)):
        assert_same_answers(run(local, table), expected)

    ours, base = local.contributions(rows), model.contributionBase.toArray()
    np.testing.assert_allclose(ours[local.columns], parts[:, model.selectedFeatures], atol=1e-9)
    if classes > 2:
        first, second = np.argsort(np.log(model.getThresholds()) - raw, kind="stable").T[:2]
        odds, base = raw[range(16), first] - raw[range(16), second], base[first] - base[second]
    for total in (ours.sum(axis=1), parts.sum(axis=1) + base):
        np.testing.assert_allclose(total, odds if classes > 2 else raw[:, 1], atol=1e-9)
    if classes == 2:  # The parts are measured from the mean training row.
        np.testing.assert_allclose(local.contributions(x)[local.columns].mean(), 0, atol=1e-9)


def test_a_command_line_model_reads_cells_as_predict_does(spark, awkward):
    path, rows, expected = awkward
    local = LocalModel.load(path)
    assert local.columns == ["age", DOSE, CITY] and local.classes.tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="'Paris' did not occur"):
        assert_same_answers(local._table(rows.rename(columns={"age": "AGE "})), expected)
    as_text = rows.assign(age=rows["age"].astype(str), **{DOSE: rows[DOSE].map(str)})
    for run in (on_sqlite, on_duckdb, partial(on_spark, spark)):
        for table in (rows.drop(columns="idle"), as_text):
            found = run(local, table)
            assert_same_answers(found, expected)
            assert list(found) == [*table, *expected.columns[4:8]]

    parts = local.contributions(rows)[local.columns]
    for rank in range(3):
        strongest = np.argsort(-parts.abs().to_numpy(), kind="stable")[:, rank]
        assert expected[f"reason_{rank + 1}"].tolist() == parts.columns[strongest].tolist()
        own = parts.to_numpy()[range(len(rows)), strongest]
        np.testing.assert_allclose(expected[f"part_{rank + 1}"], own, atol=1e-9)
    assert "reason_4" not in expected


def test_a_sum_of_over_a_thousand_terms_runs_in_sql():
    y = np.arange(60) % 3
    x = np.random.default_rng(0).normal(size=(60, 1100)) + np.eye(3, 1100)[y]
    everything = {"refine": True, "refinePrune": False, "refineRidge": 1.0, "refineSize": 1100}
    local = SparseLDA(screenSize=0, **everything).fit(x, y).model_.toLocal()
    table = pd.DataFrame(x[:5]).add_prefix("features_")
    assert len(local.columns) == 1100
    assert_same_answers(on_sqlite(local, table), local._table(table))


@pytest.mark.parametrize("run", [on_sqlite, on_duckdb])
def test_a_row_that_cannot_be_scored_is_null_in_sql_and_an_error_here(run):
    x, y = gaussian(300, 3)
    local = (
        SparseLDA(featureTransform="normal")
        .fit(pd.DataFrame(x, columns=[*"abc"]), y)
        .model_.toLocal()
    )
    table = pd.DataFrame({"a": [1.0, None], "b": 0.0, "c": 0.0})
    assert run(local, table).iloc[:, 3:].isna().sum(axis=1).tolist() == [0, 3]
    for rows, message in (
        (table, "NaN or infinite"),
        (table[["b", "c"]], "no column 'a'"),
        (np.zeros((2, 4)), "has 3 features, but the data has 4"),
    ):
        with pytest.raises(ValueError, match=message):
            local.predict(rows)
    assert local.predict_proba(table[:0]).shape == (0, 2)


@pytest.mark.parametrize("name", ["format1", "format2", "format2_refined", "format2_tuned"])
def test_released_models_score_locally_and_say_that_they_lack_means(spark, name):
    model, local = DistributedSparseLDAModel.load(str(SAVED / name)), LocalModel.load(SAVED / name)
    x = np.random.default_rng(0).normal(size=(5, model.numFeatures))
    data = frame(spark, x, np.zeros(5))
    expected = [row.probability for row in model.transform(data).collect()]
    np.testing.assert_allclose(local.predict_proba(x), expected, atol=1e-9)
    for explain in (
        partial(local.contributions, x),
        partial(model.setContributionCol("p").transform, data),
    ):
        with pytest.raises(ValueError, match="format 1 or 2"):
            explain()


@pytest.mark.parametrize("name", ["command_line1", "command_line2", "command_line3"])
def test_released_command_line_models_score_locally(classic, name):
    pipeline, local = PipelineModel.load(str(SAVED / name)), LocalModel.load(SAVED / name)
    features = pipeline.stages[0].encoding.features
    row = {each.column: each.levels[-1] if each.levels else each.mean + 1 for each in features}
    (expected,) = pipeline.transform(classic.createDataFrame([row])).collect()
    np.testing.assert_allclose(local.predict_proba(row)[0], expected.probability, atol=1e-9)
    assert str(local.predict(row)[0]) == expected.predictedLabel


def test_loading_and_scoring_import_no_pyspark():
    program = (
        "import sys; from pyspark_dslda import LocalModel; "
        f"LocalModel.load({str(SAVED / 'command_line2')!r}).to_sql('t'); "
        "sys.exit('pyspark' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_export_writes_the_query_and_replaces_nothing_unasked(awkward, tmp_path, capsys):
    export = ["export", "--model", awkward[0], "--to=sql", "--output", str(tmp_path / "q.sql")]
    assert main([*export, "--table=visits", "--dialect=duckdb", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["columns"] == ["age", DOSE, CITY]
    assert (tmp_path / "q.sql").read_text() == LocalModel.load(awkward[0]).to_sql(
        "visits", "duckdb"
    )
    for more, message in (
        ([], "needs --table"),
        (["--table=t"], "pass --overwrite"),
        (["--to=mlflow", "--output", str(tmp_path), "--overwrite"], "never replaced"),
        (["--table=t", "--overwrite", "--model=nowhere"], "no model at nowhere"),
    ):
        assert main([*export, *more]) == 1 and message in capsys.readouterr().err
