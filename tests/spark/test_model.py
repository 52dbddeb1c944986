import warnings

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import metrics

from tests.oracles import pooled_covariance
from tests.spark.frames import column, fit, frame


def test_every_output_comes_from_one_score(model, data, rows):
    score, output = rows[0] @ model.coefficients.toArray() + model.intercept, model.transform(data)
    assert output.columns == [*data.columns, "rawPrediction", "probability", "prediction"]
    np.testing.assert_allclose(column(output, "rawPrediction"), np.outer(score, [-1, 1]))
    np.testing.assert_allclose(column(output, "probability"), expit(np.outer(score, [-1, 1])))
    np.testing.assert_array_equal(column(output, "prediction"), score > 0)
    for row in output.take(5):
        assert model.predict(row["features"]) == row["prediction"]
        np.testing.assert_allclose(model.predictRaw(row["features"]), row["rawPrediction"])
        np.testing.assert_allclose(model.predictProbability(row["features"]), row["probability"])


def test_many_classes(three_classes):
    x, y, dataset = three_classes
    model = fit(dataset, discriminantCol="z", thresholds=[0.2, 0.5, 0.3])
    scores = x @ model.coefficientMatrix.toArray().T + model.interceptVector.toArray()
    output, probabilities = model.transform(dataset), softmax(scores, axis=1)
    np.testing.assert_allclose(column(output, "rawPrediction"), scores)
    np.testing.assert_allclose(column(output, "probability"), probabilities)
    predictions = (probabilities / [0.2, 0.5, 0.3]).argmax(axis=1)
    np.testing.assert_array_equal(column(output, "prediction"), predictions)
    np.testing.assert_allclose(pooled_covariance(column(output, "z"), y), np.eye(2), atol=0.12)
    evaluation = model.evaluate(dataset)
    assert evaluation.logLoss == pytest.approx(metrics.log_loss(y, probabilities))
    assert evaluation.confusionMatrix.tolist() == metrics.confusion_matrix(y, predictions).tolist()
    assert evaluation.areaUnderROC is None
    assert len(model.summary.coefficientTable()) == 3 * 12
    with pytest.raises(ValueError, match="coefficientMatrix"):
        _ = model.coefficients


@pytest.mark.parametrize(("thresholds", "cut"), [([0.2, 0.8], 0.8), ([1, 0], 0)])
def test_thresholds(model, data, thresholds, cut):
    output = model.transform(data, {model.thresholds: thresholds})
    expected = column(output, "probability")[:, 1] > cut
    np.testing.assert_array_equal(column(output, "prediction"), expected)


def test_evaluate_agrees_with_scikit_learn(model, data, rows):
    x, y, _ = rows
    p, found = expit(x @ model.coefficients.toArray() + model.intercept), model.evaluate(data)
    assert found.numRows == 900
    assert found.accuracy == pytest.approx(metrics.accuracy_score(y, p > 0.5))
    assert found.logLoss == pytest.approx(metrics.log_loss(y, p))
    assert found.areaUnderROC == pytest.approx(metrics.roc_auc_score(y, p), abs=1e-4)
    assert found.areaUnderPR == pytest.approx(metrics.average_precision_score(y, p), abs=1e-3)
    table = found.thresholdTable()
    assert table["threshold"].is_monotonic_increasing
    for threshold, *rates in table.to_numpy()[::40]:
        called = p > threshold
        assert rates == pytest.approx(
            [called[y == 1].mean(), 1 - called[y == 0].mean(), y[called].mean()]
        )


def test_names_that_contradict_the_training_columns_get_a_warning(data):
    def named(features, classes):
        attributes = [{"idx": j, "name": name} for j, name in enumerate(features)]
        rows = data.withMetadata("features", {"ml_attr": {"attrs": {"numeric": attributes}}})
        return rows.withMetadata("label", {"ml_attr": {"type": "nominal", "vals": classes}})

    model = fit(named("abcdefghijkl", ["ill", "well"]))
    with pytest.warns(UserWarning, match="Feature 0 was 'a' in training, but is 'c'"):
        model.transform(named("cbadefghijkl", ["ill", "well"]))
    with pytest.warns(UserWarning, match="Label 0 was 'ill' in training, but is 'well'"):
        model.evaluate(named("abcdefghijkl", ["well", "ill"]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* in training")
        model.transform(data)
        model.transform(named("abcdefghijkl", ["ill", "well", "__unknown"]))


def test_names_are_only_ever_text(data):
    attributes = [{"idx": 2, "name": "<b>bold</b>"}]
    odd = data.withMetadata("features", {"ml_attr": {"attrs": {"numeric": attributes}}})
    odd = odd.toDF("a.b `c`", "the label'); --", "si.te")
    model = fit(
        odd,
        featuresCol="a.b `c`",
        labelCol="the label'); --",
        siteCol="si.te",
        predictionCol="p.q",
        probabilityCol="",
    )
    assert model.transform(odd).columns == [*odd.columns, "rawPrediction", "p.q"]
    assert model.featureNames[1:3] == ["a.b `c`_1", "<b>bold</b>"]
    assert "<b>bold</b>" in repr(model) and "<b>bold</b>" in repr(model.summary)
    assert "&lt;b&gt;bold" in model._repr_html_() and "<b>" not in model._repr_html_()


def test_a_label_without_rows_is_never_predicted(spark, rows):
    x, y, _ = rows
    dataset = frame(spark, x, y + 1)
    with pytest.warns(UserWarning, match="No row has label 0"):
        model = fit(dataset, discriminantCol="z")
    assert model.evaluate(dataset).error < 0.27
    assert model.transform(dataset).first()["probability"][0] == 0


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"hardThreshold": 50}, "Lower hardThreshold"),
        ({"method": "naive", "regParam": 9}, "regParam"),
    ],
)
def test_a_model_with_no_features_says_why(data, rows, params, reason):
    with pytest.warns(UserWarning, match=f"No features are left.*{reason}"):
        model = fit(data, **params)
    assert model.transform(data).first()["probability"][1] == pytest.approx(rows[1].mean())
    assert "0 of 12 features" in repr(model.summary)
