"""A whole study of the four heart hospitals, under the default check."""

import re

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda import LocalModel
from tests.cli.conftest import Cli
from tests.core.test_likelihood import with_site_intercepts
from tests.deployment.test_hospitals import COLUMNS, FLAGS, HOSPITALS
from tests.sites.test_coordinator import measures_of

EXAMPLE = f"""{COLUMNS}
50,1,1,120,200,0,0,150,0,1.0,1,0,3,0
60,0,2,130,250,1,1,140,1,0.5,2,1,6,1
55,1,3,140,220,0,2,130,0,2.0,3,2,7,0
65,0,4,150,280,1,0,120,1,1.5,1,3,3,2
"""


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)


def test_what_the_study_prints_is_near_what_all_the_rows_give(cli, data_dir, tmp_path):
    paths = {name: data_dir / "heart" / f"processed.{name}.data" for name in HOSPITALS}

    def exchange(plan, step, *flags):
        """What each site is told, and what the coordinator is."""
        told = {}
        for name, path in paths.items():
            own = f"--names={COLUMNS}", f"--name={name}", f"--output={name}-{step}.json"
            told[name] = cli.json("site", path, "--plan", plan, *own, *flags)
        files = f"*-{step}.json", "--plan", plan, "--model=study", f"--next={step}.json"
        return told, cli.json("combine", *files)

    (tmp_path / "example.csv").write_text(EXAMPLE, encoding="utf-8")
    gaps = "--missing=chol=0", "--missing=trestbps=0"
    out = cli.run("plan", "example.csv", *FLAGS, *gaps, "--min-rows=1", "--output=plan.json")[1]
    assert "no value in chol: '0'" in out and "no value in trestbps: '0'" in out
    first, result = exchange("plan.json", "first")[0], {"next": "plan.json"}
    for step in range(3):
        told, result = exchange(result["next"], step, "--model=study")
    assert [told[name]["rows"] for name in paths] == [first[name]["rows"] for name in paths]
    assert "left out 3 row(s)" in str(told["va"]["notes"])

    read = {k: pd.read_csv(v, names=COLUMNS.split(","), na_values="?") for k, v in paths.items()}
    table, model = pd.concat(read), LocalModel.load("study")
    chances, y = model.predict_proba(table)[:, 1], (table["num"] > 0).to_numpy(int)
    sites, wholes = table.index.get_level_values(0).to_numpy(), []
    for row in result["sites"]:
        at = sites == row["site"]
        wholes.append(measures_of(np.log(chances[at] / (1 - chances[at])), y[at]))
        assert row["slope"] and row["error"]
        for name, (value, error) in wholes[-1].items():
            assert row[name] is None or row[name] == pytest.approx(value, abs=error + 1e-3)
    shares = np.array([len(each) for each in read.values()]) / len(table)
    for name in wholes[0]:
        values, errors = np.transpose([each[name] for each in wholes])
        expected = pytest.approx(shares @ values, abs=np.linalg.norm(shares * errors))
        assert result["overall"][name] in (None, expected)

    ratios = [row for row in result["oddsRatios"] if row["feature"] != row["reference"]]
    table["chol"] = table["chol"].replace(0, np.nan)
    x = pd.DataFrame({"no thal": table["thal"].isna()})
    for name in (row["feature"] for row in ratios):
        column, _, level = name.partition("=")
        x[name] = (
            table[name].fillna(table[name].mean()) if not level else table[column] == int(level)
        )
    pooled = np.exp(with_site_intercepts(x.to_numpy(float), y, sites)[0][1:])
    assert {"slope=1", "slope=2", "thal=7"} <= {*x}
    for row, value in zip(ratios, pooled, strict=True):
        assert row["lower"] < value < row["upper"]

    cli.json("report", "--model=study", "--output=study.html")
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "ratios of theirs are approximate" in page and not re.search(
        r"withheld [^<]* \d+ more", page
    )
