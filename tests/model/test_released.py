"""Every model of an earlier release gives the answers and the summary that it gave.

saved_models/recorded has what release ab58790 showed of each. It stretched the intervals of older
formats, so their `lower` and `upper` are worked out here as their own releases did.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pyspark_dslda import LocalModel

SAVED = Path(__file__).parents[1] / "saved_models"
NAMES = sorted(path.stem for path in (SAVED / "recorded").iterdir())

pytestmark = pytest.mark.filterwarnings("ignore:Column .* did not occur")


def recorded(name):
    return json.loads((SAVED / "recorded" / f"{name}.json").read_text())


def assert_same_table(found, expected):
    expected = pd.DataFrame(expected["data"], columns=expected["columns"])
    as_recorded = json.loads(found.to_json(orient="split", index=False, double_precision=12))
    found = pd.DataFrame(as_recorded["data"], columns=as_recorded["columns"])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-11)


@pytest.fixture(params=["as released", "saved again"])
def load(request, tmp_path):
    def load(name):
        if request.param == "as released":
            return LocalModel.load(SAVED / name)
        LocalModel.load(SAVED / name).save(tmp_path / name)
        return LocalModel.load(tmp_path / name)

    return load


@pytest.mark.parametrize("name", NAMES)
def test_the_answers(load, name):
    model, expected = load(name), recorded(name)
    rows = expected["rows"]
    rows = pd.DataFrame(rows) if isinstance(rows, dict) else np.array(rows)
    np.testing.assert_allclose(model.predict_proba(rows), expected["probability"], atol=1e-12)
    assert model.predict(rows).tolist() == expected["prediction"]
    if "contributions" in expected:
        assert_same_table(model.contributions(rows), expected["contributions"])


@pytest.mark.parametrize("name", NAMES)
def test_the_summary(load, name):
    model, expected = load(name)._described(), recorded(name)
    summary = model.summary
    assert {fact: getattr(summary, fact) for fact in expected["facts"]} == expected["facts"]
    for table, rows in expected["tables"].items():
        if name == "table4_shards" and "ward=#1" in model.features.names:  # as it was saved again
            for number, level in enumerate(("east", "north", "west"), 1):
                rows = json.loads(json.dumps(rows).replace(f"ward={level}", f"ward=#{number}"))
        found = model.curve_table() if table == "curveTable" else getattr(summary, table)()
        unrecorded = {"lower", "upper"}.intersection(found).difference(rows["columns"])
        assert_same_table(found.drop(columns=[*unrecorded]), rows)
    if "lower" not in expected["tables"]["coefficientTable"]["columns"]:
        found = summary.coefficientTable(level=0.5)
        reach = norm.ppf(0.75) * found["stdError"]
        np.testing.assert_allclose(found["lower"], found["debiased"] - reach)
        np.testing.assert_allclose(found["upper"], found["debiased"] + reach)
