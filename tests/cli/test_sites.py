"""`plan`, `site` and `combine`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from pyspark_dslda.cli import main
from tests.cli.conftest import HEADER, patients, write_csv

ROWS = {"north": patients(100, 1), "south": [r for r in patients(140, 2) if r[4] != "Rome"]}


@pytest.fixture(scope="module")
def plan(classic, table, tmp_path_factory):
    path = tmp_path_factory.mktemp("plan") / "plan.json"
    assert main(["plan", str(table), "--label", "outcome", "--output", str(path)]) == 0
    return path


def summarize(cli, plan, folder, name, rows, **options):
    path = write_csv(folder / f"{name}.csv", rows, **options)
    output = folder / f"{name}.json"
    return ["site", path, "--plan", plan, "--name", name, "--output", output], output


def test_a_plan_holds_no_value_of_its_example(plan):
    fields = json.loads(plan.read_text(encoding="utf-8"))
    assert fields["features"][::3] == [
        {"column": "age", "levels": None},
        {"column": "city", "levels": ["Köln", "Oslo", "Rome"]},
    ]
    assert "." not in json.dumps(fields).replace("level.x", "")


def test_files_that_differ_give_the_model_of_a_site_column(cli, plan, table, tmp_path):
    """South has its own separator and order, no Rome, a gap in `age`, and no `income`."""
    north, south = ([list(row) for row in ROWS[name]] for name in ROWS)
    written = [[row[5], row[4], row[3].replace(".", ","), "", row[1]] for row in south]
    written[0][4], written[1][3] = "", "3000"
    files = []
    for name, rows, options in [
        ("north", [HEADER, *north], {}),
        ("south", [HEADER[:0:-1], *written], {"delimiter": ";"}),
    ]:
        command, output = summarize(cli, plan, tmp_path, name, rows, **options)
        assert cli.json(*command)["rows"] == len(rows) - 1
        files.insert(0, output)
    combined = cli.json("combine", *files, "--plan", plan, "--model", tmp_path / "m")

    south[0][1] = np.mean([float(row[1]) for row in south[1:]])
    for row in south:
        row[2] = np.mean([float(other[2]) for other in north])
    rows = [
        [*HEADER, "site"],
        *([*row, "north"] for row in north),
        *([*row, "south"] for row in south),
    ]
    flags = ["--label", "outcome", "--site", "site", "--model", tmp_path / "pooled"]
    trained = cli.json("train", write_csv(tmp_path / "all.csv", rows), *flags)
    assert combined["done"] and combined["coefficients"] == pytest.approx(
        trained["coefficients"], abs=1e-8
    )
    assert combined["intercept"] == pytest.approx(trained["intercept"], abs=1e-8)
    assert cli.json("evaluate", table, "--model", tmp_path / "m")["error"] < 0.1
    assert "'south' is repeated" in cli.error(
        "combine", *files, files[0], "--plan", plan, "--model", tmp_path / "n"
    )


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [(4, "Paris", "'Paris', which the plan lacks"), (5, "dead", "plan with that class")],
)
def test_what_the_plan_never_saw_is_named(cli, plan, tmp_path, place, value, message):
    rows = patients(20)
    rows[0][place] = value
    command, output = summarize(cli, plan, tmp_path, "east", [HEADER, *rows])
    error = cli.error(*command)
    assert "site 'east'" in error and message in error and not output.exists()


def test_a_site_sets_its_own_limit(cli, plan, tmp_path):
    command, _ = summarize(cli, plan, tmp_path, "east", [HEADER, *patients(20)])
    assert "only 10 row(s) of class 'ill'" in cli.error(*command, "--min-rows", "11")


def test_saved_files_of_format_1_combine_but_not_under_another_plan(cli, table, tmp_path):
    folder = Path(
        shutil.copytree(Path(__file__).parents[1] / "saved_models" / "plan1", tmp_path / "f")
    )
    combine = ["combine", folder / "*-1.json", "--model", tmp_path / "m", "--plan"]
    other = ["--label", "outcome", "--drop", "age", "--output", tmp_path / "other.json"]
    cli.json("plan", table, *other)
    assert "(site 'north') was made with another plan" in cli.error(*combine, other[-1])
    assert "--next plan2.json" in cli.error(*combine, folder / "plan.json")
    result = cli.json(*combine, folder / "plan.json", "--next", tmp_path / "next.json")
    assert (result["done"], result["sites"]) == (False, ["north", "south"])
    assert "Self-tuning" in cli.error(
        "plan", table, "--label", "outcome", "--tune", "--output", tmp_path / "p"
    )


def test_all_the_rounds_of_a_format_1_study_combine(cli, tmp_path):
    folder = Path(__file__).parents[1] / "saved_models" / "plan1_rounds"
    flags = ["--plan", folder / "plan8.json", "--model", tmp_path / "m"]
    result = cli.json("combine", folder / "*th-?.json", *flags)
    assert result["done"] and next(iter(result["coefficients"])) == "level.x"
