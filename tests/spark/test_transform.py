"""Each route of `transform` scores as NumPy does, and leaves the input's plan usable."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import Row
from pyspark.sql import functions as F
from scipy.special import expit, softmax

from pyspark_dslda import DistributedSparseLDAModel
from pyspark_dslda._model.terms import Linear, SignedRoot
from pyspark_dslda._settings.features import Features
from pyspark_dslda.sklearn import SparseLDA
from pyspark_dslda.spark import _scoring
from pyspark_dslda.spark._score_udf import Outputs
from tests.marks import crossed
from tests.oracles import gaussian
from tests.spark.frames import column, frame, sparse_vector
from tests.tables.loans import loans

D = 1000

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def either_vector(row):
    return sparse_vector(row) if row[0] > 0 else Vectors.dense(row)


def with_weights(weights, kind):
    """A model of (1 or 3, D) weights, with no intercepts."""
    fitted = SparseLDA().fit(*gaussian(60, 3, classes=max(2, len(weights))))._fitted
    terms = [kind(input=j, weights=weights[:, [j]]) for j in np.flatnonzero(weights.any(axis=0))]
    model = DistributedSparseLDAModel()
    model._fitted = replace(
        fitted, features=Features("features", D), terms=terms, intercepts=np.zeros(len(weights))
    )
    return model


@pytest.mark.parametrize(
    ("form", "selected", "scores", "kind"),
    crossed(
        [Vectors.dense, sparse_vector, np.ndarray.tolist, either_vector],
        [40, 300, 900],
        [1, 3],
        [Linear, SignedRoot],
    ),
)
def test_long_models_on_every_form_of_row(spark, form, selected, scores, kind):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(8, D)) * (rng.random((8, D)) < 0.2), np.zeros((scores, D))
    x[:, 0], x[5] = [1, 0] * 4, 0
    weights[:, rng.choice(D, selected, False)] = rng.normal(size=(scores, selected))
    expected = (x if kind is Linear else np.sign(x) * np.abs(x) ** 0.5) @ weights.T
    expected = softmax(expected, axis=1) if scores > 1 else expit(expected * [-1, 1])
    output = with_weights(weights, kind).transform(frame(spark, x, np.zeros(8), form))
    np.testing.assert_allclose(column(output, "probability"), expected, atol=1e-12)
    assert output.where("prediction = 1").count() == (expected.argmax(axis=1) == 1).sum()


@pytest.mark.parametrize(
    ("route", "selected", "form"),
    [
        ("_unrolled", 100, list),
        ("_by_loops", 100, Vectors.dense),
        ("_by_mllib", 700, Vectors.dense),
        ("_in_python", 700, list),
        ("by way of pandas", 700, list),
    ],
)
def test_bad_rows_on_each_route(spark, monkeypatch, request, route, selected, form):
    if route == "_by_mllib":
        request.getfixturevalue("classic")
    if route == "by way of pandas":
        monkeypatch.delattr(F, "arrow_udf", raising=False)
    for other in {"_unrolled", "_by_loops", "_by_mllib"} - {route}:
        monkeypatch.delattr(_scoring, other)
    if route in ("_unrolled", "_by_loops", "_by_mllib"):
        monkeypatch.delattr(_scoring, "_in_python")
    model, good = with_weights((np.arange(D) < selected)[None] / selected, Linear), [3.0] * D
    rows = [good, [np.nan, *good[1:]], [*good[1:], np.nan], [np.inf, *good[1:]]]
    rows = [*map(form, rows), None, *[[None, *good[1:]]] * (form is list)]
    dataset = spark.createDataFrame([*enumerate(rows)], ["id", "features"])
    with pytest.raises(Exception, match="null, NaN or infinite"):
        model.transform(dataset).collect()
    kept = model.setHandleInvalid("skip").transform(dataset).collect()
    assert {row.id: round(row.rawPrediction[1], 9) for row in kept} == {0: 3, 2: 3}
    ragged = spark.createDataFrame([(form(good),), (form(good[:5]),)], ["features"])
    with pytest.raises(Exception, match="rows of another length"):
        model.transform(ragged).collect()


def test_curves_in_sql_skip_a_row_with_infinity(spark):
    x, y = gaussian(600, 4)
    x[:, 0] *= 1 + 2 * y
    lda, rows = SparseLDA(featureTransform="curves").fit(x, y), np.vstack([x[:9], 50 * x[:3]])
    bad = np.c_[[np.nan, np.inf], x[:2, 1:]]
    dataset = frame(spark, np.vstack([rows, bad]), np.zeros(14))
    output = lda.model_.setHandleInvalid("skip").transform(dataset)
    np.testing.assert_allclose(column(output, "probability"), lda.predict_proba(rows), atol=1e-12)


@pytest.fixture(scope="module")
def table_model():
    table = loans()
    return SparseLDA(featureTransform="curves").fit(table.drop(columns="status"), table.status)


@pytest.mark.parametrize("has_arrow_udf", [True, False])
def test_references_and_filters_outlive_a_table_model(
    spark, table_model, tmp_path, capsys, monkeypatch, has_arrow_udf
):
    if not has_arrow_udf:
        monkeypatch.delattr(F, "arrow_udf", raising=False)
    (table := loans().drop(columns="status")).to_parquet(tmp_path / "t.parquet")
    dataset = spark.read.parquet(str(tmp_path / "t.parquet"))
    older = table_model.model_.transform(dataset).where(dataset["Age"] > 60)
    older = older.select(dataset["Age"], "rawPrediction")
    expected = table_model.decision_function(table)[table["Age"] > 60]
    np.testing.assert_allclose(column(older, "rawPrediction")[:, 1], expected, atol=1e-9)
    older.explain("formatted")
    assert "GreaterThan(Age" in capsys.readouterr().out


def test_columns_that_differ_only_in_case(spark):
    x, y = gaussian(200, 2)
    table = pd.DataFrame(x, columns=["t", "T"]).assign(ward=["a", "b"] * 100)
    lda = SparseLDA(forcedFeatures=["t", "T"]).fit(table, y)
    scored = lda.model_.transform(spark.createDataFrame(table))
    assert scored.columns[:3] == ["t", "T", "ward"]
    np.testing.assert_allclose(column(scored, "probability"), lda.predict_proba(table), atol=1e-9)


def test_a_table_model_has_the_members_of_a_model_of_vectors(table_model):
    model, rows = table_model.model_, loans().drop(columns="status")[:1]
    (record,) = rows.to_dict("records")
    for row in (record, Row(**record)):
        assert [*model.predictProbability(row)] == pytest.approx(table_model.predict_proba(rows)[0])
    assert model.classNames[int(model.predict(record))] == table_model.predict(rows)[0]
    assert model.coefficients.toArray().tolist() == table_model.coef_[0].tolist()
    assert {*model.curveTable()["column"]} == {
        model.featureNames[j] for j in model.selectedFeatures
    }


def test_workers_get_only_the_terms():
    x, y = gaussian(100, 3000)
    fitted = SparseLDA(numTopFeatures=3).fit(pd.DataFrame(x).add_prefix("gene "), y)._fitted
    assert len(pickle.dumps(Outputs.of(fitted))) < 5000
