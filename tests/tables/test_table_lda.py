"""`TableLDA` and its model. These run on Spark Connect too."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import BinaryClassificationEvaluator, MulticlassClassificationEvaluator
from pyspark.ml.feature import SQLTransformer
from pyspark.ml.tuning import CrossValidator, TrainValidationSplit
from pyspark.sql import functions as F

from pyspark_dslda import LocalModel, TableLDA, TableLDAModel
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.tables.loans import by_hand, loans

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def frame_of(spark, table):
    rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
    return spark.createDataFrame([*rows], [*table.columns])


@pytest.fixture(scope="module")
def frame(spark):
    return frame_of(spark, loans())


@pytest.fixture(scope="module")
def model(frame):
    lda = TableLDA(labelCol="status", positiveLabel="bad", numTopFeatures=3, forcedFeatures=["AGE"])
    return lda.fit(frame)


def test_with_no_transform_it_is_the_fit_on_features_made_by_hand(frame):
    lda = TableLDA(labelCol="status", positiveLabel="bad", numTopFeatures=3, forcedFeatures=["AGE"])
    model = lda.setFeatureTransform("none").fit(frame)
    x, y = by_hand(loans()), loans().status == "bad"
    groups = [[*x.filter(like=name)] for name in ("income", "job", "owns.home")]
    expected = SparseLDA(numTopFeatures=3, forcedFeatures=["Age"], featureGroups=groups).fit(x, y)
    assert model.selectedColumns == ["Age", "income", "job"] and model.featureNames == [*x]
    found = model.summary.coefficientTable().set_index("feature")["coefficient"][x.columns]
    np.testing.assert_allclose(found, expected.coef_[0], rtol=1e-6, atol=1e-9)

    scored = model.transform(frame.drop("status", "owns.home", "client_id")).toPandas()
    assert [*scored][-3:] == ["predictedLabel", "prediction", "probability"]
    chances = np.array([each.toArray() for each in scored.probability])
    np.testing.assert_allclose(chances, expected.predict_proba(x), atol=1e-6)
    assert scored.predictedLabel.tolist() == np.where(expected.predict(x), "bad", "good").tolist()
    assert model.evaluate(frame).error == pytest.approx(1 - expected.score(x, y))
    assert "Left out 'client_id'" in str(model.summary.notes)
    assert "categoricalCols" in str(model.summary.notes) and "--" not in str(model.summary.notes)


def test_the_command_and_pandas_give_the_same_model(model, tmp_path):
    (table := loans()).to_csv(tmp_path / "f.csv", index=False)
    flags = ["--label=status", "--top=3", "--force=age", f"--model={tmp_path / 'm'}"]
    assert main(["train", str(tmp_path / "f.csv"), "--positive=bad", *flags]) == 0
    loaded, expected = TableLDAModel.load(str(tmp_path / "m")), model.toLocal().predict_proba(table)
    np.testing.assert_allclose(loaded.toLocal().predict_proba(table), expected, atol=1e-9)
    assert (loaded.getLabelCol(), loaded.getNumTopFeatures()) == ("status", 3)
    x, y = table.drop(columns="status"), table.status
    lda = SparseLDA(numTopFeatures=3, forcedFeatures=["Age"]).fit(x, y)
    np.testing.assert_allclose(lda.predict_proba(x)[:, ::-1], expected, atol=1e-9)


def test_the_saved_folder_is_that_of_the_command(frame, model, tmp_path, capsys):
    changed, path = (
        model.copy().setThresholds([0.8, 0.2]).setPredictedLabelCol("call"),
        tmp_path / "m",
    )
    model.save(str(path))
    with pytest.raises(FileExistsError):
        changed.save(str(path))
    changed.write().overwrite().save(str(path))
    loaded, table = TableLDAModel.load(str(path)), loans()
    assert loaded.explainParams() == changed.explainParams() and loaded.uid == model.uid
    expected = np.where(model.toLocal().predict_proba(table)[:, 1] > 0.2, "bad", "good").tolist()
    assert [row.call for row in loaded.transform(frame).collect()] == expected
    assert LocalModel.load(path).predict(table).tolist() == expected

    table.to_csv(tmp_path / "f.csv", index=False)
    for command, output in [
        (["predict", str(tmp_path / "f.csv")], "o.csv"),
        (["report"], "r.html"),
        (["export", "--to=sql", "--table=t"], "q.sql"),
    ]:
        assert main([*command, f"--model={path}", f"--output={tmp_path / output}"]) == 0
    assert pd.read_csv(tmp_path / "o.csv").prediction.tolist() == expected
    (path / "thesis.tex").write_text("mine")
    with pytest.raises((ValueError, FileExistsError), match="not part of a saved model"):
        model.write().overwrite().save(str(path))


def test_reasons_go_by_column_and_other_columns_pass_through(frame, model):
    more = {"at": F.lit(datetime.datetime(2020, 1, 2, 3)), "tags": F.array(F.lit("a"))}
    given = frame.limit(20).withColumns(more | {"due": F.lit(Decimal("1.50"))})
    rows = model.copy().setContributionCol("why").transform(given).collect()
    assert [row[: len(given.columns)] for row in rows] == [tuple(row) for row in given.collect()]
    for row in rows:
        assert row.why.keys() == {"Age", "income", "job", "(constant)"}
        odds = np.log(row.probability[1] / row.probability[0])
        assert sum(row.why.values()) == pytest.approx(odds)


def test_a_tuner_with_sparks_default_columns(frame):
    rows = frame.withColumn("label", (F.col("status") == "bad").cast("int")).drop("status")
    area = BinaryClassificationEvaluator()
    tuner = TrainValidationSplit(
        estimator=TableLDA(), estimatorParamMaps=[{}], evaluator=area, collectSubModels=True, seed=0
    ).fit(rows)
    assert tuner.validationMetrics[0] > 0.7
    assert tuner.subModels[0].featureNames == tuner.bestModel.featureNames


def test_in_a_pipeline_and_a_cross_validator(frame, tmp_path):
    lda = TableLDA(labelCol="status", indexedLabelCol="label", dropCols=["client_id"])
    pipeline = Pipeline(stages=[SQLTransformer(statement="SELECT * FROM __THIS__"), lda])
    search = CrossValidator(
        estimator=pipeline,
        estimatorParamMaps=[{lda.numTopFeatures: count} for count in (1, 2)],
        evaluator=MulticlassClassificationEvaluator(metricName="logLoss"),
        numFolds=2,
        seed=0,
    ).fit(frame)
    assert search.bestModel.stages[-1].selectedColumns == ["income", "job"]
    search.bestModel.save(path := str(tmp_path / "m"))
    loaded = PipelineModel.load(path)
    assert isinstance(loaded.stages[-1], TableLDAModel)
    assert loaded.transform(frame).take(9) == search.transform(frame).take(9)
    with pytest.raises(ValueError, match=r"Pipeline of 2 stages.*\nFit TableLDA"):
        LocalModel.load(path)
    lda.save(str(tmp_path / "lda"))
    assert TableLDA.load(str(tmp_path / "lda")).explainParams() == lda.explainParams()


@pytest.mark.parametrize(
    "params",
    [
        {"weightCol": "w", "siteCol": "site", "groupCol": "site", "tune": True},
        pytest.param({"way": "paper", "numPartitions": 2}, marks=pytest.mark.slow),
        pytest.param({"featureTransform": "sqrt", "logisticRefit": True}, marks=pytest.mark.slow),
        pytest.param({"screenSize": 4, "transport": "arrow"}, marks=pytest.mark.slow),
    ],
)
def test_the_fits_options_act_as_on_arrays(spark, params):
    table, at = loans().drop(columns="client_id"), np.arange(600)
    table["status"] = np.where(at % 7 == 0, 5, np.where(table.status == "bad", -1, 10))
    more = (
        {"weights": 1.0 + at % 4, "sites": at % 3, "groups": at % 3} if "siteCol" in params else {}
    )
    own = {name: v for name, v in params.items() if not name.endswith(("Col", "transport"))}
    expected = SparseLDA(**own).fit(table.drop(columns="status"), table.status, **more)
    frame = frame_of(spark, table.assign(w=more["weights"], site=at % 3) if more else table)
    model = TableLDA(labelCol="status", **params).fit(frame)
    rows = model.transform(frame).collect()
    assert [row.predictedLabel for row in rows] == expected.predict(
        table.drop(columns="status")
    ).tolist()
    np.testing.assert_allclose(model._described().coefficients(), expected.coef_, atol=1e-7)


def test_mistakes_are_named_in_params(frame, model):
    words = frame.withColumn(
        "Age", F.when(F.col("Age") > 68, "old").otherwise(F.col("Age").cast("string"))
    )
    for params, data, message in [
        ({"forcedFeatures": ["Agee"]}, frame, r"'Agee' \(forcedFeatures\); did you mean 'Age'"),
        ({"positiveLabel": "ugly"}, frame, "^positiveLabel is 'ugly'"),
        ({}, words, r"'old'\nMend them, or pass dropCols=\['Age'\] \(or categoricalCols\)\.$"),
        ({"way": "paper", "refineSize": 3}, frame, "refineSize"),
    ]:
        with pytest.raises(ValueError, match=message):
            TableLDA(labelCol="status", **params).fit(data)
    with pytest.raises(ValueError, match="no column 'job'"):
        model.transform(frame.drop("job"))
    with pytest.raises(ValueError, match="'prediction' already exists"):
        model.transform(frame.withColumn("Prediction", F.lit(1)))
    with pytest.raises(TypeError, match="SparseLDA"):
        TableLDA().fit(loans())


def test_times_that_are_asked_for_are_categories(spark):
    hour = "timestamp_seconds(3600 * (id % 3)) AS at"
    frame = spark.range(90, numPartitions=1).selectExpr(hour, "int(id % 3 = 0 OR id % 7 = 0) AS y")
    lda = TableLDA(labelCol="y", categoricalCols=["at"], featureTransform="none")
    scored = lda.fit(frame).transform(frame).orderBy("at").select("prediction").collect()
    assert [row.prediction for row in scored] == [1] * 30 + [0] * 60


def test_a_small_table_is_fetched_once_and_gives_the_same_model(spark, frame, monkeypatch):
    hours = F.expr("timestamp_seconds(3600 * int(status = 'bad' AND Age < 40))")
    cached = frame.withColumns({"at": hours, "due": F.lit(Decimal("1.50"))}).coalesce(2).cache()
    lda, zone = TableLDA(labelCol="status", categoricalCols=["at"]), "spark.sql.session.timeZone"
    before = spark.conf.get(zone)
    spark.conf.set(zone, "Asia/Tokyo")
    try:
        expected = lda.fit(cached)._described()
        monkeypatch.setattr("pyspark_dslda.spark._tables.rows._FETCHED_BYTES", 2**26)
        if hasattr(type(cached), "toArrow"):
            monkeypatch.setattr(type(cached), "mapInArrow", None)
        found = lda.fit(cached)._described()
    finally:
        spark.conf.set(zone, before)
        cached.unpersist()
    assert found.features.names == expected.features.names and "at" in found.columns
    np.testing.assert_allclose(found.coefficients(), expected.coefficients(), atol=1e-8)
