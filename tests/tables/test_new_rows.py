"""A saved model on files that are written otherwise than its training file was."""

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda.cli import main
from tests.cli.conftest import Cli

N = 1200


def loans():
    rng = np.random.default_rng(0)
    issued = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(0, 1000, N), "D")
    age, rate = rng.integers(40, 3000, N), rng.integers(500, 2000, N) / 10_000
    table = pd.DataFrame(
        {"issued": issued, "opened": issued - pd.to_timedelta(age, "D"), "rate": rate}
    )
    table = table.assign(term=rng.choice([36, 60], N), pay=rng.integers(1000, 9000, N), idle=1)
    odds = (
        (age - 1500) / 800 + 30 * (rate - 0.12) + (table.term - 48) / 12 + (table.pay - 5e3) / 2e3
    )
    return table.assign(use=100 * rng.random(N).round(2), y=odds + rng.logistic(size=N) > 0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("new")
    loans().to_csv(path := folder / "t.csv", index=False)
    flags = ["train", str(path), "--label=y", "--time=issued", "--force=use"]
    assert main([*flags, f"--model={folder / 'aged'}"]) == 0
    assert main([*flags, f"--model={folder / 'plain'}", "--drop=opened"]) == 0

    def run(how, table, model="aged", **options):
        table.to_csv(path, index=False, **options)
        return how("evaluate", path, f"--model={folder / model}")

    return run


def test_only_the_columns_in_use_are_needed(run, capsys):
    cli, table = Cli(capsys), loans()
    clean = run(cli.json, table, "plain")["logLoss"]
    assert run(cli.json, table.drop(columns=["issued", "idle"]), "plain")["logLoss"] == clean
    assert run(cli.json, table.assign(issued="soon", idle="n.a."), "plain")["logLoss"] == clean
    said = run(cli.error, table.drop(columns="issued"))
    assert "no column 'issued'" in said and "--transpose" not in said


@pytest.mark.parametrize(
    ("dates", "mark", "between"), [("%-m/%-d/%Y", ".", ","), ("%d.%m.%Y", ",", ";")]
)
def test_a_spreadsheets_formats_give_the_clean_result(run, capsys, dates, mark, between):
    cli, table = Cli(capsys), loans()
    formats = {
        "rate": lambda x: f"{x:.2%}",
        "use": lambda x: f"{x:.0f} %",
        "pay": lambda x: f"${x:,}",
    }
    marks = str.maketrans(".,", ".," if mark == "." else ",.")
    written = {name: table[name].map(how).str.translate(marks) for name, how in formats.items()}
    found = run(cli.json, table.assign(**written), sep=between, date_format=dates)
    assert found["logLoss"] == pytest.approx(run(cli.json, table)["logLoss"], abs=1e-12)


def test_what_is_in_doubt_says_how_training_had_it(run, capsys):
    cli, table = Cli(capsys), loans()
    assert "dates such as 2024-01-31" in run(cli.error, table.assign(opened="02/03/2004"))
    said = run(cli.error, table.assign(term=table.term.map("{} months".format)))
    assert "--replace='36 months=36'" in said and "--missing" not in said
    assert "--missing" not in run(cli.error, table.assign(term="long"))
    assert "should hold numbers" in run(cli.error, table.assign(rate="130%"))
