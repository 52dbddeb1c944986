"""spark-submit on two executors of their own, whose Python lacks the package."""

import json
import shutil
import sys
import sysconfig

import numpy as np
import pandas as pd
import pytest

from tests.deployment.processes import PROGRAMS, QUICK_JVM, ROOT, SPARK_HOME, SUBMIT, run

pytestmark = pytest.mark.slow

TABLE = ROOT / "data" / "breast_cancer.csv"
TRAIN = (ROOT / "jobs" / "train.py", TABLE, "--label", "diagnosis", "--partitions", "2")


@pytest.fixture
def submit(tmp_path):
    # Without `site`, Python sees the libraries but not the editable install.
    python, libraries = tmp_path / "python", sysconfig.get_path("purelib")
    python.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{libraries}" exec "{sys.executable}" -S "$@"\n'
    )
    python.chmod(0o755)
    archive = shutil.make_archive(str(tmp_path / "dslda"), "zip", ROOT, "pyspark_dslda")

    def submit(*arguments, ship=True, status=0):
        return run(
            *(SUBMIT, "--master", "local-cluster[2,1,1024]", "--conf", "spark.ui.enabled=false"),
            *("--conf", f"spark.executor.extraJavaOptions={QUICK_JVM}"),
            *(("--py-files", archive) if ship else ()),
            *arguments,
            cwd=tmp_path,
            status=status,
            SPARK_HOME=SPARK_HOME,
            PYSPARK_PYTHON=python,
            PYSPARK_DRIVER_PYTHON=python if ship else sys.executable,
        )

    return submit


def test_the_jobs_run_from_a_shipped_zip(submit, tmp_path):
    model, output = tmp_path / "model", tmp_path / "out.csv"
    assert "Trained on 569 rows" in submit(*TRAIN, "--model", model)
    submit(ROOT / "jobs" / "predict.py", TABLE, "--model", model, "--output", output)
    written = pd.read_csv(output)
    assert len(written) == 569 and np.mean(written.prediction != written.diagnosis) < 0.1


@pytest.mark.parametrize("job", [(*TRAIN, "--model", "m"), (PROGRAMS / "round_trip.py", "m")])
def test_an_executor_without_the_package_says_how_to_ship_it(submit, job):
    output = submit(*job, ship=False, status=1)
    assert "--py-files" in output and "at org.apache" not in output


def test_classic_spark_fetches_large_results_in_pages(tmp_path):
    assert run(sys.executable, PROGRAMS / "small_results.py", cwd=tmp_path).split()[-1] == "20"


def test_a_fit_outlives_a_worker_and_an_executor(submit, tmp_path):
    submit(PROGRAMS / "sabotage.py")
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["failed tasks"] >= 2
    assert any(result[""]) and result[""] == result["worker"] == result["executor"]
