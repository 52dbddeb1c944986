"""The four hospitals of the heart data, as in docs/sites.md."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import Cli
from tests.deployment.processes import run

pytestmark = pytest.mark.slow

HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]
COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
FLAGS = ["--label", "num", "--positive-above", "0", "--categorical", "cp,restecg,slope,thal"]
STEPS = f"""
# coordinator
dslda plan example.csv {" ".join(FLAGS)} --output plan.json
# each hospital
dslda site visits.csv --plan plan.json --name $NAME --output $NAME-1.json
dslda inspect $NAME-1.json
# coordinator
dslda combine *-1.json --plan plan.json --model model
# each hospital
dslda site visits.csv --plan plan.json --name $NAME --model model --output $NAME-test.json
# coordinator
dslda combine *-test.json --plan plan.json --model model --next plan-again.json
# coordinator
dslda plan example.csv {" ".join(FLAGS)} --refine --output plan-refine.json
dslda combine *-1.json --plan plan-refine.json --model refined --next plan2.json
# each hospital
dslda site visits.csv --plan plan2.json --name $NAME --output $NAME-2.json
# coordinator
dslda combine *-1.json *-2.json --plan plan2.json --model refined
"""


def write_split(data_dir, folder, seed):
    """Half of each hospital's rows in its own folder and in train.csv; the rest in test.csv."""
    train, test = [], []
    for name in HOSPITALS:
        path = data_dir / "heart" / f"processed.{name}.data"
        table = pd.read_csv(path, names=COLUMNS.split(","), dtype=str)
        table = table.sample(frac=1, random_state=seed)
        # Each class is halved, as Switzerland has only eight healthy patients.
        fitted = table.groupby(table["num"] == "0").cumcount() % 2 == 0
        (folder / name).mkdir(parents=True)
        table[fitted].to_csv(folder / name / "visits.csv", index=False)
        train.append(table[fitted].assign(hospital=name))
        test.append(table[~fitted])
    pd.concat(train).to_csv(folder / "train.csv", index=False)
    pd.concat(test).to_csv(folder / "test.csv", index=False)
    (folder / "coordinator").mkdir()
    test[0].to_csv(folder / "coordinator" / "example.csv", index=False)


def test_the_walkthrough_runs_as_processes_in_separate_folders(data_dir, tmp_path):
    steps = re.findall(r"^# (coordinator|each hospital)\n((?:dslda .*\n)+)", STEPS, re.MULTILINE)
    write_split(data_dir, tmp_path, seed=0)
    home, hospitals = tmp_path / "coordinator", [tmp_path / name for name in HOSPITALS]

    def shell(script, folder):
        path = f"PATH={Path(sys.executable).parent}:$PATH; "
        return run("sh", "-ec", path + script, cwd=folder, NAME=folder.name)

    assert len(steps) == 5 + 3
    for who, script in steps:
        for folder in [home] if who == "coordinator" else hospitals:
            shell(script, folder)
            for file in folder.glob("plan*.json" if folder == home else f"{folder.name}-*.json"):
                for other in hospitals if folder == home else [home]:
                    (other / file.name).write_bytes(file.read_bytes())
        for other in hospitals if (home / "model").exists() else []:
            shutil.copytree(home / "model", other / "model", dirs_exist_ok=True)
    for model, more in (("model", "--way one-round"), ("refined", "--refine")):
        flags = f"{' '.join(FLAGS)} --site hospital {more}"
        shell(f"dslda train train.csv {flags} --model {model}", tmp_path)
        errors = [
            json.loads(shell(f"dslda evaluate test.csv --json --model {path}", tmp_path))["error"]
            for path in (model, f"coordinator/{model}")
        ]
        assert errors[1] < 0.25
        assert errors[1] == pytest.approx(errors[0], abs=0.02)  # nine of the 458 test rows


def test_files_are_as_accurate_as_one_cluster(classic, capsys, data_dir, tmp_path):
    """Only the files withhold rare values, which moves one split's error by a few rows."""
    cli, errors = Cli(capsys), []
    for seed in range(8):
        write_split(data_dir, folder := tmp_path / str(seed), seed)
        plan, summaries = folder / "plan.json", [folder / f"{name}.json" for name in HOSPITALS]
        cli.json("plan", folder / "coordinator" / "example.csv", *FLAGS, "--output", plan)
        for name, summary in zip(HOSPITALS, summaries, strict=True):
            rows = folder / name / "visits.csv"
            cli.json("site", rows, "--plan", plan, "--name", name, "--output", summary)
        models = folder / "files", folder / "cluster"
        cli.json("combine", *summaries, "--plan", plan, "--model", models[0])
        alike = "--site=hospital", "--way=one-round"  # Left open, a cluster may add a second round.
        cli.json("train", folder / "train.csv", *FLAGS, *alike, "--model", models[1])
        errors.append(
            [cli.json("evaluate", folder / "test.csv", "--model", m)["error"] for m in models]
        )
    files, cluster = np.transpose(errors)
    print(f"Mean errors: {files.mean():.3f} by files, and {cluster.mean():.3f} on one cluster.")
    assert files == pytest.approx(cluster, abs=0.025)
    assert files.mean() < min(0.2, cluster.mean() + 0.01)
