"""The population stability index, against one that is worked out here from the raw rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark.ml.feature import VectorAssembler
from sklearn.metrics import roc_auc_score

from pyspark_dslda import DistributedSparseLDA, LocalModel, TableLDA
from pyspark_dslda._io.rows import MemoryRows
from pyspark_dslda._summary.drift import Bins
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.cli.conftest import Cli
from tests.marks import thorough

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = ["income", "age", "home"]


def loans(seed, rows, richer=0.0, homes=(0.5, 0.3, 0.2)):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"income": rng.normal(richer, 1, rows), "age": rng.normal(40, 9, rows)})
    table["home"] = rng.choice(["rent", "own", "other"], rows, p=homes)
    odds = table.income + (table.age - 40) / 9 + (table.home == "own")
    return table.assign(paid=np.where(rng.logistic(size=rows) < odds, "yes", "no"))


def psi(old, new):
    if old.dtype.kind == "f":
        edges = np.quantile(old, np.arange(1, 10) / 10)
        old, new = (pd.Series(np.digitize(each, edges)) for each in (old, new))
    p, q = (each.value_counts(normalize=True) for each in (old, new))
    return ((q - p) * np.log(q / p)).sum()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    loans(0, 3000).to_csv(folder / "old.csv", index=False)
    flags = ["--label=paid", f"--model={folder / 'm'}", f"--force={','.join(COLUMNS)}"]
    assert main(["train", str(folder / "old.csv"), *flags]) == 0
    return folder / "m"


def test_the_index_is_that_of_the_deciles_and_the_levels(saved):
    model, old, new = LocalModel.load(saved), loans(0, 3000), loans(1, 2000, 0.7, (0.3, 0.3, 0.4))
    scores = (model.predict_proba(each)[:, 1] for each in (old, new))
    expected = [*(psi(old[name], new[name]) for name in COLUMNS), psi(*scores)]
    found = model.driftTable(new)
    assert found["column"].tolist() == [*COLUMNS, "(score)"]
    np.testing.assert_allclose(found["psi"], expected, rtol=0.02, atol=1e-3)
    assert model.driftTable(old)["psi"].max() < 1e-12


@pytest.mark.parametrize(
    ("column", "value"), [("income", np.nan), ("home", None), ("home", "boat")]
)
def test_gaps_and_levels_that_training_lacked_are_a_shift(saved, column, value):
    new = loans(1, 2000)
    new.loc[:200, column] = value
    found = LocalModel.load(saved).driftTable(new).set_index("column")["psi"]
    assert found[column] > 0.25 and found["age"] < 0.02
    for rows in (new, new[new.income > 0]):  # These leave bins empty, on either side.
        once, often = (LocalModel.load(saved).driftTable(pd.concat([rows] * n)) for n in (1, 8))
        pd.testing.assert_frame_equal(once, often)


def test_spark_and_pandas_agree(spark, saved):
    old, new = loans(0, 3000), loans(1, 500, 0.7)
    frames = [
        spark.createDataFrame(each).repartition(3) for each in (old, new.drop(columns="paid"))
    ]
    model = TableLDA(labelCol="paid", forcedFeatures=COLUMNS).fit(frames[0])
    lda = SparseLDA(forcedFeatures=COLUMNS).fit(old[COLUMNS], old.paid)
    for found in (model.driftTable(frames[1]), lda.model_.toLocal().driftTable(new)):
        pd.testing.assert_frame_equal(found, LocalModel.load(saved).driftTable(new), atol=2e-3)


def test_monitor_goes_by_month_and_measures_where_labels_have_come(saved, route, capsys, tmp_path):
    months = [loans(month, 600, richer) for month, richer in enumerate([0, 0, 1], 1)]
    months[2]["paid"] = None
    for number, month in enumerate(months, 9):
        month["issued"] = [f"2024-{number:02}-{1 + at % 28:02}" for at in range(600)]
    pd.concat(months).to_csv(path := tmp_path / "new.csv", index=False)
    cli, model = Cli(capsys, route), LocalModel.load(saved)
    result = cli.json("monitor", path, f"--model={saved}", "--by=issued")
    assert (result["rows"], result["labelledRows"]) == (1800, 1200)
    assert [group["group"] for group in result["groups"]] == ["2024-09", "2024-10", "2024-11"]
    for group, month in zip(result["groups"], months, strict=True):
        found = [*group["psi"].values(), group["scorePsi"]]
        np.testing.assert_allclose(found, model.driftTable(month)["psi"], atol=1e-9)
    area = roc_auc_score(months[0].paid, model.predict_proba(months[0])[:, 1])
    assert result["groups"][0]["areaUnderROC"] == pytest.approx(area, abs=1e-3)
    assert "error" not in result["groups"][2]
    months[2].to_csv(path, index=False)
    assert "income   shifted" in cli.run("monitor", path, f"--model={saved}")[1]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%y", "%b %d, %Y", "%Y%m%d"])
def test_monitor_finds_the_months_in_any_spelling(saved, route, capsys, tmp_path, spelling):
    issued = pd.date_range("2024-12-01", periods=62 * 24, freq="h").strftime(spelling)
    loans(1, len(issued)).assign(issued=issued).to_csv(path := tmp_path / "new.csv", index=False)
    groups = Cli(capsys, route).json("monitor", path, f"--model={saved}", "--by=issued")["groups"]
    assert {each["group"]: each["rows"] for each in groups} == {"2024-12": 744, "2025-01": 744}


def test_of_several_classes_the_score_is_the_likeliest_one():
    old, new = loans(0, 2000), loans(1, 2000, 1.0)
    model = SparseLDA().fit(old[COLUMNS], np.digitize(old.income + old.age / 9, [3.5, 5])).model_
    local = model.toLocal()
    expected = psi(*(pd.Series(local.predict(each)) for each in (old, new)))
    assert local.driftTable(new)["psi"].iloc[-1] == pytest.approx(expected)


def test_an_older_model_says_that_it_lacks_the_bins():
    model = LocalModel.load(Path(__file__).parents[1] / "saved_models" / "command_line4")
    with pytest.raises(ValueError, match="no bins"):
        model.driftTable(pd.DataFrame())


@given(st.integers(0, 10**6), st.sampled_from([6, 40, 9000]), st.sampled_from([0, 1, 12]))
def test_bins_are_exact_in_any_order_and_never_of_one_or_two_rows(seed, rows, digits):
    rng = np.random.default_rng(seed)
    values = (rng.standard_cauchy(rows) * (rng.random(rows) < rng.random())).round(digits)
    values[: rng.integers(4)] = np.nan
    bins = Bins.of(rng.permutation(values))
    assert bins == Bins.of(values)
    assert bins.count(values).tolist() == bins.rows and not {1, 2} & {*bins.rows}


def test_on_spark_many_rows_are_sampled(spark, monkeypatch):
    monkeypatch.setattr("pyspark_dslda._tables.scoring.SAMPLE_ROWS", 2000)
    old = loans(0, 6000).sort_values("income")
    model = TableLDA(labelCol="paid", forcedFeatures=COLUMNS).fit(spark.createDataFrame(old))
    assert 0 < model.toLocal().driftTable(old)["psi"].max() < 0.02


def test_monitor_and_evaluate_take_one_scan(saved, capsys, tmp_path, monkeypatch):
    loans(1, 500).to_parquet(path := tmp_path / "new.parquet")
    scans, scan = [], MemoryRows.scan
    monkeypatch.setattr(MemoryRows, "scan", lambda *given: scans.append(1) or scan(*given))
    errors = [
        Cli(capsys).json(c, path, f"--model={saved}")["error"] for c in ("monitor", "evaluate")
    ]
    assert len(scans) == 2
    loans(1, 500).to_csv(path := tmp_path / "new.csv", sep=";", decimal=",", index=False)
    assert errors == [Cli(capsys).json("monitor", path, f"--model={saved}")["error"]] * 2


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"way": "paper", "numPartitions": 2},
        *(thorough({"featureTransform": kind}) for kind in ("sqrt", "normal", "curves", "steps")),
    ],
    ids=str,
)
@pytest.mark.parametrize("rows", [3000, thorough(60_000)])
def test_a_model_of_vectors_has_bins(params, rows, tmp_path, capsys):
    old, new, columns = loans(0, rows), loans(1, 2000, 0.7), ["income", "age"]
    is_rare = (old.paid == "yes") & (old.income > 0.8)
    SparseLDA(**params).fit(old[columns], is_rare).model_.toLocal().save(tmp_path / "m")
    local = LocalModel.load(tmp_path / "m")
    found = local.driftTable(new[columns].to_numpy())
    assert found["psi"][0] == pytest.approx(psi(old.income, new.income), rel=0.15)
    assert local.driftTable(old)["psi"].max() < 0.015
    new.to_csv(tmp_path / "new.csv", index=False)
    said = Cli(capsys).json("monitor", tmp_path / "new.csv", f"--model={tmp_path / 'm'}")
    assert [*said["psi"].values(), said["scorePsi"]] == pytest.approx(found["psi"].tolist())


def test_drift_of_sparks_vectors(spark):
    old, new = loans(0, 3000), loans(1, 500, 0.7)
    assembler = VectorAssembler(inputCols=["income", "age"], outputCol="x")
    frames = [
        assembler.transform(spark.createDataFrame(t.assign(label=1.0 * (t.paid == "yes"))))
        for t in (old, new)
    ]
    found = DistributedSparseLDA(featuresCol="x").fit(frames[0]).driftTable(frames[1])
    assert found["column"].tolist() == ["income", "age", "(score)"]
    assert found["psi"][0] == pytest.approx(psi(old.income, new.income), rel=0.05)
