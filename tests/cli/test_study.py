"""The flags that a study's evidence needs."""

import numpy as np
import pandas as pd
import pytest

from tests.core.test_evidence import visits


@pytest.fixture
def noise(tmp_path):
    x, y, patient = visits(0)
    table = pd.DataFrame(x.round(2)).add_prefix("g").assign(patient_id=patient, y=y)
    table.to_csv(tmp_path / "visits.csv", index=False)
    return ["train", tmp_path / "visits.csv", "--label=y", "--model", tmp_path / "m", "--overwrite"]


def test_a_repeated_id_holds_out_whole_patients_with_or_without_its_flag(cli, noise):
    found = cli.json(*noise, "--holdout=0.4")
    by_patient = cli.json(*noise, "--holdout=0.4", "--group=patient_id")
    assert found["error"] == by_patient["error"] and "patient_id" in str(found["notes"])
    assert by_patient["error"] > 0.3 and by_patient["errorRows"] % 5 == 0
    assert "patient_id" not in str(by_patient["notes"]) and by_patient["features"] == 80


def test_each_site_is_left_out_and_the_list_says_how_steady_it_is(cli, table, tmp_path):
    flags = ["--label=outcome", "--site=city", "--group=city", "--logistic", "--drop=patient"]
    status, out, _ = cli.run("train", table, *flags, "--model", tmp_path / "m")
    lines = [line.split() for line in out.split("never saw it")[1].splitlines()[2:5]]
    assert status == 0 and [line[0] for line in lines] == ["Köln", "Oslo", "Rome"]
    assert max(float(line[1]) for line in lines) < 0.3
    assert next(line for line in out.splitlines() if "level.x" in line).endswith("100%")


def test_a_threshold_moves_the_predictions(cli, table, model, tmp_path):
    flags, output = [table, "--model", model, "--threshold=0.97"], tmp_path / "p.csv"
    cli.json("predict", *flags, "--output", output)
    rows, result = pd.read_csv(output), cli.json("evaluate", *flags)
    called = rows["probability_well"] > 0.97
    assert np.array_equal(rows["prediction"] == "well", called)
    assert result["sensitivity"] == pytest.approx(called[rows["outcome"] == "well"].mean())
    assert result["sensitivity"] < 0.9 < result["areaUnderPR"]


def test_a_name_with_a_colon_is_refused_before_the_fit(cli, tmp_path):
    assert "colon" in cli.error("train", "absent.csv", "--label=y", "--model", tmp_path / "10:30")
