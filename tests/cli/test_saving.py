import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from pyspark_dslda._local.folder import load, save
from pyspark_dslda._local.storage import LocalStorage
from pyspark_dslda.spark._tables.storage import HadoopStorage


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def copy(model, tmp_path):
    return shutil.copytree(model, tmp_path / "m")


@pytest.fixture(params=["local", "Hadoop"])
def storage(request):
    is_local = request.param == "local"
    return LocalStorage() if is_local else HadoopStorage(request.getfixturevalue("classic"))


def test_model_is_replaced_only_when_asked(cli, table, copy):
    train = ["train", table, "--label", "outcome", "--model", copy, "--features", "level.x"]
    assert "--overwrite" in cli.error(*train)
    cli.json(*train, "--overwrite")
    assert [path.name for path in copy.parent.iterdir()] == ["m"]
    assert cli.json("evaluate", table, "--model", copy)["error"] < 0.15


def test_folders_with_other_files_are_never_replaced(cli, table, copy, tmp_path):
    (copy / "thesis.tex").write_text("mine")
    before = contents(tmp_path)
    for target in (copy, tmp_path):
        train = ["train", table, "--label", "outcome", "--model", target]
        assert "never replaced" in cli.error(*train, "--overwrite")
        predict = ["predict", table, "--model", copy, "--output", target]
        assert "never replaced" in cli.error(*predict, "--overwrite")
    assert "the input" in cli.error(
        "predict", table, "--model", copy, "--output", table, "--overwrite"
    )
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "name", ["m/metadata/notes.txt", "m/stages/mine/a.csv", "m/dslda.json", "m.dslda-previous/a"]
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


def test_failed_save_leaves_the_previous_model(storage, copy, monkeypatch):
    saved, before = load(storage, str(copy)), contents(copy.parent)

    def full_disk(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(type(storage), "write", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(storage, saved, str(copy), overwrite=True)
    assert contents(copy.parent) == before


@pytest.mark.parametrize("failing", [".dslda-previous", "/m"])
def test_a_rename_that_stops_half_way_is_undone(storage, copy, monkeypatch, failing):
    saved, before, whole = load(storage, str(copy)), contents(copy.parent), type(storage).rename
    failures = [OSError("503 Slow Down")]

    def by_file(storage, source, target):
        if not (target.endswith(failing) and failures):
            return whole(storage, source, target)
        source, target = (Path(path.removeprefix("file:")) for path in (source, target))
        target.mkdir()
        (source / "dslda.json").rename(target / "dslda.json")
        raise failures.pop()

    monkeypatch.setattr(type(storage), "rename", by_file)
    with pytest.raises(OSError, match="Slow Down"):
        save(storage, saved, str(copy), overwrite=True)
    assert contents(copy.parent) == before


def test_a_file_system_without_checksums(classic, tmp_path):
    storage = HadoopStorage(classic)
    storage._conf.set("fs.file.impl", "org.apache.hadoop.fs.RawLocalFileSystem")
    storage._conf.set("fs.file.impl.disable.cache", "true")
    storage.write(str(tmp_path / "f"), b"text")
    assert (tmp_path / "f").read_bytes() == b"text"


def test_model_that_a_killed_swap_moved_aside_comes_back(cli, table, copy):
    copy.rename(copy.with_name("m.dslda-previous"))
    assert cli.json("evaluate", table, "--model", copy)["classes"] == ["ill", "well"]


def test_the_released_format_loads(cli, table):
    released = Path(__file__).parents[1] / "saved_models" / "command_line1"
    result = cli.json("evaluate", table, "--model", released)
    assert result["confusionMatrix"] == [[56, 4], [2, 58]]
    assert result["logLoss"] == pytest.approx(0.1541381539)
    assert (
        cli.json("evaluate", table, "--model", released.with_name("command_line2"))["error"] < 0.1
    )


def test_damaged_and_newer_models(cli, table, copy):
    evaluate = ["evaluate", table, "--model", copy]
    shutil.rmtree(next((copy / "stages").glob("1_*")))
    assert "is damaged" in cli.error(*evaluate)
    (copy / "dslda.json").write_text(json.dumps({"formatVersion": 99}))
    assert "upgrade pyspark-dslda" in cli.error(*evaluate)
    (copy / "dslda.json").write_text("{")
    assert "is damaged" in cli.error(*evaluate)
    (copy / "dslda.json").unlink()
    assert "no dslda.json" in cli.error(*evaluate)
