import numpy as np
import pandas as pd
import pytest

from pyspark_dslda.cli import main

DOSE, CITY = 'dose "mg"; --', "it's a \\ `città`"
CITIES = ["O'Fallon", "Köln", "東京\\", "${HOME}", "042"]


@pytest.fixture(scope="session")
def awkward(classic, tmp_path_factory):
    """A command-line model with awkward names, new rows, and what `dslda predict` says of them."""
    folder, rng, y = (
        tmp_path_factory.mktemp("awkward"),
        np.random.default_rng(0),
        np.arange(400) % 3,
    )
    table = pd.DataFrame(
        {
            "idle": rng.normal(size=400).round(3),
            "age": rng.integers(20, 60, 400) + 10 * y,
            DOSE: np.exp(rng.normal(size=400) + (y == 1)).round(3),
            CITY: np.array(CITIES)[(y + rng.integers(0, 3, 400)) % 5],
            "stage": y + 1,
        }
    )
    table.loc[::9, DOSE], table.loc[::11, CITY], table.loc[::13, "age"] = None, None, -999
    new = table[:40].drop(columns="stage")
    new.loc[1:4, CITY], new.loc[5, "age"] = ["Paris", " KÖLN ", "42", "NA"], 10**9
    table.to_csv(folder / "train.csv", index=False)
    new.to_csv(folder / "new.csv", index=False)
    model = ["--model", str(folder / "run_10:30" / "model")]
    fit = [
        "--label=stage",
        "--missing=age=-999",
        "--transform=sqrt",
        "--top=3",
        f"--force=age,{CITY}",
    ]
    assert main(["train", str(folder / "train.csv"), *model, *fit]) == 0
    output = ["--output", str(folder / "out.csv"), "--explain", "5"]
    assert main(["predict", str(folder / "new.csv"), *model, *output]) == 0
    return model[1], new, pd.read_csv(folder / "out.csv")


def assert_same_answers(found, expected):
    chances = [name for name in expected if name.startswith("probability_")]
    assert len(chances) > 1 and found["prediction"].tolist() == expected["prediction"].tolist()
    np.testing.assert_allclose(found[chances].astype(float), expected[chances], rtol=0, atol=1e-9)
