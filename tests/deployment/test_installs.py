"""Other environments, built with uv: Databricks' library versions, and plain installs."""

import json
import re
import sys

import pandas as pd
import pytest

from tests.deployment.processes import PROGRAMS, PYTEST, ROOT, run

pytestmark = pytest.mark.slow

DATABRICKS = {
    "15.4": ("3.11", "pyspark==3.5.0 numpy==1.23.5 scipy==1.11.1 pandas==1.5.3 pyarrow==14.0.1"),
    "17.3": ("3.12", "pyspark==4.0.0 numpy==2.1.3 scipy==1.15.1 pandas==2.2.3 pyarrow==19.0.1"),
}
LOWEST = [
    f"{name}=={version}"
    for name, version in re.findall(r'"(\w+)>=([\d.]+)"', (ROOT / "setup.py").read_text())
]
UV = (sys.executable, "-m", "uv")


def environment(folder, version, *requirements):
    """The Python of a new virtual environment, which has no Numba."""
    run(*UV, "venv", "--python", version, folder, cwd=folder.parent)
    python = folder / "bin" / "python"
    run(*UV, "pip", "install", "--python", python, *requirements, cwd=folder.parent)
    return python


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(*UV, "build", "--out-dir", folder, ROOT, cwd=folder)
    (built,) = folder.glob("pyspark_dslda-*-py3-none-any.whl")
    return built


@pytest.fixture(scope="module")
def pythons(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("databricks")
    tools = ("pytest", "hypothesis", "scikit-learn", "duckdb")
    tools += ("pyreadstat", "liac-arff", "openpyxl", "matplotlib", "psutil", "deltalake")
    return {
        name: environment(folder / name, version, wheel, *pins.split(), *tools)
        for name, (version, pins) in DATABRICKS.items()
    }


@pytest.mark.parametrize("name", DATABRICKS)
def test_the_suite_passes_on_databricks_versions(pythons, name):
    suites = ("tests/core", "tests/spark", "tests/sites", "tests/tables", "tests/cli")
    suites += tuple(f"tests/serving/test_{name}.py" for name in ("agreement", "scorers", "sql"))
    assert " passed" in run(pythons[name], *PYTEST, *suites, cwd=ROOT)


def test_models_load_across_versions(pythons, check_round_trip, tmp_path):
    order, folders = [*pythons.values(), sys.executable, *pythons.values()], []
    for turn, python in enumerate(order):  # Each loads all that were saved before its turn.
        folders.insert(0, tmp_path / str(turn))
        output = run(
            python, PROGRAMS / "round_trip.py", *folders, cwd=tmp_path, PYSPARK_PYTHON=python
        )
        assert len(check_round_trip(output)["loaded"]) == turn + 2


def test_a_driver_on_numpy_2_with_executors_on_numpy_1(pythons, wheel, tmp_path):
    pins = DATABRICKS["15.4"][1].split()[0]
    driver = environment(tmp_path / "driver", "3.11", wheel, pins, "numpy>=2")
    program = (
        "from pyspark.sql import SparkSession; from pyspark_dslda import *; "
        "from pyspark_dslda.datasets import simulate; "
        "data = simulate(SparkSession.builder.getOrCreate(), 2000, 20); "
        "print(DistributedSparseLDA(refine=True, screenSize=15).fit(data).evaluate(data).error)"
    )
    output = run(driver, "-c", program, cwd=tmp_path, PYSPARK_PYTHON=pythons["15.4"])
    assert float(output.splitlines()[-1]) < 0.2


def test_the_lowest_versions_work_together(wheel, tmp_path):
    dslda = environment(tmp_path / "venv", "3.10", wheel, *LOWEST).with_name("dslda")
    pd.read_csv(ROOT / "data" / "breast_cancer.csv").to_excel(tmp_path / "f.xlsx", index=False)
    flags = ("--label", "diagnosis", "--param", "solver=path", "--param", "regScale=1")
    result = json.loads(
        run(dslda, "train", "f.xlsx", *flags, "--model", "m", "--json", cwd=tmp_path)
    )
    run(dslda, "report", "--model", "m", "--input", "f.xlsx", "--output", "r.html", cwd=tmp_path)
    assert result["error"] < 0.08 and "<img" in (tmp_path / "r.html").read_text().replace(
        "<svg", "<img"
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_install_on_the_oldest_python_trains(wheel, source, tmp_path):
    requirement = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    dslda = environment(tmp_path / "venv", "3.10", requirement).with_name("dslda")
    table = ROOT / "data" / "breast_cancer.csv"
    flags = ("--label", "diagnosis", "--model", "model", "--json")
    result = json.loads(run(dslda, "train", table, *flags, cwd=tmp_path))
    assert result["rows"] == 569 and result["error"] < 0.08
