"""Texts, and categories of very many levels."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer

from pyspark_dslda import LocalModel, TableLDA
from pyspark_dslda._cells.words import words_in
from pyspark_dslda._io.table import in_memory
from pyspark_dslda._preprocessing.learning import learn
from pyspark_dslda._preprocessing.request import Request
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda.core._scans.runner import Census
from pyspark_dslda.sklearn import SparseLDA
from tests.cli.conftest import Cli
from tests.marks import thorough
from tests.serving.conftest import answers, assert_same_answers
from tests.serving.databases import on_duckdb, on_spark, on_sqlite, postgres
from tests.spark.frames import column

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ODDS = {"great": 2.0, "awful": -2.5, "übel": -2.0, "хорошо": 2.0, "10": 1.5}
WORDS = [*ODDS, *(f"w{at}" for at in range(40))]
ODD_TEXTS = [None, "", "GREAT!", "“Übel”—ХОРОШО", "greatest 110", "'; --awful_%\n10/10", "NA"]


def reviews(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    has = rng.random((rows, len(WORDS))) < 0.2
    texts = [", ".join(np.compress(row, WORDS)).capitalize() + "." for row in has]
    table = pd.DataFrame({"x": rng.normal(size=rows), "review": texts})
    table["shop"] = rng.choice(["a", "b"], rows)
    odds = has[:, : len(ODDS)] @ [*ODDS.values()] + table.x + (table.shop == "a")
    table.loc[:1, "review"] += " Zebedee"
    table.loc[::30, "x"] = np.nan
    return table, 1 * (odds + rng.logistic(size=rows) > 0), odds


@pytest.fixture(scope="module")
def lda():
    return SparseLDA(textCols=["review"]).fit(*reviews()[:2])


def odd_rows():
    return reviews(seed=1)[0][:20].assign(
        review=lambda t: [*ODD_TEXTS, *t.review[len(ODD_TEXTS) :]]
    )


@pytest.mark.parametrize("database", [on_sqlite, on_duckdb])
@pytest.mark.parametrize(
    "forms", [("καλος", "ΚΑΛΟΣ"), ("café", "CAFE\u0301"), ("cafe\u0301", "CAFÉ")]
)
def test_a_word_is_one_in_either_case_and_form_of_accents(database, forms):
    table, y, _ = reviews()
    table["review"] = table.review.str.replace("great", forms[0], case=False)
    local = SparseLDA(textCols=["review"]).fit(table, y).model_.toLocal()
    rows = pd.DataFrame({"x": 0.0, "shop": "b", "review": [*forms, "cafe"]})
    small, capital, empty = local.predict_proba(rows)[:, 1]
    assert small == capital > empty + 0.2
    assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


@given(st.lists(st.text("aAbB1 _'.\n\0éÉЖж—“中😀", max_size=12), min_size=1, max_size=6))
def test_words_are_runs_of_letters_and_digits(texts):
    matrix, words = words_in(pa.array(texts))
    found = [{*np.compress(row, words.to_pylist())} for row in matrix.toarray()]
    assert found == [{*re.findall(r"[^\W_]+", text.lower())} for text in texts]
    assert matrix.data.tolist() == [1] * matrix.nnz


def test_the_words_that_matter_are_terms_by_name(lda):
    table, _, odds = reviews(seed=1)
    assert np.abs(lda.predict_proba(table)[:, 1] - expit(odds)).mean() < 0.05
    used = {*np.compress(lda.coef_[0], lda.model_.featureNames)}
    assert {f"review={word}" for word in ODDS} <= used and len(used) < 15
    local = lda.model_.toLocal()
    parts = local.contributions(table)
    assert [*parts] == ["x", "review", "shop", "(constant)"]
    np.testing.assert_allclose(parts.sum(axis=1), lda.decision_function(table), atol=1e-9)
    drift = local.driftTable(table.assign(review=table.review + " w1 w2 w3 w4 w5 w6 w7"))
    assert drift.psi[1] > 0.25 > drift.psi[0]


@pytest.mark.parametrize(
    "params",
    [{"featureTransform": "none"}, {"numPartitions": 2}, thorough({"featureTransform": "normal"})],
    ids=str,
)
def test_it_is_the_fit_on_count_vectorizers_features(params):
    table, y, _ = reviews()
    x = CountVectorizer(binary=True, min_df=20, dtype=float).fit_transform(table.review)
    found = SparseLDA(textCols=["review"], **params).fit(table[["review"]], y)
    expected = SparseLDA(**params).fit(x, y).predict_proba(x)
    np.testing.assert_allclose(found.predict_proba(table[["review"]]), expected, atol=1e-8)
    np.testing.assert_allclose(found.model_.toLocal().predict_proba(x), expected, atol=1e-8)


@pytest.mark.parametrize("database", [on_sqlite, on_duckdb])
def test_sql_agrees_on_words(lda, database):
    table, y, _ = reviews()
    table["title"] = table.review[::-1].to_numpy()
    of_three = SparseLDA(textCols=["review", "title"]).fit(table, y + y[::-1].to_numpy())
    for model, rows in ((lda, odd_rows()), (of_three, odd_rows().assign(title="Great, übel"))):
        local = model.model_.toLocal()
        assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


@pytest.mark.slow
def test_postgres_agrees_on_words(lda):
    with postgres() as on_postgres:
        local, rows = lda.model_.toLocal(), odd_rows()
        assert_same_answers(on_postgres(local, pa.table(rows)), answers(local, rows))


def test_words_on_spark(spark, lda):
    table, y, _ = reviews()
    model = TableLDA(textCols=["review"]).fit(spark.createDataFrame(table.assign(label=y)))
    local, rows = model.toLocal(), odd_rows()
    frame = spark.createDataFrame([tuple(r.values()) for r in pa.table(rows).to_pylist()], [*rows])
    found = column(model.transform(frame), "probability")
    np.testing.assert_allclose(found, lda.predict_proba(rows), atol=1e-7)
    assert_same_answers(on_spark(spark, local, pa.table(rows)), answers(local, rows))


def test_the_commands_take_texts_and_save_no_rare_word(lda, route, capsys, tmp_path):
    table, y, _ = reviews()
    table.assign(y=y).to_csv(path := tmp_path / "t.csv", index=False)
    cli, model = Cli(capsys, route), f"--model={tmp_path / 'm'}"
    assert (
        "review=awful"
        in cli.json("train", path, "--label=y", "--text=review", model)["coefficients"]
    )
    assert "zebedee" not in (tmp_path / "m" / "metadata" / "part-00000").read_text().lower()
    cli.json("predict", path, model, f"--output={tmp_path / 'p.csv'}", "--explain=1")
    written, expected = pd.read_csv(tmp_path / "p.csv"), lda.predict_proba(table)
    np.testing.assert_allclose(written.iloc[:, -3], expected[:, 1], atol=1e-8)
    np.testing.assert_allclose(
        LocalModel.load(tmp_path / "m").predict_proba(table), expected, atol=1e-8
    )
    assert written.reason_1.mode()[0] == "review"
    assert cli.json("monitor", path, model)["error"] == pytest.approx(1 - lda.score(table, y))
    assert "--text review" in str(
        cli.json("train", path, "--label=y", model, "--overwrite")["notes"]
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"forcedFeatures": ["review"]}, "in both textCols and forcedFeatures"),
        ({"increasingFeatures": ["review"]}, "words have no order"),
        ({"featureGroups": [["review", "x"]]}, "too many levels or words"),
        ({"featureTransform": "steps"}, "no bins for words"),
        ({"textCols": ["reviews"]}, "did you mean 'review'"),
    ],
)
def test_what_texts_cannot_do_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        SparseLDA(**{"textCols": ["review"]} | params).fit(*reviews(200)[:2])


def shops(rows, levels):
    """Half of the rows are of 1,500 common shops, two of which matter."""
    rng = np.random.default_rng(0)
    shop = np.where(
        rng.random(rows) < 0.5, rng.integers(0, 1500, rows), rng.integers(0, levels, rows)
    )
    shop[:600], x = np.arange(600) % 2, rng.normal(size=rows)
    odds = x + 3 * (shop == 0) - 3 * (shop == 1)
    table = pd.DataFrame({"x": x, "shop": [f"S{each}" for each in shop]})
    return table, 1 * (odds + rng.logistic(size=rows) > 0), odds


def test_a_category_of_very_many_levels():
    table, y, odds = shops(70_000, 15_000)
    lda = SparseLDA().fit(table, y)
    used = {*np.compress(lda.coef_[0], lda.model_.featureNames)}
    assert {"shop=S0", "shop=S1"} <= used and len(used) < 10
    assert np.abs(lda.predict_proba(table)[:, 1] - expit(odds)).mean() < 0.03
    assert (table.shop.value_counts()[[n[5:] for n in lda.model_.featureNames[1:]]] >= 20).all()
    local, some = lda.model_.toLocal(), table[590:620].copy()
    some.iloc[:2, 1] = None, "new"
    assert_same_answers(on_sqlite(local, pa.table(some)), answers(local, some))
    assert len(local.to_sql("shops")) < 4000


def test_the_rows_of_rare_levels_stay_sparse():
    table, y, _ = shops(70_000, 15_000)
    arrays = [pa.array(each) for each in (table.x, table.shop.to_numpy(object), y)]
    data = learn(Source(in_memory(["x", "shop", "y"], arrays, "table")), Request("y"), 20)
    for batch in data.reader.read(data.table.rows._batches(), Census()):
        assert sparse.issparse(batch.rows.x) and batch.rows.x.nnz <= 2 * len(batch.rows)


def test_many_levels_do_not_screen_a_curve_out():
    table, _, _ = shops(70_000, 15_000)
    table = table.assign(x=np.r_[table.x[:35_000], -table.x[:35_000]])
    y = np.tile(table.x[:35_000] ** 2 + np.random.default_rng(1).logistic(size=35_000) > 1, 2)
    assert SparseLDA().fit(table, y).model_.selectedColumns == ["x"]
