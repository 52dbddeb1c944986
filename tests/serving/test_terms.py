"""Codes, missing values, bands, ordered levels and steps score alike everywhere."""

from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pyspark_dslda import TableLDAModel
from tests.serving.conftest import answers, assert_same_answers
from tests.serving.databases import spark_frame
from tests.tables.test_scorecard import OPTIONS, fit, loans

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.parametrize("transform", ["curves", "steps"]),
]


@cache
def case(transform):
    """A model, and rows with each kind of cell, among them every edge and its neighbours."""
    local = fit(loans(), featureTransform=transform, **OPTIONS)
    kinds = {type(term).__name__ for term in local._model.terms}
    assert {"Code", "Missing", "Levels"} < kinds and "grade" in local.columns
    knots = local._model.curve_table().query("column == 'debt'").knot.to_numpy()
    debts = [*knots, *np.nextafter(knots, 99), -999, np.nan, -998, 0, 1e12]
    rows = loans(len(debts) + 30, seed=1)[local.columns]
    rows.loc[: len(debts) - 1, "debt"] = debts
    rows.loc[:2, "grade"], rows.loc[3:5, "years"] = ["Z", None, "b1"], [None, "4", "<1"]
    rows.loc[6:7, "purpose"] = ["boat", None]
    return local, rows


def test_a_code_and_a_missing_value_add_their_weights_to_that_of_the_mean(transform):
    local, rows = case(transform)
    rows = rows[rows.debt.isna() | (rows.debt == -999) | (rows.debt == 0)]
    parts = local.contributions(rows).debt
    number, *flags = [term for term in local._model.terms if term.input == 0]
    at_mean = number.basis(np.array([[local._model.inputs.features[0].mean]]))[0]
    for debt, part in zip(rows.debt, parts, strict=True):
        own = (0 if debt == 0 else at_mean) - number.means
        is_on = [np.isnan(debt), debt == -999]
        flagged = sum(t.weights[0] @ (on - t.means) for t, on in zip(flags, is_on, strict=True))
        assert part == pytest.approx(number.weights[0] @ own + flagged, abs=1e-12)


@pytest.mark.parametrize("any_types", [False, True])
def test_sql(database, transform, any_types):
    local, rows = case(transform)
    assert_same_answers(database(local, pa.table(rows), any_types=any_types), answers(local, rows))


def test_sql_reads_the_spellings_that_training_had(database, transform):
    table = loans()
    purpose = table.pop("purpose")
    spelt = {
        "spaces": ["a      new\tcar", "two\r\nlines", "Sa\u0303o\xa0Paulo"],
        "padded": ["car\t", "\xa0home", "E\u0301cole\n"],
        "cased": ["A\tA", "other", "A\ta"],
        "rare": ["Köln", "Москва", "Straße"],
    }
    for shift, (name, levels) in enumerate(spelt.items()):
        table[name] = np.take(levels, np.roll(purpose.factorize(sort=True)[0], shift - 2))
    table.loc[:3, "rare"] = ["Zürich", "Baden\tBaden", "大阪", "Val d’Or"]
    local = fit(table, featureTransform=transform, forcedFeatures=[*spelt])
    assert {"cased=A A", "cased=A a"} < {*local._model.inputs.names}
    rows = table[local.columns][:30]
    rows.loc[4:5, "padded"], rows.loc[6, "rare"] = ["Zürich", "école"], "москва"
    assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


def test_spark(spark, transform):
    local, rows = case(transform)
    scored = TableLDAModel._of(local._model).transform(spark_frame(spark, pa.table(rows)))
    found = [row.probability for row in scored.collect()]
    np.testing.assert_allclose(found, local.predict_proba(rows), rtol=0, atol=1e-9)


def test_mlflow(transform, tmp_path):
    local, rows = case(transform)
    pyfunc = pytest.importorskip("mlflow.pyfunc")
    local.to_mlflow(tmp_path / "model")
    found = pyfunc.load_model(str(tmp_path / "model")).predict(rows)
    assert_same_answers(pd.DataFrame(found), answers(local, rows))
