import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, plots
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA
from tests.oracles import gaussian, pooled_covariance
from tests.spark.frames import column, frame

NAMES = ["<script>alert(1)</script>", r"$\frac$ & co", "_hidden", *"abcdefghi"]
CLASSES, SITES = ["<b>well</b>", "ill's"], ["<img src=x>", "Zürich", "=1+1"]
X, Y = gaussian(3000)


@pytest.fixture(scope="module")
def fitted(spark):
    attributes = [{"idx": j, "name": name} for j, name in enumerate(NAMES)]
    data = (
        frame(spark, X, Y, site=np.resize(SITES, len(Y)))
        .withMetadata("features", {"ml_attr": {"attrs": {"numeric": attributes}}})
        .withMetadata("label", {"ml_attr": {"type": "nominal", "vals": CLASSES}})
    )
    model = DistributedSparseLDACV(siteCol="site", numFolds=2).fit(data)
    return model, model.evaluate(data)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_bars_are_the_effects_of_one_standard_deviation(fitted):
    model, _ = fitted
    (axes,) = plots.plot_coefficients(model).axes
    effects = model.coefficients.toArray() * np.sqrt(pooled_covariance(X, Y).diagonal())
    drawn = zip(axes.get_yticklabels(), axes.containers[0], strict=True)
    assert {label.get_text(): bar.get_width() for label, bar in drawn} == pytest.approx(
        {NAMES[j]: effects[j] for j in model.selectedFeatures}
    )


def test_the_path_is_drawn_and_the_real_settings_are_named(fitted):
    model, _ = fitted
    drawn = plots.plot_path(model).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn, model.summary.pathTable()[["size", "error"]])
    assert plots.plot_tuning(model).axes[0].get_ylabel() == "Cross-validated error"
    text = Page(render_report(model)).text
    assert "by the path" in text and "aggregation=precision" in text


def test_the_roc_curve_has_scikit_learns_area(fitted):
    model, evaluation = fitted
    x, y = plots.plot_roc(evaluation).axes[0].lines[0].get_xydata().T
    area = np.diff(x) @ (y[1:] + y[:-1]) / 2
    assert area == pytest.approx(roc_auc_score(Y, X @ model.coefficients.toArray()), abs=1e-4)


def test_the_calibration_plot_has_scikit_learns_points(fitted):
    model, evaluation = fitted
    chances = expit(X @ model.coefficients.toArray() + model.intercept)
    observed, predicted = calibration_curve(Y, chances, n_bins=10)
    (dots,) = plots.plot_calibration(evaluation).axes[0].collections
    np.testing.assert_allclose(dots.get_offsets(), np.c_[predicted, observed], atol=0.01)


def test_a_report_on_the_training_rows_says_so(spark, fitted):
    model, on_training = fitted
    assert "include training records" in render_report(model, on_training)
    other = model.evaluate(frame(spark, gaussian(3000, seed=1)[0], Y))
    assert "include training records" not in render_report(model, other)


def test_a_model_that_calls_nobody_is_not_praised(spark):
    x, y = gaussian(3000, shares=[0.99, 0.01])
    model = SparseLDA().fit(x, y).model_.setThresholds([0.01, 0.99])
    evaluation = model.evaluate(frame(spark, x, y))
    text = Page(render_report(model, evaluation)).text
    assert "0.0% of “1” found" in text and "finds only 0%" in text and "was right on" not in text
    recall, precision = plots.plot_precision_recall(evaluation).axes[0].lines[0].get_xydata().T
    assert -np.diff(recall, append=0) @ precision == pytest.approx(evaluation.areaUnderPR)


@pytest.mark.parametrize(("rows", "hold"), [(5000, True), (30, False)])
def test_intervals_are_drawn_only_where_they_hold(rows, hold):
    model = SparseLDA().fit(*gaussian(rows)).model_
    text = Page(render_report(model)).text
    assert (
        model.summary.intervalsHold
        == hold
        == bool(plots.plot_coefficients(model).axes[0].collections)
    )
    assert ("interval" in text) == hold and "Folds that chose it too" in text


def test_a_figure_shows_in_a_notebook(fitted):
    assert plots.plot_sites(fitted[0])._repr_png_().startswith(b"\x89PNG")


def test_the_report_is_self_contained_and_names_stay_text(fitted):
    model, evaluation = fitted
    page = Page(render_report(model, evaluation, title="<i>mine</i>"))
    assert not page.tags & {"script", "i", "link"}
    assert all(name in page.text for name in [*NAMES[:3], *CLASSES, *SITES, "<i>mine</i>"])
    assert f"{evaluation.error:.1%} wrong on 3,000 records" in page.text

    assert len(page.links) == 8
    encoded = [re.fullmatch(r"data:image/svg\+xml;base64,(.+)", link)[1] for link in page.links]
    pictures = [ElementTree.parse(io.BytesIO(base64.b64decode(each))) for each in encoded]
    assert all(name in "".join(pictures[0].getroot().itertext()) for name in NAMES[:3])


def test_names_stay_text_in_a_notebook(fitted):
    page = Page(fitted[0]._repr_html_())
    assert not page.tags & {"script", "img", "b"} and NAMES[0] in page.text


@pytest.mark.filterwarnings("ignore:No features")
def test_reports_of_three_classes_and_of_no_features(spark):
    data, lda = frame(spark, *gaussian(600, classes=3)), DistributedSparseLDA()
    model, empty = lda.fit(data, [{}, {lda.hardThreshold: 99}])
    evaluation = model.evaluate(data)
    chances = softmax(column(model.transform(data), "rawPrediction"), axis=1)
    points = evaluation._calibration
    mean = np.average(points[["predicted", "observed"]], axis=0, weights=points["rows"])
    assert mean == pytest.approx([chances.max(axis=1).mean(), evaluation.accuracy], abs=0.002)
    assert "tells 3 classes apart" in render_report(model, evaluation)
    assert "uses no features" in render_report(empty)
    with pytest.raises(ValueError, match="for two classes"):
        plots.plot_roc(evaluation)
    with pytest.raises(ValueError, match="not tuned"):
        plots.plot_tuning(model)


def test_the_path_of_a_rare_class_is_drawn_by_its_log_loss():
    model = SparseLDA().fit(*gaussian(3000, shares=[0.97, 0.03])).model_
    (axes,) = plots.plot_path(model).axes
    assert axes.get_ylabel() == "Held-out log loss"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), model.summary.pathTable()["logLoss"])
