"""`plan`, `site` and `combine`."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda.cli import main
from tests.cli.conftest import HEADER, patients, write_csv
from tests.deployment.processes import ROOT, run

ROWS = {"north": patients(100, 1), "south": [r for r in patients(140, 2) if r[4] != "Rome"]}


@pytest.fixture(scope="module")
def plan(table, tmp_path_factory):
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
    written[0][4] = ""
    files = []
    for name, rows, options in [
        ("north", [HEADER, *north], {}),
        ("south", [HEADER[:0:-1], *written], {"delimiter": ";"}),
    ]:
        command, output = summarize(cli, plan, tmp_path, name, rows, **options)
        assert cli.json(*command, "--min-rows=1")["rows"] == len(rows) - 1
        files.insert(0, output)
    combined = cli.json("combine", *files, "--plan", plan, "--model", tmp_path / "m")

    south[0][1] = ""
    for row in south:
        row[2] = ""
    rows = [
        [*HEADER, "site"],
        *([*row, "north"] for row in north),
        *([*row, "south"] for row in south),
    ]
    flags = ["--label", "outcome", "--site", "site", "--way", "one-round"]
    flags += ["--model", tmp_path / "pooled"]
    trained = cli.json("train", write_csv(tmp_path / "all.csv", rows), *flags)
    assert combined["done"] and combined["coefficients"] == pytest.approx(
        trained["coefficients"], rel=0.1
    )
    assert "Site 'south' has no values of 'income (net)'" in str(combined["notes"])
    assert "faulty" not in str(combined["notes"]) and "uneven" not in str(combined["notes"])
    facts = [(s["rows"], s["missingValues"], s["classShares"][0]) for s in combined["shards"]]
    ill = np.mean([row[5] == "ill" for row in south])
    assert facts == [(100, 0, 0.5), (len(south), len(south) + 1, pytest.approx(ill))]
    assert all(0 <= site["error"] < 0.15 for site in combined["shards"])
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


def test_a_site_mends_its_own_codes_and_shows_no_single_patient(cli, plan, tmp_path):
    rows = [[*row[:5], int(row[5] == "ill")] for row in patients(200)]
    for row in rows[::2]:
        row[2] = ""
    rows[0][2], rows[1][4], rows[3][5], rows[5][3] = "1337.5", "0", "", "0"
    command, output = summarize(cli, plan, tmp_path, "east", [HEADER, *rows])
    assert "--missing=city=0" in cli.error(*command)
    assert "--map-label=" in cli.error(*command, "--missing=city=0")
    result = cli.json(*command, "--missing=city=0", "--map-label=1=ill", "--map-label=0=well")
    fields = json.loads(output.read_text(encoding="utf-8"))
    # One healthy patient has an income, and one ill patient has no city.
    assert (fields["classRows"], fields["skippedRows"], result["rowsLeftOut"]) == ([98, 99], 1, 2)
    assert fields["valueCounts"] == [197, 98, 197] and 2900 < fields["valueMeans"][1] < 3100
    assert "put them in the plan" in str(result["notes"])
    status, out, _ = cli.run("inspect", output)
    assert status == 0 and "Left out: 2 row(s)" in out and "98 'ill'" in out
    assert out.startswith("This file is still personal data")


def test_a_few_values_do_not_make_a_predictor_and_changed_rows_are_seen(cli, tmp_path):
    rng, plan = np.random.default_rng(0), tmp_path / "plan.json"

    def table(share, lab):
        y = np.append([1, 1, 1], rng.random(297) < share).astype(int)
        return [
            ["x", "lab", "none", "y"],
            *zip(rng.normal(y), lab, ["", 1, 2] * 100, y, strict=True),
        ]

    tables = {"a": table(0.2, rng.normal(size=300)), "b": table(0.9, [2, 3, 4, *[""] * 297])}
    tables["b"][1:] = [[*row[:2], "", row[3]] for row in tables["b"][1:]]
    cli.json(
        "plan",
        write_csv(tmp_path / "x.csv", tables["a"]),
        "--label=y",
        "--refine",
        "--output",
        plan,
    )
    combine = ["combine", tmp_path / "?" / "?.json", "--plan", plan, "--model", tmp_path / "m"]
    for folder, asked in ((tmp_path / "1", plan), (tmp_path / "2", tmp_path / "next.json")):
        folder.mkdir()
        for name, rows in tables.items():
            cli.json(*summarize(cli, asked, folder, name, rows)[0])
        result = cli.json(*combine, "--next", tmp_path / "next.json")
    assert abs(result["coefficients"].get("lab", 0)) < 0.2 < result["coefficients"]["x"]
    tables["b"][1][0] += 1
    cli.json(*summarize(cli, asked, folder, "b", tables["b"])[0], "--overwrite")
    assert "rows of site 'b' changed" in cli.error(*combine, "--overwrite")


def test_a_plan_lists_no_level_that_few_rows_of_its_example_have(cli, tmp_path):
    rows = [[*row, ["none", "mild"][at // 2 % 2]] for at, row in enumerate(patients(120))]
    rows[3][6] = rows[8][6] = "a private remark"
    header, plan = [*HEADER, "remark"], tmp_path / "p.json"
    command = ["plan", write_csv(tmp_path / "x.csv", [header, *rows]), "--label=outcome"]
    command += ["--force=remark", "--output", plan, "--overwrite"]
    said = str(cli.json(*command))
    assert "private" not in said + cli.run(*command)[1] + plan.read_text(encoding="utf-8")
    assert "'remark': 1 level(s) have under 3 rows" in said

    site, output = summarize(cli, plan, tmp_path, "east", [header, *rows])
    assert "count(s) as missing" in str(cli.json(*site)["notes"])
    assert "private" not in output.read_text(encoding="utf-8")

    combine = ["combine", tmp_path / "east*.json", "--plan", plan, "--model", tmp_path / "m"]
    second = cli.json(*combine, "--next", tmp_path / "p2.json")["next"]
    cli.json(
        *summarize(cli, second, tmp_path, "east", [header, *rows])[0][:-1], tmp_path / "east2.json"
    )
    cli.json(*combine)
    alike = pd.DataFrame(
        [[*rows[0][:6], remark] for remark in ("severe", "", "mild")], columns=header
    )
    with pytest.warns(UserWarning, match="'severe'"):
        chances = LocalModel.load(tmp_path / "m").predict_proba(alike)[:, 1]
    assert chances[0] == chances[1] != chances[2]


def test_a_made_up_example_may_have_one_row_for_a_level(cli, tmp_path):
    rows = [["x", "arm", "y"], [0.5, "drug", 0], [1.5, "placebo", 1], [0.7, "drug", 1]]
    command = ["plan", write_csv(tmp_path / "x.csv", rows), "--label=y", "--output", tmp_path / "p"]
    assert "If the example is made up, pass --min-rows 1" in cli.error(*command)
    assert cli.json(*command, "--min-rows=1")["features"][1]["levels"] == ["drug", "placebo"]


def test_the_coordinator_shows_no_count_of_gaps_under_a_sites_limit(cli, plan, tmp_path):
    for seed, name in enumerate("ab"):
        rows = patients(200, seed)
        for row in rows[: 1 + 9 * seed]:
            row[1] = ""
        cli.json(*summarize(cli, plan, tmp_path, name, [HEADER, *rows])[0])
    result = cli.json("combine", tmp_path / "?.json", "--plan", plan, "--model", tmp_path / "m")
    assert [site["missingValues"] for site in result["shards"]] == [0, 10]
    assert [site["gaps"][0] for site in result["cohort"]["sites"]] == [None, 10]


def test_a_cohort_has_no_mean_that_a_few_rows_stand_behind(cli, tmp_path):
    rows = [
        [*row, "ab"[at // 2 % 2], int(at % 4 < 2 and at % 8 == 0)]
        for at, row in enumerate(patients(400))
    ]
    rows[1][1], rows[1][6], rows[2][7] = "61.125", "c", 1
    path = write_csv(tmp_path / "x.csv", [[*HEADER, "site", "flag"], *rows])
    cohort = cli.json("train", path, "--label=outcome", "--site=site", "--model", tmp_path / "m")[
        "cohort"
    ]
    a, b, c = (
        dict(zip(cohort["features"], site["means"], strict=True)) for site in cohort["sites"]
    )
    assert a["flag"] == pytest.approx(50 / 199) and b["flag"] is None and b["age"]
    assert {*c.values()} == {None}


def test_inspect_needs_no_java_and_knows_an_unchecked_file(plan, tmp_path):
    old = Path(__file__).parents[1] / "saved_models" / "plan1" / "north-1.json"
    program = "import sys, pyspark_dslda.cli as c; [c.main(['inspect', p]) for p in sys.argv[1:]]"
    out = run(sys.executable, "-c", program, old, plan, cwd=ROOT, JAVA_HOME=tmp_path, PATH="")
    assert "NOT CHECKED" in out and "sums over the rows with random signs" in out
    assert "city: one of 'Köln', 'Oslo', 'Rome'" in out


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


@pytest.mark.parametrize(
    ("name", "rounds"),
    [("plan1_rounds", 8), ("plan2_rounds", 2), ("plan3_rounds", 3), ("plan4_rounds", 2)],
)
def test_all_the_rounds_of_a_saved_study_combine(cli, tmp_path, name, rounds):
    folder = Path(__file__).parents[1] / "saved_models" / name
    flags = ["--plan", folder / f"plan{rounds}.json", "--model", tmp_path / "m"]
    result = cli.json("combine", folder / "*th-?.json", *flags)
    assert result["done"] and next(iter(result["coefficients"])) == "level.x"


def test_saved_files_of_format_3_give_what_they_gave(cli, tmp_path):
    folder = Path(__file__).parents[1] / "saved_models" / "plan3_rounds"
    flags, then = ["--plan", folder / "plan3.json", "--model"], folder / "results.json"
    then = json.loads(then.read_text(encoding="utf-8"))
    result = cli.json("combine", folder / "*th-?.json", *flags, tmp_path / "m")
    assert result["coefficients"] == pytest.approx(then["coefficients"], rel=0.05)
    assert "'north' left out 1 row(s)" in str(result["notes"])
    assert "'south' withheld 'city=Rome'" in str(result["notes"])
    table = cli.json("combine", folder / "*th-test.json", *flags, folder / "model")
    assert table["sites"] == then["sites"]
    for path in folder.glob("*-*.json"):
        assert cli.json("inspect", path)["minRows"] == 3


def test_saved_evaluations_of_format_4_give_the_odds_ratios_that_they_gave(cli):
    folder = Path(__file__).parents[1] / "saved_models" / "plan4_rounds"
    then = json.loads((folder / "results.json").read_text(encoding="utf-8"))["oddsRatios"]
    flags = ["--plan", folder / "plan3.json", "--model", folder / "model"]
    found = cli.json("combine", folder / "*th-again.json", *flags)["oddsRatios"]
    assert then and found == [pytest.approx(row) for row in then]


def test_a_study_from_swapped_labels_to_the_table_of_its_sites(cli, table, tmp_path):
    plan, model = tmp_path / "plan.json", tmp_path / "m"
    cli.json("plan", table, "--label=outcome", "--force=age,city", "--output", plan)
    tables = {name: patients(200, seed) for seed, name in enumerate("abc")}
    for row in tables["c"]:
        row[5] = "ill" if row[5] == "well" else "well"
    for row in tables["a"][:20]:
        row[1] = ""

    def answer(asked, folder, *flags, swap=()):
        (tmp_path / folder).mkdir(exist_ok=True)
        for name, rows in tables.items():
            command, _ = summarize(cli, asked, tmp_path / folder, name, [HEADER, *rows])
            cli.json(*command, "--overwrite", *flags, *(swap if name == "c" else ()))

    combine = ["combine", tmp_path / "?" / "?.json", "--plan", plan, "--model", model]
    answer(plan, "1")
    error = cli.error(*combine, "--next", tmp_path / "next.json")
    swap = error.rpartition("(")[2].partition(")")[0].split()
    assert "Site 'c' seems to have the labels" in error and len(swap) == 4
    assert "--param aggregation=median" in error and not (tmp_path / "next.json").exists()
    answer(plan, "1", swap=swap)
    assert not cli.json(*combine, "--next", tmp_path / "next.json", "--overwrite")["notes"]
    answer(tmp_path / "next.json", "2", swap=swap)
    status, out, _ = cli.run(*combine)
    assert status == 0 and "(the reference)" in out and "there are no p-values" in out

    cli.json("report", "--model", model, "--output", tmp_path / "r.html")
    page, age = (tmp_path / "r.html").read_text(encoding="utf-8"), [r[1] for r in tables["a"][20:]]
    assert f"{np.mean(np.array(age, float)):.4g} (20 missing)" in page and "100 (50.0%)" in page
    assert "Do the sites agree?" in page

    answer(plan, "test", "--model", model, swap=swap)
    combine[1] = tmp_path / "test" / "?.json"
    result = cli.json(*combine)
    plain = cli.json("evaluate", tmp_path / "test" / "a.csv", "--model", model)
    for name in ("error", "logLoss", "areaUnderROC"):
        assert result["sites"][0][name] == pytest.approx(plain[name], abs=1e-3)
    assert result["overall"]["rows"] == 600 and "all sites" in cli.run(*combine)[1]
    assert "personal data" in cli.run("inspect", tmp_path / "test" / "a.json")[1]
    assert "'a' is repeated" in cli.error(*combine[:2], tmp_path / "test" / "a.json", *combine[2:])
    assert "not a site evaluation" in cli.error(*combine[:2], tmp_path / "1/a.json", *combine[2:])

    # The first steps are long here, so the sites sum twice more, where those have led.
    assert not result["oddsRatios"] and "Pass --next" in cli.run(*combine)[1]
    again = cli.json(*combine, "--next", tmp_path / "again.json")["next"]
    answer(again, "again", "--model", model, swap=swap)
    mixed = [tmp_path / "test" / "a.json", tmp_path / "again" / "b.json"]
    assert "different plans" in cli.error("combine", *mixed, *combine[2:])
    combine[1] = tmp_path / "again" / "?.json"
    again = cli.json(*combine, "--next", tmp_path / "last.json")["next"]
    answer(again, "again", "--model", model, swap=swap)
    out = cli.run(*combine)[1]
    assert "(the reference)" in out and "there are no p-values" in out

    assert "with an intercept for each site" in out
    cli.json("report", "--model", model, "--output", tmp_path / "r.html", "--overwrite")
    page, result = (tmp_path / "r.html").read_text(encoding="utf-8"), cli.json(*combine)
    assert "Evaluations by site" in page and "A forest plot" in page and "whole sites out" in page
    assert f"{result['overall']['logLoss']:.3f} ±" in page
    assert f"{result['oddsRatios'][1]['oddsRatio']:.4g}" in page

    one_wrong = write_csv(tmp_path / "few.csv", [HEADER, *tables["b"][:8], tables["c"][0]])
    _, out, err = cli.run("evaluate", one_wrong, "--model", model)
    assert "predicted" not in out and "dslda site --model" in out + err
    result = cli.json("evaluate", one_wrong, "--model", model)
    assert result["error"] == pytest.approx(1 / 9)
    assert result["confusionMatrix"] is None and "sensitivity" not in result


def test_a_site_that_the_median_left_out_stays_out(cli, table, tmp_path):
    plan, model, flags = (
        tmp_path / "p.json",
        tmp_path / "m",
        ["--param=aggregation=median", "--refine"],
    )
    cli.json("plan", table, "--label=outcome", *flags, "--output", plan)
    tables = {name: [HEADER, *patients(200, seed)] for seed, name in enumerate("abcd")}
    for row in tables["d"][1:]:
        row[5] = "ill" if row[5] == "well" else "well"

    def respond(asked, folder, names, *more):
        (tmp_path / folder).mkdir()
        for name in names:
            cli.json(*summarize(cli, asked, tmp_path / folder, name, tables[name])[0], *more)
        files = tmp_path / ("test" if more else "?") / "?.json"
        return cli.json(
            "combine",
            files,
            "--plan",
            plan,
            "--model",
            model,
            "--next",
            tmp_path / f"after{folder}.json",
        )

    assert respond(plan, "1", "abcd")["sites"] == ["a", "b", "c"]
    assert respond(tmp_path / "after1.json", "2", "abc")["done"]
    result = respond(plan, "test", "abcd", "--model", model)
    assert [row["site"] for row in result["sites"]] == ["a", "b", "c"]
    assert "'d' was left out of the model" in str(result["notes"])


def evaluated(cli, table, folder, tables, *flags):
    """The result of a study in its rounds, and the sites' evaluations of its model."""
    plan, model, files = folder / "plan0.json", folder / "m", []
    cli.json("plan", table, "--label=outcome", *flags, "--output", plan)

    def respond(step, *more):
        (folder / step).mkdir()
        calls = [summarize(cli, plan, folder / step, *each) for each in tables.items()]
        return [cli.json(*command, *more) and output for command, output in calls]

    for number in "12":
        files += respond(number)
        later = folder / f"plan{number}.json"
        if (made := cli.json("combine", *files, "--plan", plan, "--model", model, "--next", later))[
            "done"
        ]:
            break
        plan = later
    return made, respond("test", "--model", model), ["--plan", plan, "--model", model]


def test_json_has_no_interval_that_does_not_hold_and_says_why(cli, table, tmp_path):
    tables = {name: [HEADER, *patients(400, seed)] for seed, name in enumerate("abc")}
    rng = np.random.default_rng(0)
    for row in (row for rows in tables.values() for row in rows[1:]):
        row[1] = f"{rng.exponential(10):.1f}"
    made = evaluated(cli, table, tmp_path, tables, "--features=age", "--force=age")[0]
    (row,) = made["oddsRatios"]
    assert row["oddsRatio"] and row["lower"] is row["upper"] is row["pValue"] is None
    assert "far from Gaussian: age" in made["aboutIntervals"]


def test_evaluations_name_a_doubtful_site_that_counts_and_a_site_that_is_absent(
    cli, table, tmp_path
):
    tables = {name: [HEADER, *patients(200, seed)] for seed, name in enumerate("ab")}
    for row in tables["b"][1:]:
        row[1] += "00"
    _, (a, b), rest = evaluated(cli, table, tmp_path, tables, "--param=aggregation=median")
    both, one = (str(cli.json("combine", *files, *rest)["notes"]) for files in ([a, b], [a]))
    assert "seems to have other units" in both and "count in full" in both and "lack" not in both
    assert "These results lack site 'b'" in one


def test_an_unknown_odds_ratio_comes_with_its_cause_and_remedy(cli, table, tmp_path):
    rows, plan, model = patients(300), tmp_path / "plan.json", tmp_path / "m"
    for row in [row for row in rows if row[4] == "Oslo" and row[5] == "ill"][2:]:
        row[4] = "Rome"
    for row in [row for row in rows if row[4] == "Oslo"][8:]:
        row[4] = "Rome"
    cli.json(
        "plan",
        table,
        "--label=outcome",
        "--drop=level.x",
        "--param=hardThreshold=0",
        "--output",
        plan,
    )
    command, sent = summarize(cli, plan, tmp_path, "a", [HEADER, *rows])
    cli.json(*command, "--min-rows=1")
    result = cli.json("combine", sent, "--plan", plan, "--model", model)
    for step in range(3):
        command[3] = plan = result.get("next") or plan
        cli.json(*command, "--model", model, "--overwrite", "--min-rows=10")
        result = cli.json(
            "combine", sent, "--plan", plan, "--model", model, "--next", tmp_path / f"{step}.json"
        )
    unknown = [row["feature"] for row in result["oddsRatios"] if row["oddsRatio"] is None]
    (note,) = [note for note in map(str, result["notes"]) if "are unknown" in note]
    assert "city=Oslo" in unknown and all(name in note for name in unknown)
    assert "withheld" in note and "--min-rows" in note


def test_a_renamed_column_is_named(cli, plan, tmp_path):
    header = ["patient", "age_years", "income (net)", "level.x", "citty", "outcome"]
    error = cli.error(*summarize(cli, plan, tmp_path, "east", [header, *patients(20)])[0])
    assert "'age_years' for 'age', 'citty' for 'city'" in error and "empty column" not in error


def test_a_rare_class_is_led_by_a_measure_that_moves(cli, tmp_path):
    rows = [row for at, row in enumerate(patients(800)) if row[5] == "well" or at < 60]
    train = ["train", write_csv(tmp_path / "x.csv", [HEADER, *rows]), "--label=outcome"]
    for flags in ([], ["--holdout=0.3"], ["--partitions=2"]):
        out = cli.run(*train, *flags, "--model", tmp_path / "m", "--overwrite")[1]
        assert out.index("area under ROC") < out.index(" error:")


def test_no_file_is_written_into_the_folder_of_the_model(cli, table, tmp_path):
    plan, model = tmp_path / "p.json", tmp_path / "m"
    cli.json("plan", table, "--label=outcome", "--refine", "--output", plan)
    command, sent = summarize(cli, plan, tmp_path, "a", [HEADER, *patients()])
    cli.json(*command)
    combine = "combine", sent, "--plan", plan, "--model", model, "--next"
    assert "may hold only a model" in cli.error(*combine, model / "x.json")
    assert not model.exists() and cli.json(*combine, tmp_path / "m.json")["round"] == 2
