import csv
import json

import numpy as np
import pytest

from pyspark_dslda.cli import main

HEADER = ["patient", "age", "income (net)", "level.x", "city", "outcome"]


def patients(count=120, seed=0):
    """Rows of text in which level.x and city carry the signal."""
    rng = np.random.default_rng(seed)
    rows = []
    for index in range(count):
        sick = index % 2
        city = rng.choice(["Köln", "Oslo", "Rome"], p=[0.8, 0.1, 0.1] if sick else [0.1, 0.5, 0.4])
        numbers = [rng.integers(30, 70), f"{rng.normal(3000, 400):.2f}"]
        level = f"{rng.normal(3 * sick - 1.5):.2f}"
        rows.append([f"{index:04}x", *map(str, numbers), level, str(city), ["well", "ill"][sick]])
    return rows


def write_csv(path, rows, **options):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, **options).writerows(rows)
    return path


def read_csv(path, **options):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **options))


class Cli:
    def __init__(self, capsys, route=()):
        self.capsys, self.route = capsys, route

    def run(self, *args):
        status = main(
            [*map(str, args), *(self.route if args[0] not in ("inspect", "export") else ())]
        )
        return status, *self.capsys.readouterr()

    def json(self, *args):
        status, out, err = self.run(*args, "--json")
        assert (status, err) == (0, "")
        return json.loads(out)

    def error(self, *args):
        status, out, err = self.run(*args)
        assert status != 0 and out == ""
        assert err.startswith("dslda: error: ") and len(err.splitlines()) <= 2
        return err


@pytest.fixture
def cli(route, capsys):
    return Cli(capsys, route)


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    return write_csv(tmp_path_factory.mktemp("input") / "patients.csv", [HEADER, *patients()])


@pytest.fixture(scope="session")
def model(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model [1]"
    flags = ["--label=outcome", "--transform=none", f"--model={path}"]  # It is scored by hand.
    assert main(["train", str(table), *flags]) == 0
    return path
