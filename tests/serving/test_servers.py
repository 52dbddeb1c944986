"""MLflow, and a real PostgreSQL server. Both listen on this machine only."""

import io
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian
from tests.serving.conftest import assert_same_answers

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def quiet_mlflow(monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())


@pytest.fixture
def exported(awkward, tmp_path):
    path = tmp_path / "exported"
    assert main(["export", "--model", awkward[0], "--to=mlflow", "--output", str(path)]) == 0
    return path


def test_the_pyfunc_gives_labels_and_probabilities(awkward, exported):
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(str(exported))
    assert_same_answers(model.predict(awkward[1]), awkward[2])
    assert len(model.predict(model.input_example)) == 1
    assert model.metadata.signature.outputs.input_names()[0] == "prediction"
    assert "spark" not in (exported / "requirements.txt").read_text()
    again = ["export", "--model", awkward[0], "--to=mlflow", "--output", str(exported)]
    assert [main(again), main([*again, "--overwrite"])] == [1, 0]


def test_features_without_names_are_one_array(tmp_path):
    import mlflow.pyfunc

    x, y = gaussian(200)
    lda = SparseLDA().fit(x, np.array(["no", "yes"])[y])
    lda.model_.toLocal().to_mlflow(tmp_path / "m")
    found = mlflow.pyfunc.load_model(str(tmp_path / "m")).predict(x)
    assert found["prediction"].tolist() == lda.predict(x).tolist()


@contextmanager
def running(command, **options):
    process = psutil.Popen([*map(str, command)], **options)
    try:
        yield process
    finally:
        for each in (*process.children(recursive=True), process):
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


def once_up(attempt, process):
    for _ in range(240):
        assert process.poll() is None
        with suppress(OSError, subprocess.CalledProcessError):
            return attempt()
        time.sleep(0.25)
    return attempt()


@pytest.mark.slow
def test_it_is_served_from_a_rebuilt_environment_with_no_spark(awkward, exported, tmp_path):
    programs = tmp_path / "env" / "bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    install = [programs / "pip", "install", "--quiet", "-r", exported / "requirements.txt"]
    subprocess.run(install, check=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = [programs / "mlflow", "models", "serve", "-m", exported, "--env-manager=local"]
    env = {**os.environ, "PYTHONPATH": "", "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    body = {"dataframe_records": json.loads(awkward[1].to_json(orient="records"))}
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}/invocations",
        json.dumps(body).encode(),
        {"Content-Type": "application/json"},
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with running([*serve, "--host=127.0.0.1", f"--port={port}"], env=env, cwd=tmp_path) as server:
        answer = once_up(lambda: json.load(direct.open(request)), server)
    assert_same_answers(pd.DataFrame(answer["predictions"]), awkward[2])


@pytest.fixture
def on_postgres():
    """Runs a model's query on a new server, which has only a socket in its own folder."""
    initdb = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if not initdb:
        pytest.fail("This test needs a PostgreSQL server. On Debian: apt install postgresql")
    programs, user = Path(initdb).resolve().parent, "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:  # The server refuses to run as root.
            shutil.chown(folder, user)
        options = {"user": user, "cwd": folder}
        setup = ["-D", folder, "-U", "test", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([initdb, *setup], check=True, **options)

        def psql(script):
            client = [
                programs / "psql",
                "-h",
                folder,
                "-U",
                "test",
                "-d",
                "postgres",
                "-Xq",
                "--csv",
            ]
            return subprocess.check_output(
                [*client, "-v", "ON_ERROR_STOP=1"], input=script.encode()
            )

        def run(local, table):
            kinds = {"f": "float8", "i": "bigint"}
            columns = ", ".join(
                '"{}" {}'.format(name.replace('"', '""'), kinds.get(dtype.kind, "text"))
                for name, dtype in table.dtypes.items()
            )
            cells = table.to_csv(index=False, header=False)
            load = (
                f"CREATE TEMP TABLE visits ({columns}); COPY visits FROM STDIN CSV;\n{cells}\\.\n"
            )
            return pd.read_csv(io.BytesIO(psql(load + local.to_sql("visits", "postgres") + ";")))

        with running(
            [programs / "postgres", "-D", folder, "-k", folder, "-h", ""], **options
        ) as server:
            once_up(lambda: psql("SELECT 1"), server)
            yield run


@pytest.mark.slow
def test_the_query_runs_on_postgres(awkward, on_postgres):
    assert_same_answers(on_postgres(LocalModel.load(awkward[0]), awkward[1]), awkward[2])
    for classes, transform in ((2, "none"), (2, "normal"), (4, "none"), (4, "normal")):
        x, y = gaussian(300, 10, classes=classes)
        local = SparseLDA(featureTransform=transform).fit(x, y).model_.toLocal()
        table = pd.DataFrame(np.vstack([x[:20], 1e6 * x[:5]])).add_prefix("features_")
        assert_same_answers(on_postgres(local, table), local._table(table))
