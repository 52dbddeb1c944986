"""The model is a sum of terms that know their columns, whatever those are called."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyspark_dslda import LocalModel
from pyspark_dslda._cells.text import key, named_like_id, tidy, unquoted
from pyspark_dslda._summary.odds import odds_cells
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import crossed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRANSFORMS = ["none", "sqrt", "normal", "curves"]
_WORDS = st.text("ab=>< ,.'_5é", min_size=1, max_size=4)
NAMES = st.lists(
    st.one_of(_WORDS, _WORDS.map("a={}".format), _WORDS.map("ward={}".format))
    .map(tidy)
    .filter(lambda name: name and not named_like_id(name)),
    min_size=5,
    max_size=5,
    unique_by=lambda name: key(unquoted(name)),
)


def patients(classes=2, is_raw=True, rows=600):
    rng = np.random.default_rng(0)
    age, ward = rng.normal(65, 12, rows), rng.choice([*"xyz"], rows)
    table = pd.DataFrame({"old": (age >= 65) * 1.0, "oldest": (age >= 80) * 1.0})
    table["dose"], table["noise"] = rng.gamma(4, 1.2, rows), rng.normal(size=rows)
    risk = table.old + table.oldest + 0.3 * (table.dose - 5) ** 2 + 2 * (ward == "x")
    labels = pd.qcut(risk + rng.logistic(size=rows), classes, labels=False)
    table["ward"] = ward if is_raw else (ward == "x") * 1.0
    if is_raw:
        table.loc[:29, "noise"], table.loc[40:45, "ward"] = np.nan, None
    return table, labels


def numbers_of(lda, table):
    local, summary = lda.model_.toLocal(), lda.summary_
    has_curves = summary.featureTransform == "curves"
    tables = [lda.model_.curveTable() if has_curves else summary.oddsRatioTable()]
    tables += [summary.coefficientTable(), summary.validationTable(), local.contributions(table)]
    return [local.predict_proba(table), *(each.select_dtypes("number") for each in tables)]


@settings(max_examples=20)
@given(
    names=NAMES,
    is_raw=st.booleans(),
    classes=st.integers(2, 3),
    params=st.sampled_from(
        [
            {"forcedFeatures": [0, 1]},
            {"numPartitions": 2, "way": "one round"},
            *({"featureTransform": kind} for kind in TRANSFORMS),
        ]
    ),
)
def test_renaming_columns_changes_no_number(names, is_raw, classes, params):
    table, labels = patients(classes, is_raw)
    plain, renamed = (
        numbers_of(SparseLDA(solver="highs", **params).fit(each, labels), each)
        for each in (table, table.set_axis(names, axis=1))
    )
    for one, other in zip(plain, renamed, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(("transform", "classes"), crossed(TRANSFORMS, [2, 3]))
def test_columns_and_their_features_get_the_same_answers(tmp_path, transform, classes):
    table, labels = patients(classes)
    lda = SparseLDA(featureTransform=transform, forcedFeatures=["ward", "noise"]).fit(table, labels)
    lda.model_.toLocal().save(tmp_path / "m")
    local, whole = LocalModel.load(tmp_path / "m"), table.dropna()
    dummies = pd.get_dummies(whole, prefix_sep="=", dtype=float)
    features = dummies.reindex(columns=lda.model_.featureNames, fill_value=0.0).to_numpy()
    np.testing.assert_allclose(local.predict_proba(features), lda.predict_proba(whole), atol=1e-12)
    np.testing.assert_allclose(local.contributions(features), local.contributions(whole), atol=1e-9)
    odd = local.contributions(whole[:2].assign(ward=["unheard of", None]))
    np.testing.assert_allclose(odd["ward"], 0, atol=1e-12)


def test_an_odds_ratio_near_1_keeps_its_digits():
    table, labels = patients(is_raw=False)
    odds = SparseLDA(forcedFeatures=[0]).fit(table[["old"]] * 1e6, labels).summary_.oddsRatioTable()
    ((_, _, ratio, interval, _),) = odds_cells(odds)
    shown = np.array([ratio, *interval.split(" to ")], float)
    np.testing.assert_allclose(shown - 1, odds.loc[0, "oddsRatio":"upper"].astype(float) - 1, 0.05)


@pytest.mark.parametrize("is_raw", [False, True])
def test_an_estimator_pickles_after_its_spark_model_was_made(is_raw):
    table, labels = patients(is_raw=is_raw)
    lda = SparseLDA().fit(table, labels)
    expected = lda.model_.toLocal().predict_proba(table)
    copy = pickle.loads(pickle.dumps(lda))
    np.testing.assert_array_equal(copy.model_.toLocal().predict_proba(table), expected)


def test_a_report_of_curves_with_a_whole_category():
    report = pytest.importorskip("pyspark_dslda.report", exc_type=ImportError)
    lda = SparseLDA(featureTransform="curves", numTopFeatures=2).fit(*patients(rows=3000))
    assert all(lda.summary_.pathTable()["added"])
    assert lda.model_.selectedColumns == ["dose", "ward"]
    assert "The strongest curves" in report.render_report(lda.model_)
