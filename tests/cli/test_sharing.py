"""Marked values are planted in a table, and sought in everything that is written of it."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda._summary.drift import Bins
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA

MARKS = ("kin-", "9.87654", "7.65432", "6.125", "4.32109", "Lapland")
SAVED = Path(__file__).parents[1] / "saved_models"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def marked(seed, rows=240):
    """Names that the model has no use for, extremes, a rare level, a lone value and a lone site."""
    rng, y = np.random.default_rng(seed), np.arange(rows) % 2
    table = pd.DataFrame({"dose": (rng.normal(1.5 * y)).round(2), "ill": y})
    table["city"] = np.where(rng.random(rows) < 0.2 + 0.6 * y, "Oslo", "Rome")
    table["kin"] = [f"kin-{each:02}" for each in rng.integers(0, 30, rows)]
    table["ward"], table["rare"] = np.array(["a", "b"])[np.arange(rows) // 2 % 2], np.nan
    table.loc[[0, 1], "dose"] = -7.65432, 9.87654
    table.loc[2, ["ward", "dose"]] = "c", 6.125
    table.loc[[3, 5], "city"], table.loc[7, "rare"] = "Lapland", 4.32109
    table.loc[9, "kin"] = table["kin"][9].upper()
    return table


def found_in(*sources):
    paths = (path for each in sources if isinstance(each, Path) for path in each.rglob("*"))
    text = "".join(path.read_text(errors="replace") for path in paths if path.is_file())
    text += "".join(each for each in sources if isinstance(each, str))
    pictures = re.findall(r"base64,([\w+/=]+)", text)
    text += "".join(base64.b64decode(each).decode(errors="replace") for each in pictures)
    return [mark for mark in MARKS if mark in text]


@pytest.mark.parametrize(
    "flags",
    [
        *([], ["--transform=normal"], ["--transform=curves"], ["--transform=none"]),
        *(["--site=ward"], ["--transform=curves", "--force=dose"]),
    ],
)
def test_nothing_that_is_written_holds_a_marked_value(cli, tmp_path, flags):
    marked(len(str(flags))).to_csv(table := tmp_path / "t.csv", index=False)
    (out := tmp_path / "out").mkdir()
    said = cli.json("train", table, "--label=ill", "--top=2", *flags, "--model", out / "m")
    assert {name.partition("=")[0] for name in said["coefficients"]} == {"dose", "city"}
    cli.json("report", "--model", out / "m", "--output", out / "report.html")
    cli.json("export", "--model", out / "m", "--to=sql", "--table=t", "--output", out / "m.sql")
    cli.json("plan", table, "--label=ill", "--drop=kin", "--output", out / "plan.json")
    del said["notes"]  # They are for whoever has the table.
    assert found_in(out, json.dumps(said)) == []
    notes = cli.json("evaluate", table, "--model", out / "m")["notes"]
    assert "'kin'" not in str(notes)


def test_a_histogram_has_no_end_or_bar_of_a_few_rows(cli, tmp_path):
    marked(0).assign(dose=np.r_[-70.5, 12.5, 91.5, 40, 40, 40, [0, 1, 2] * 78]).to_csv(
        table := tmp_path / "t.csv", index=False
    )
    flags = "--label=ill", "--features=dose", "--force=dose", "--transform=curves"
    cli.json("train", table, *flags, "--model", tmp_path / "m")
    saved = json.loads((tmp_path / "m/metadata/part-00000").read_text())["model"]["summary"]
    assert saved["curves"]["ranges"] == [[0, 40]]
    assert [round(240 * each) for each in saved["curves"]["shares"][0] if each] == [157, 78, 4]


@pytest.mark.parametrize("weight", [1, 50])
def test_a_group_of_two_rows_is_not_named_or_scored(cli, tmp_path, weight):
    rows = marked(0).assign(ward=["Lapland"] * 2 + [*"abcdefg"] * 34, weight=1)
    rows.loc[:1, "weight"] = weight
    rows.to_csv(table := tmp_path / "t.csv", index=False)
    flags = "--label=ill", "--features=dose", "--group=ward", "--weight=weight"
    said = cli.json("train", table, *flags, "--model", tmp_path / "out" / "m")
    assert [*said["groupErrors"]] == [*"abcdefg"] and found_in(tmp_path / "out") == []


def test_a_site_shows_no_mean_that_is_one_row_s_value_over_its_rows(cli, tmp_path):
    rows = marked(0).assign(ward=[*"aabb"] * 60, cost=0.0)
    rows.loc[[0, 2, 3, 6, 7, 10, 11], "cost"] = 4.32109, 30, 20, 30, 20, 10, 10
    rows.to_csv(table := tmp_path / "t.csv", index=False)
    flags = "--label=ill", "--features=cost,dose", "--site=ward"
    cohort = cli.json("train", table, *flags, "--model", tmp_path / "m")["cohort"]
    means = pd.DataFrame([each["means"] for each in cohort["sites"]], columns=cohort["features"])
    np.testing.assert_allclose(means["cost"], [np.nan, 1])
    np.testing.assert_allclose(means["dose"], rows.groupby("ward")["dose"].mean())


def test_a_model_in_memory_names_every_level_and_its_copies_do_not(tmp_path):
    table = marked(0)
    lda = SparseLDA(numTopFeatures=2).fit(x := table.drop(columns="ill"), table["ill"])
    assert "kin=kin-05" in lda.summary_.coefficientTable()["feature"].tolist()
    LocalModel(lda.model_._described()).save(tmp_path / "m")
    assert found_in(tmp_path / "m", render_report(lda.model_)) == []
    np.testing.assert_array_equal(
        LocalModel.load(tmp_path / "m").predict_proba(x), lda.predict_proba(x)
    )


def test_an_old_folder_loses_its_hashes_of_rows_when_it_is_saved_again(tmp_path):
    keys = json.loads((SAVED / "command_line4" / "dslda.json").read_text())["rowKeys"]
    LocalModel.load(SAVED / "command_line4").save(tmp_path / "m")
    text = "".join(path.read_text() for path in tmp_path.rglob("*") if path.is_file())
    assert keys and not any(str(key) in text for key in keys)


def test_an_old_folder_loses_its_rare_levels_when_it_is_saved_again(tmp_path):
    """Two rows were of Lapland, and three of Bern."""
    (old := LocalModel.load(SAVED / "rare_levels4")).save(tmp_path / "m")
    assert found_in(SAVED / "rare_levels4") == ["Lapland"]
    assert found_in(tmp_path / "m", render_report(old)) == []
    rows = pd.DataFrame({"dose": 1.0, "city": ["Bern", "Oslo", "Rome", "Lapland", "Paris"]})
    then, now = (each.predict_proba(rows)[:, 1] for each in (old, LocalModel.load(tmp_path / "m")))
    assert then[3] == then[0] != then[4] and now.tolist() == then[[0, 1, 2, 4, 4]].tolist()


@pytest.mark.parametrize("lone", [[4.32109], [4.32109, 4.32109], [4.32109, 6.125, 9.87654]])
def test_a_tiny_site_gives_no_knot_of_its_own(cli, tmp_path, lone):
    rows = marked(0)[10:].reset_index(drop=True)
    rows.loc[: len(lone) - 1, "dose"], rows.loc[: len(lone) - 1, "ward"] = (
        lone,
        [*"xyz"][: len(lone)],
    )
    rows.to_csv(table := tmp_path / "t.csv", index=False)
    flags = "--label=ill", "--features=dose", "--site=ward", "--transform=normal"
    cli.json("train", table, *flags, "--model", tmp_path / "out" / "m")
    assert found_in(tmp_path / "out") == []
    top = LocalModel.load(tmp_path / "out" / "m")._described().terms[0].knots[-1]
    assert top == pytest.approx(np.mean(lone)) if len(lone) == 3 else top < 4


def test_a_site_of_one_row_does_not_show_how_far_off_it_lies(cli, tmp_path):
    marked(0).to_csv(table := tmp_path / "t.csv", index=False)
    flags = "--label=ill", "--features=dose", "--site=ward"
    said = cli.json("train", table, *flags, "--model", tmp_path / "m")
    assert [each["distance"] > 0 for each in said["shards"]] == [True, True, False]
    assert "at site 'c'" not in str(said["notes"])


@pytest.mark.parametrize(
    ("values", "edges"), [([7.7177], []), ([7.7177, 9], []), ([7.7177, 9, 19.5], [6.0])]
)
def test_no_edge_for_monitoring_rests_on_a_few_rows(values, edges):
    assert Bins.of(np.r_[np.zeros(300), values]).edges == edges


def test_an_old_folder_loses_its_extremes_and_tiny_groups_when_it_is_saved_again(tmp_path):
    old = LocalModel.load(SAVED / "format4_curves")
    record = old._described().record
    record.curves["ranges"][0] = [-7.65432, 9.87654]  # as of a forced column
    record.curves["shares"][0] = [(one := 1 / sum(record.classRows)), 0, *[0.05] * 20, 0, one]
    record.groupErrors = {"Lapland": 0.5, "Oslo": 0.25}
    sites = {"a": ([1, 0], [6.125, 1.0]), "b": ([5, 5], [0.37, 0.1])}
    listed = [{"site": k, "classRows": n, "means": m} for k, (n, m) in sites.items()]
    record.cohort = {"features": ["x", "flag"], "sites": listed}
    old.save(tmp_path / "m")
    saved = (new := LocalModel.load(tmp_path / "m"))._described().record
    assert found_in(tmp_path / "m") == [] and saved.groupErrors == {"Oslo": 0.25}
    assert (saved.curves["ranges"][0], saved.curves["shares"][0]) == ([-6, 8], [0.05] * 20)
    assert [each["means"] for each in saved.cohort["sites"]] == [[None, None], [0.37, None]]
    x = np.random.default_rng(0).normal(0, 5, (50, old._described().features.width))
    np.testing.assert_array_equal(new.predict_proba(x), old.predict_proba(x))
