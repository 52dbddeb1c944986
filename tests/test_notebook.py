import runpy
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import PipelineModel

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "walkthrough.py"


@pytest.fixture(scope="module")
def notebook(spark, tmp_path_factory):
    """The variables that running every cell leaves behind."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DSLDA_MODEL_PATH", str(tmp_path_factory.mktemp("notebook") / "model"))
        return runpy.run_path(str(NOTEBOOK))


def test_the_walkthrough_finds_the_markers(notebook):
    assert NOTEBOOK.read_text().startswith("# Databricks notebook source\n")
    table = notebook["model"].summary.coefficientTable()
    assert set(table.nsmallest(2, "debiasedPValue")["feature"]) == {"marker_9", "marker_10"}
    selected = set(notebook["model"].selectedColumns)
    assert len(selected) == 7 and {"age", "sex", "marker_9", "marker_10"} < selected
    assert len(notebook["model"].summary.groupErrors) == 4
    assert notebook["sensitivity"] == pytest.approx(0.9, abs=0.03)
    mistakes = notebook["predictions"].where("predictedLabel != diagnosis").count()
    assert mistakes / 2000 == pytest.approx(notebook["results"].error) and mistakes < 450


@pytest.mark.slow
def test_a_pipeline_goes_through_mlflow(notebook, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    import mlflow.spark

    scratch = {"dfs_tmpdir": str(tmp_path / "scratch")}
    with mlflow.start_run():
        logged = mlflow.spark.log_model(
            PipelineModel([notebook["model"]]),
            "model",
            pip_requirements=["pyspark-dslda"],
            **scratch,
        )
    loaded = mlflow.spark.load_model(logged.model_uri, **scratch)
    found, expected = (
        [row.probability[1] for row in frame.take(20)]
        for frame in (loaded.transform(notebook["test"]), notebook["predictions"])
    )
    np.testing.assert_array_equal(found, expected)
    assert loaded.stages[-1].summary.cvError == notebook["model"].summary.cvError
