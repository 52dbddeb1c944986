"""Spark, NumPy and SQL give the same answers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyspark.ml import PipelineModel
from pyspark.ml.linalg import Vectors
from pyspark.sql import Row
from scipy import sparse

from pyspark_dslda import DistributedSparseLDAModel, LocalModel
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import one_in
from tests.oracles import gaussian
from tests.serving.conftest import assert_same_answers
from tests.serving.databases import on_duckdb, on_spark, on_sqlite
from tests.spark.frames import frame, sparse_vector

SAVED = Path(__file__).parents[1] / "saved_models"


@settings(max_examples=3)
@example(seed=0, classes=2, transform="normal", padding=1200)
@example(seed=0, classes=4, transform="normal", padding=1200)
@example(seed=0, classes=3, transform="curves", padding=1200)
@example(seed=0, classes=2, transform="curves", padding=0)
@given(
    seed=st.integers(0, 1000),
    classes=st.integers(2, 4),
    transform=st.sampled_from(["none", "sqrt", "normal", "curves"]),
    padding=st.sampled_from([0, 1200]),
)
def test_all_scorers_agree_with_spark(spark, seed, classes, transform, padding):
    x, y = gaussian(300, 10, seed, classes)
    x[:, 0] *= 1 + 2 * y  # It calls for a bend.
    x = np.hstack([np.zeros((300, padding)), x * (x > -0.3)])
    lda = SparseLDA(featureTransform=transform, screenSize=8 if padding else None).fit(x, y)
    model = lda.model_.setContributionCol("parts").setThresholds([*np.linspace(0.3, 0.6, classes)])
    rows, local = np.vstack([x[:12], 1e6 * x[:3], -1e6 * x[:1]]), model.toLocal()
    data = frame(
        spark, rows, y[:16], lambda row: (sparse_vector if row[-1] else Vectors.dense)(row)
    )
    scored = model.transform(data).collect()
    chances, raw, parts = (
        np.array([row[name].toArray() for row in scored])
        for name in ("probability", "rawPrediction", "parts")
    )
    expected = pd.DataFrame(chances).add_prefix("probability_")
    expected["prediction"] = [row.prediction for row in scored]

    table = pd.DataFrame(rows, columns=model.featureNames)[local.columns[::-1]]
    for form in (rows, sparse.csc_matrix(rows), table, table.to_dict("records")):
        np.testing.assert_allclose(local.predict_proba(form), chances, rtol=0, atol=1e-9)
        assert local.predict(form).tolist() == expected["prediction"].tolist()
    for run in (on_sqlite, on_duckdb, partial(on_spark, spark)):
        assert_same_answers(run(local, pa.table(table)), expected)

    ours, base = local.contributions(rows), model.contributionBase.toArray()
    np.testing.assert_allclose(ours[local.columns], parts[:, model.selectedFeatures], atol=1e-9)
    if classes > 2:
        first, second = np.argsort(np.log(model.getThresholds()) - raw, kind="stable").T[:2]
        odds, base = raw[range(16), first] - raw[range(16), second], base[first] - base[second]
    for total in (ours.sum(axis=1), parts.sum(axis=1) + base):
        np.testing.assert_allclose(total, odds if classes > 2 else raw[:, 1], atol=1e-9)
    if classes == 2:  # The parts are measured from the mean training row.
        np.testing.assert_allclose(local.contributions(x)[local.columns].mean(), 0, atol=1e-9)


def named_model():
    x, y = gaussian(300, 3)
    table = pd.DataFrame(x, columns=[*"abc"])
    return SparseLDA(forcedFeatures=[*"abc"]).fit(table, y).model_.toLocal(), table


def test_rows_that_do_not_fit_the_model_are_refused():
    local, table = named_model()
    for rows, message in (
        (table[["b", "c"]], "no column 'a'"),
        (pa.table(table.rename(columns={"a": "z"})), "no column 'a'"),
        (table.assign(b="high"), "'b' holds 'high'"),
        (np.zeros((2, 4)), "has 3 features, but the data has 4"),
    ):
        with pytest.raises(ValueError, match=message):
            local.predict(rows)
    assert local.predict_proba(table[:0]).shape == (0, 2)


def test_rows_go_by_name_if_they_and_the_model_have_names():
    local, table = named_model()
    turned, expected = table[["c", "b", "a"]], local.predict_proba(table.to_numpy())
    for rows in (
        [*turned.itertuples(index=False)],
        [Row(**row) for row in turned.to_dict("records")],
        turned.rename(columns={"a": "A "}),
    ):
        np.testing.assert_allclose(local.predict_proba(rows), expected, atol=1e-12)
    lda = SparseLDA().fit(*(data := gaussian(300, 3)))
    found = lda.model_.toLocal().predict(pa.table(turned.set_axis([*"xyz"], axis=1)))
    assert found.tolist() == lda.predict(data[0][:, ::-1]).tolist()


def test_an_unseen_category_draws_a_warning(fitted):
    row = fitted(",").meant.iloc[0].to_dict()
    with pytest.warns(UserWarning, match="'Paris' did not occur"):
        fitted(",").local.predict(row | {"x1": "Paris"})


def test_a_number_among_text_keeps_its_value_under_a_decimal_comma(fitted):
    local, row = fitted(",").local, fitted(",").meant.iloc[0].to_dict()
    found = local.predict_proba([row | {"a.b": cell} for cell in (42.125, "42,125")])
    np.testing.assert_allclose(found[0], found[1], atol=1e-12)


def test_repeated_entries_of_a_sparse_matrix_add_up_before_the_transform():
    x, y = gaussian(300, 3)
    once = sparse.csr_matrix(x.clip(0))
    halves = np.repeat(once.data / 2, 2), np.repeat(once.indices, 2), once.indptr * 2
    lda = SparseLDA(featureTransform="sqrt").fit(once, y)
    found = lda.predict_proba(sparse.csr_matrix(halves, once.shape))
    np.testing.assert_allclose(found, lda.predict_proba(once), atol=1e-12)


def test_the_labels_keep_their_type_in_a_saved_model(spark, fitted, tmp_path):
    fitted("booleans").lda.model_.save(str(tmp_path / "m"))
    assert repr(LocalModel.load(tmp_path / "m").classes.tolist()) == "[False, True]"


@pytest.mark.parametrize("name", ["format1", "format2", "format2_refined", "format2_tuned"])
def test_released_models_score_locally_and_say_that_they_lack_means(spark, name):
    model, local = DistributedSparseLDAModel.load(str(SAVED / name)), LocalModel.load(SAVED / name)
    x = np.random.default_rng(0).normal(size=(5, model.numFeatures))
    data = frame(spark, x, np.zeros(5))
    expected = [row.probability for row in model.transform(data).collect()]
    np.testing.assert_allclose(local.predict_proba(x), expected, atol=1e-9)
    for explain in (
        partial(local.contributions, x),
        partial(model.setContributionCol("p").transform, data),
    ):
        with pytest.raises(ValueError, match="saved without it"):
            explain()


@pytest.mark.parametrize("name", one_in(3, [f"command_line{number}" for number in range(1, 5)]))
def test_released_command_line_models_score_locally(classic, name):
    pipeline, local = PipelineModel.load(str(SAVED / name)), LocalModel.load(SAVED / name)
    features = local._model.inputs.features
    row = {each.column: each.levels[-1] if each.levels else each.mean + 1 for each in features}
    (expected,) = pipeline.transform(classic.createDataFrame([row])).collect()
    np.testing.assert_allclose(local.predict_proba(row)[0], expected.probability, atol=1e-9)
    assert str(local.predict(row)[0]) == expected.predictedLabel


def test_loading_and_scoring_import_no_pyspark():
    program = (
        "import sys; from pyspark_dslda import LocalModel; "
        f"LocalModel.load({str(SAVED / 'command_line2')!r}).to_sql('t'); "
        "sys.exit('pyspark' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
