"""With Java and without, a command gives the same model, notes and refusals."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel
from sklearn.datasets import dump_svmlight_file

from pyspark_dslda.cli import _route
from pyspark_dslda.cli._arguments import build_parser
from tests.cli.conftest import HEADER, Cli, patients, write_csv
from tests.deployment.processes import ROOT, run
from tests.marks import slow


@pytest.fixture
def both(classic, capsys):
    return Cli(capsys), Cli(capsys, ["--master=local[2]"])


def visits():
    table = pd.DataFrame(patients(240), columns=HEADER).astype(dict.fromkeys(HEADER[1:4], float))
    table = table.assign(ward=np.arange(240) % 3, trust=1.0 + np.arange(240) % 5)
    table.loc[::9, "level.x"], table.loc[::7, "city"], table.loc[5, "outcome"] = None, None, None
    return table


def as_saved_by_excel(table, path):
    text = "Visits;;\n\n" + table.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    path.write_bytes(text.encode("cp1252"))


def as_two_files(table, path):
    path.mkdir()
    table[:100].to_csv(path / "a.csv", index=False)
    table[100:].iloc[:, ::-1].to_csv(path / "b.tsv.gz", index=False, sep="\t")


WRITERS = {
    "f.csv": as_saved_by_excel,
    "f.parquet": lambda table, path: table.astype({"city": "category"}).to_parquet(path),
    "f.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "f.xlsx": lambda table, path: table.to_excel(path, index=False),
    "folder": as_two_files,
    "by ward": lambda table, path: table.to_parquet(path, partition_cols=["ward"], index=False),
}


def assert_alike(found, expected):
    """JSON values, whose numbers may differ in their last digits."""
    if isinstance(expected, dict | list):
        assert type(found) is type(expected) and len(found) == len(expected)
        for at in expected if isinstance(expected, dict) else range(len(expected)):
            assert_alike(found[at], expected[at])
    else:
        assert found == (pytest.approx(expected, 1e-7) if isinstance(expected, float) else expected)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("f.csv", "--holdout=0.3 --weight=trust --positive=ill"),
        ("f.parquet", "--site=ward --top=2"),
        slow("f.jsonl", "--tune --categorical=ward"),
        slow("f.xlsx", "--group=age --holdout=0.4 --seed=3 --transform=normal"),
        slow("folder", "--site-per-file"),
        slow("by ward", "--partitions=2 --way=paper"),
    ],
)
def test_the_same_model_and_each_loads_the_others(both, tmp_path, name, flags):
    WRITERS[name](visits(), path := tmp_path / name)
    results = []
    for at, cli in enumerate(both):
        model = f"--model={tmp_path / f'm{at}'}"
        results.append(cli.json("train", path, "--label=outcome", model, *flags.split()))
    assert_alike(results[0] | {"model": ""}, results[1] | {"model": ""})
    assert results[0]["error"] < 0.2 and "missing value(s)" in str(results[0]["notes"])

    evaluations, outputs = [], []
    for at, cli in enumerate(both):
        model, output = f"--model={tmp_path / f'm{1 - at}'}", tmp_path / f"{at}.jsonl"
        evaluations.append(cli.json("evaluate", path, model))
        cli.json("predict", path, model, f"--output={output}", "--explain=1")
        outputs.append(sorted(map(json.loads, output.open()), key=lambda row: row["patient"]))
    assert_alike(*evaluations)
    assert_alike(*outputs)


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n1,a\n2,5,b\n3,b\n",
        slow("x,y\n1,a\nsee notes,b\n3,a\n"),
        slow(b"x,y\n" + b"1,a\n2,b\n" * 40_000 + b"3,\xe9\n"),
        slow('{"x": 1, "y": "a"}\n{"x": 2, "y"\n'),
        slow("1 1:2\n0 1:x\n"),
    ],
    ids=["ragged", "word", "late accent", "json", "libsvm"],
)
def test_the_same_refusal(both, tmp_path, content):
    (tmp_path / "f").write_bytes(content if isinstance(content, bytes) else content.encode())
    command = ["train", tmp_path / "f", "--label=y", "--model", tmp_path / "m"]
    assert both[0].error(*command) == both[1].error(*command)


@pytest.mark.slow
def test_vectors_are_written_as_spark_knows_them(both, classic, tmp_path):
    x, y = np.random.default_rng(0).normal(size=(60, 3)).clip(0).round(3), np.arange(60) % 2
    dump_svmlight_file(x + np.c_[y], y, path := str(tmp_path / "f.svm"), zero_based=False)
    both[0].json("train", path, "--label=label", model := f"--model={tmp_path / 'm'}")
    for at, cli in enumerate(both):
        cli.json("predict", path, model, f"--output={(output := tmp_path / f'{at}.parquet')}")
        rows = classic.read.parquet(str(output)).collect()
        np.testing.assert_allclose([row.features.toArray() for row in rows], x + np.c_[y])
        assert both[1 - at].json("evaluate", output, model)["error"] < 0.3
    scored = PipelineModel.load(str(tmp_path / "m")).transform(
        classic.read.format("libsvm").load(path)
    )
    assert [int(row.prediction) for row in scored.collect()] == [row.prediction for row in rows]


_STUDY = """
import sys
from pyspark_dslda.cli import main
for command in sys.argv[1:]:
    assert main(command.split()) == 0, command
assert "pyspark" not in sys.modules
"""


def test_every_command_runs_with_no_java_and_no_pyspark(tmp_path):
    for name, seed in (("a", 0), ("b", 1)):
        write_csv(tmp_path / f"{name}.csv", [HEADER, *patients(seed=seed)])
    commands = [
        "plan a.csv --label outcome --positive ill --weight age --output plan.json",
        *(f"site {n}.csv --plan plan.json --name {n} --output {n}-1.json" for n in "ab"),
        "combine a-1.json b-1.json --plan plan.json --model sites",
        "evaluate a.csv --model sites",
        "train a.csv --label outcome --model m",
        "predict b.csv --model m --output out.parquet",
        "report --model m --input b.csv --output r.html",
    ]
    alone = {"JAVA_HOME": tmp_path, "PATH": "", "PYTHONPATH": ROOT}
    out = run(sys.executable, "-c", _STUDY, *commands, cwd=tmp_path, **alone)
    assert (
        "A positive score means 'ill'" in out
        and len(pd.read_parquet(tmp_path / "out.parquet")) == 120
    )


@pytest.mark.parametrize(
    ("change", "on_spark"),
    [("", False), ("large", True), ("remote", True), ("submitted", True), ("--master=local", True)],
)
def test_which_route_is_taken(table, monkeypatch, change, on_spark):
    class Started(Exception):
        pass

    def session(*args):
        raise Started

    monkeypatch.setattr("pyspark_dslda.cli._session.session", session)
    monkeypatch.setattr(_route, "MAX_BYTES", table.stat().st_size - (change == "large"))
    if change == "submitted":
        monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    model = "s3a://bucket/m" if change == "remote" else table.with_name("m").as_uri()
    flags = [f"--model={model}", *[change] * change.startswith("--")]
    try:
        with _route.engine_for(build_parser().parse_args(["evaluate", str(table), *flags])):
            assert not on_spark
    except Started:
        assert on_spark
