import json
import shutil
from pathlib import Path

import pandas as pd
import pytest


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def copy(model, tmp_path):
    return shutil.copytree(model, tmp_path / "m")


def test_model_is_replaced_only_when_asked(cli, table, copy):
    train = ["train", table, "--label", "outcome", "--model", copy, "--features", "level.x"]
    assert "--overwrite" in cli.error(*train)
    cli.json(*train, "--overwrite")
    assert [path.name for path in copy.parent.iterdir()] == ["m"]
    assert cli.json("evaluate", table, "--model", copy)["error"] < 0.15


def test_folders_with_other_files_are_never_replaced(cli, table, model, copy, tmp_path):
    (copy / "thesis.tex").write_text("mine")
    before = contents(tmp_path)
    for target in (copy, tmp_path):
        train = ["train", table, "--label", "outcome", "--model", target]
        assert "never replaced" in cli.error(*train, "--overwrite")
        predict = ["predict", table, "--model", model, "--output", target]
        assert "never replaced" in cli.error(*predict, "--overwrite")
    assert "the input" in cli.error(
        "predict", table, "--model", copy, "--output", table, "--overwrite"
    )
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "name", ["m/metadata/notes.txt", "m/stages/mine/a.csv", "m/data/part-00000.csv"]
)
def test_a_users_file_is_found_at_any_depth(cli, table, copy, name):
    (copy.parent / name).parent.mkdir(exist_ok=True)
    (copy.parent / name).write_text("mine")
    before = contents(copy.parent)
    train = ["train", table, "--label", "outcome", "--model", copy, "--overwrite"]
    assert "never replaced" in cli.error(*train)
    assert contents(copy.parent) == before


@pytest.mark.parametrize("command", ["predict", "report"])
@pytest.mark.parametrize("pattern", ["", "*.csv"])
def test_no_file_of_the_input_is_replaced(cli, table, model, tmp_path, command, pattern):
    if command == "report":
        pytest.importorskip("matplotlib")
    mine = Path(shutil.copy(table, tmp_path))
    source = ["--input"] * (command == "report") + [tmp_path / pattern]
    arguments = [command, *source, "--model", model, "--output", mine, "--overwrite"]
    assert "the input" in cli.error(*arguments)
    assert mine.read_bytes() == table.read_bytes()


def test_output_folder_is_replaced_only_when_asked(cli, table, model, tmp_path):
    predict = ["predict", table, "--model", model, "--output", (tmp_path / "out").as_uri()]
    cli.json(*predict)
    assert "--overwrite" in cli.error(*predict)
    cli.json(*predict, "--overwrite")
    (part,) = (tmp_path / "out").glob("*.csv")
    assert len(pd.read_csv(part).prediction) == 120


def test_the_released_format_loads(cli, table):
    released = Path(__file__).parents[1] / "saved_models" / "command_line1"
    result = cli.json("evaluate", table, "--model", released)
    assert result["confusionMatrix"] == [[56, 4], [2, 58]]
    assert result["logLoss"] == pytest.approx(0.1541381539)
    assert (
        cli.json("evaluate", table, "--model", released.with_name("command_line2"))["error"] < 0.1
    )


def test_damaged_and_newer_models(cli, table, tmp_path):
    copy = shutil.copytree(Path(__file__).parents[1] / "saved_models/command_line4", tmp_path / "m")
    evaluate = ["evaluate", table, "--model", copy]
    shutil.rmtree(next((copy / "stages").glob("1_*")))
    assert "is damaged" in cli.error(*evaluate)
    (copy / "dslda.json").write_text(json.dumps({"formatVersion": 99}))
    assert "Upgrade pyspark-dslda" in cli.error(*evaluate)
    (copy / "dslda.json").write_text("{")
    assert "is damaged" in cli.error(*evaluate)
    (copy / "dslda.json").unlink()
    assert "is damaged" in cli.error(*evaluate)
