"""The commands of docs/sites.md, each as a process in its own folder."""

import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.deployment.processes import ROOT, run

HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]


@pytest.mark.slow
def test_the_walkthrough_matches_a_fit_on_one_cluster(data_dir, tmp_path):
    manual = (ROOT / "docs" / "sites.md").read_text(encoding="utf-8")
    steps = re.findall(r"```\n# (coordinator|each hospital)[^\n]*\n(.*?)```", manual, re.DOTALL)
    columns = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
    parts = {"train": [], "test": []}
    for name in HOSPITALS:
        table = pd.read_csv(
            data_dir / "heart" / f"processed.{name}.data", names=columns.split(","), dtype=str
        )
        # Each class is halved, as Switzerland has only eight healthy patients.
        fitted = table.groupby(table["num"] == "0").cumcount() % 2 == 0
        parts["train"].append(table[fitted].assign(hospital=name))
        parts["test"].append(table[~fitted])
        (tmp_path / name).mkdir()
        table[fitted].to_csv(tmp_path / name / "visits.csv", index=False)
    (home := tmp_path / "coordinator").mkdir()
    for name, tables in parts.items():
        pd.concat(tables).to_csv(tmp_path / f"{name}.csv", index=False)
    parts["test"][0].to_csv(home / "example.csv", index=False)

    def shell(script, folder, **variables):
        path = f"PATH={Path(sys.executable).parent}:$PATH; "
        return run("sh", "-ec", path + script, cwd=folder, **variables)

    assert len(steps) == 3 + 3
    for who, script in steps:
        for folder in [home] if who == "coordinator" else [tmp_path / name for name in HOSPITALS]:
            shell(script, folder, NAME=folder.name)
            for file in folder.glob("plan*.json" if folder == home else f"{folder.name}-*.json"):
                for other in [tmp_path / name for name in HOSPITALS] if folder == home else [home]:
                    (other / file.name).write_bytes(file.read_bytes())

    flags = "--label num --positive-above 0 --categorical cp,restecg,slope,thal --site hospital"
    for model, more in (("model", ""), ("refined", "--refine")):
        shell(f"dslda train train.csv {flags} {more} --model {model}", tmp_path)
        errors = [
            json.loads(shell(f"dslda evaluate test.csv --json --model {path}", tmp_path))["error"]
            for path in (model, f"coordinator/{model}")
        ]
        assert errors[1] == pytest.approx(errors[0], abs=0.01) and errors[1] < 0.25
