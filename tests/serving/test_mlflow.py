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
from mlflow.pyfunc import PyFuncModel, load_model, scoring_server

from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.deployment.processes import ROOT, run, started
from tests.oracles import gaussian
from tests.serving.bodies import as_csv, as_json, without_doubt_in_csv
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
def test_an_array_goes_by_position_and_named_columns_by_name(prefix, tmp_path):
    x, y = gaussian(200, 4)
    table = pd.DataFrame(x).add_prefix(prefix or "")
    lda = SparseLDA().fit(rows := table if prefix else x, np.array(["no", "yes"])[y])
    lda.model_.toLocal().to_mlflow(tmp_path / "m")
    model, sent = load_model(str(tmp_path / "m")), table.iloc[:, ::-1] if prefix else table
    body = {"dataframe_records": sent.to_dict("records")} if prefix else {"inputs": x.tolist()}
    for found in (
        model.predict(sent if prefix else x),
        ask(model, json.dumps(body), "application/json"),
        ask(model, sent.to_csv(index=False), "text/csv"),
    ):
        assert found["prediction"].tolist() == lda.predict(rows).tolist()


@pytest.mark.parametrize(
    ("name", "column", "cells", "message"),
    [
        (",", "a.b", ["3.018", "<5"], r"'3\.018' in column 'a\.b' may have decimals"),
        (".", "it's a \\ `città`", ["None", "50%_"], "or is the category 'None'"),
    ],
)
def test_csv_that_can_be_read_in_two_ways_is_refused(
    fitted, name, column, cells, message, tmp_path
):
    fitted(name).local.to_mlflow(tmp_path / "m")
    rows = fitted(name).meant[:2].assign(**{column: cells})
    with pytest.raises(ValueError, match=message):
        ask(load_model(str(tmp_path / "m")), rows.to_csv(index=False), "text/csv")


def test_loading_changes_nothing_of_mlflow(fitted, tmp_path):
    fitted(".").local.to_mlflow(tmp_path / "m")
    load_model(str(tmp_path / "m"))
    for owner in (PyFuncModel, scoring_server):
        codes = [value.__code__ for value in vars(owner).values() if hasattr(value, "__code__")]
        assert codes and not [code for code in codes if "pyspark_dslda" in code.co_filename]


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

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = [programs / "mlflow", "models", "serve", "-m", path, "--env-manager=local"]
    serve += ["--host=127.0.0.1", f"--port={port}"]
    with started(*serve, output=None, **alone) as server:
        for seed in range(7):
            whole = model.draw(seed)
            forms = {as_json: whole, as_csv: without_doubt_in_csv(model, *whole)}
            for body in [as_json] if release else forms:  # An older server reads no CSV as "any".
                table, expected = forms[body]
                is_valid = expected["prediction"].notna().to_numpy()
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
