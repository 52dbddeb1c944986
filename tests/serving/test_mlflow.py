"""The exported MLflow folder. Its server listens on this machine only."""

import json
import os
import shutil
import socket
import sys
import time
import urllib.request
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from mlflow.pyfunc import load_model, scoring_server

from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.deployment.processes import ROOT, run, started
from tests.oracles import gaussian
from tests.serving.bodies import as_csv, as_json
from tests.serving.conftest import assert_same_answers

pytestmark = pytest.mark.filterwarnings("ignore")


def ask(model, body, kind):
    reply = scoring_server.invocations(body, kind, model, model.metadata.get_input_schema())
    return pd.DataFrame(json.loads(reply.response)["predictions"])


def test_export_writes_a_folder_with_a_signature_and_an_example(fitted, tmp_path):
    path = tmp_path / "m"
    export = [
        "export",
        f"--model={fitted('.').folder / 'model'}",
        "--to=mlflow",
        f"--output={path}",
    ]
    assert [main(export), main(export), main([*export, "--overwrite"])] == [0, 1, 0]
    model = load_model(str(path))
    assert len(model.predict(model.input_example)) == 1
    assert model.metadata.signature.inputs.input_names() == fitted(".").local.columns
    assert model.metadata.signature.outputs.input_names()[0] == "prediction"
    names = {line.partition("=")[0] for line in (path / "requirements.txt").read_text().split()}
    assert "mlflow-skinny" in names and not names & {"mlflow", "pyspark"}


@pytest.mark.parametrize("prefix", [None, "f_"])
def test_numbered_features_are_an_array_or_a_table_in_any_order(prefix, tmp_path):
    x, y = gaussian(200, 4)
    table = pd.DataFrame(x).add_prefix(prefix or "features_")
    lda = SparseLDA().fit(table if prefix else x, np.array(["no", "yes"])[y])
    lda.model_.toLocal().to_mlflow(tmp_path / "m")
    model, turned = load_model(str(tmp_path / "m")), table.iloc[:, ::-1]
    for found in (
        model.predict(x),
        model.predict(turned),
        ask(model, json.dumps({"inputs": x.tolist()}), "application/json"),
        ask(model, f'{{"dataframe_split": {turned.to_json(orient="split")}}}', "application/json"),
        ask(model, turned.to_csv(index=False), "text/csv"),
    ):
        assert found["prediction"].tolist() == lda.predict(x).tolist()


def test_a_number_in_csv_that_can_be_read_in_two_ways_is_refused(fitted, tmp_path):
    fitted(",").local.to_mlflow(tmp_path / "m")
    row = fitted(",").meant[:1].assign(**{"a.b": 3.018})
    with pytest.raises(ValueError, match=r"'3\.018' in column 'a\.b' may have decimals"):
        ask(load_model(str(tmp_path / "m")), row.to_csv(index=False), "text/csv")


def environment(folder, *requirements):
    run(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    run(folder / "bin" / "pip", "install", "--quiet", *requirements, cwd=folder.parent)
    return folder / "bin"


def post(port, body, kind, server):
    """It waits for the server to start."""
    url, direct = f"http://127.0.0.1:{port}", urllib.request.ProxyHandler({})
    for _ in range(240):
        assert server.poll() is None
        with suppress(OSError):
            urllib.request.build_opener(direct).open(f"{url}/ping").close()
            break
        time.sleep(0.25)
    request = urllib.request.Request(f"{url}/invocations", body.encode(), {"Content-Type": kind})
    with urllib.request.build_opener(direct).open(request) as reply:
        return pd.DataFrame(json.load(reply)["predictions"])


_KEEPS_THE_INDEX = """
import mlflow.pyfunc, pandas, sys
model = mlflow.pyfunc.load_model(sys.argv[1])
row = pandas.DataFrame(1, [7], model.metadata.get_input_schema().input_names())
print(*model.predict(row).index)
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", [None, "2.19.0"])
def test_it_is_served_from_its_own_requirements(fitted, release, tmp_path):
    model, path, dslda = fitted("."), tmp_path / "m", [sys.executable, "-m", "pyspark_dslda"]
    if release:
        older = environment(
            tmp_path / "old", f"mlflow-skinny=={release}", "pandas", "pyarrow", "scipy", "pyspark"
        )
        dslda[0] = older / "python"
    export = ["export", f"--model={model.folder / 'model'}", "--to=mlflow", f"--output={path}"]
    run(*dslda, *export, cwd=ROOT)
    programs = environment(tmp_path / "env", "-r", path / "requirements.txt")
    alone = {"cwd": tmp_path, "PYTHONPATH": "", "PATH": f"{programs}:{os.environ['PATH']}"}
    assert run(programs / "python", "-c", _KEEPS_THE_INDEX, path, **alone).split()[-1] == "7"

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = [programs / "mlflow", "models", "serve", "-m", path, "--env-manager=local"]
    serve += ["--host=127.0.0.1", f"--port={port}"]
    with started(*serve, output=None, **alone) as server:
        for seed in range(7):
            table, expected = model.draw(seed)
            is_valid = expected["prediction"].notna().to_numpy()
            for body in (as_json, as_csv):
                found = post(port, *body(table.filter(is_valid)), server)
                assert_same_answers(found, expected[is_valid])


@pytest.mark.parametrize("name", ["table", "array"])
def test_a_model_of_format_1_gives_the_answers_that_it_gave(name, tmp_path):
    """The folder's copy of the package is left out, so today's code loads it."""
    saved = ROOT / "tests/saved_models/mlflow1"
    (shutil.copytree(saved / name, tmp_path / "m") / "code").mkdir()
    then = json.loads((saved / "expected.json").read_text())[name]
    rows = (pd.DataFrame if name == "table" else np.array)(then["rows"])
    assert_same_answers(
        load_model(str(tmp_path / "m")).predict(rows), pd.DataFrame(then["answers"])
    )
