"""`SparseLDA` and `LocalModel` on raw pandas tables, with no Java."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn import metrics
from sklearn.model_selection import GridSearchCV

from pyspark_dslda import LocalModel
from pyspark_dslda._io.table import in_memory
from pyspark_dslda._preprocessing.learning import learn
from pyspark_dslda._preprocessing.request import Request
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda.cli import main
from pyspark_dslda.core._scans.runner import Census
from pyspark_dslda.sklearn import SparseLDA
from tests.cli.conftest import HEADER, patients, write_csv
from tests.deployment.processes import ROOT, run
from tests.tables.loans import by_hand, loans

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
SAVED = Path(__file__).parents[1] / "saved_models"


def split(table):
    return table.drop(columns="status"), table.status


@pytest.mark.parametrize(
    "types",
    [{}, {"job": "category", "Age": "Int64", "owns.home": "boolean"}, object, "pyarrow"],
    ids=str,
)
def test_any_dtypes_give_the_fit_on_features_made_by_hand(types):
    x, y = split(loans())
    if types == "pyarrow":
        pytest.importorskip("pandas", "2")
    x = x.convert_dtypes(dtype_backend=types) if types == "pyarrow" else x.astype(types)
    lda, expected = (
        SparseLDA(featureTransform="none").fit(x, y),
        SparseLDA().fit(by_hand(loans()), y),
    )
    np.testing.assert_allclose(
        lda.predict_proba(x), expected.predict_proba(by_hand(loans())), atol=1e-7
    )
    assert lda.get_feature_names_out().tolist() == [*lda.transform(x)] == ["income", "job"]


@pytest.mark.parametrize("labels", [[False, True], ["NA", "na"], ["10", "9"], [2.0, 1.0], [7, -1]])
def test_the_labels_are_scikit_learns(labels):
    x, y = split(loans())
    y = np.array(labels)[(y == "bad").astype(int)]
    lda = SparseLDA().fit(x.set_axis(range(5), axis=1), y)
    local, rows = lda.model_.toLocal(), x.set_axis([f"x{at}" for at in range(5)], axis=1)
    assert repr(local.classes.tolist()) == repr(lda.classes_.tolist()) == repr(sorted(labels))
    assert local.evaluate(rows, y).accuracy == pytest.approx(lda.score(x.to_numpy(), y))
    assert lda.score(x.to_numpy(), y) > 0.7


def test_in_a_grid_search_a_category_counts_as_one():
    search = GridSearchCV(SparseLDA(forcedFeatures=[1]), {"numTopFeatures": [1, 3]}, cv=2)
    assert [*search.fit(*split(loans())).best_estimator_.get_feature_names_out()] == [
        "Age",
        "income",
        "job",
    ]


@pytest.mark.filterwarnings("ignore:Column 'job'")
@pytest.mark.parametrize("transform", ["none", "sqrt", "normal", "curves"])
@pytest.mark.parametrize("gaps", [2, 60])
def test_an_unseen_category_is_the_average_row_and_so_is_a_rare_gap(transform, gaps):
    x, y = split(loans(3000).dropna())
    x, y = (
        x.assign(job=x.job.where(np.arange(len(x)) >= gaps)),
        y.where(np.arange(len(x)) >= gaps, "bad"),
    )
    lda = SparseLDA(forcedFeatures=["job"], featureTransform=transform).fit(x, y)
    parts = lda.model_.toLocal().contributions(x[:2].assign(job=["pirate", None]))["job"].tolist()
    assert parts[0] == pytest.approx(0, abs=1e-9)
    assert parts[1] == pytest.approx(0, abs=1e-9) if gaps == 2 else parts[1] < -2


@pytest.mark.filterwarnings("ignore:Column 'city'")
def test_released_models_keep_their_zeros_through_a_new_save(tmp_path, capsys):
    (old := LocalModel.load(SAVED / "command_line3")).save(tmp_path / "m")
    row = dict(zip(HEADER, patients(1)[0], strict=True)) | {"city": "Paris"}
    x = [float(row[name]) for name in HEADER[1:4]] + [0.0] * 3
    for local in (old, LocalModel.load(tmp_path / "m")):
        np.testing.assert_allclose(local.predict_proba(row), old.predict_proba(x))


def test_saved_models_know_their_training_rows(tmp_path, capsys):
    for rows, is_noted in ((patients(), True), (patients(seed=1), False)):
        path = write_csv(tmp_path / "f.csv", [HEADER, *rows])
        assert main(["evaluate", str(path), f"--model={SAVED / 'command_line4'}"]) == 0
        assert ("holds training rows" in capsys.readouterr().err) == is_noted


@pytest.mark.parametrize("classes", [2, 3])
def test_evaluate_agrees_with_scikit_learn(classes):
    (x, y), (new, truth) = split(loans()), split(loans(seed=1))
    if classes == 3:
        y, truth = (each.where(rows.Age < 60, "old") for rows, each in ((x, y), (new, truth)))
    local = SparseLDA().fit(x, y).model_.toLocal()
    found, chances = local.evaluate(new, truth), local.predict_proba(new)
    assert (
        found.confusionMatrix.tolist()
        == metrics.confusion_matrix(truth, local.predict(new)).tolist()
    )
    assert found.logLoss == pytest.approx(metrics.log_loss(truth, chances))
    if classes == 2:
        assert found.areaUnderROC == pytest.approx(
            metrics.roc_auc_score(truth, chances[:, 1]), abs=1e-3
        )
    assert local.evaluate(new, [None, *truth[1:]]).numSkipped == 1
    for labels, message in ((truth[1:], "599 labels"), (truth.str[0], "does not know the label")):
        with pytest.raises(ValueError, match=message):
            local.evaluate(new, labels)


_WITH_NO_JAVA = """
from pyspark_dslda import LocalModel
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA
from tests.tables.loans import loans
x = loans()
y = x.pop("status")
SparseLDA().fit(x, y).model_.toLocal().save("m")
local = LocalModel.load("m")
print("job=fixed" in render_report(local, local.evaluate(x, y)))
"""


def test_fit_save_and_report_with_no_java(tmp_path):
    alone = {"JAVA_HOME": tmp_path, "PATH": "", "PYTHONPATH": ROOT}
    assert run(sys.executable, "-c", _WITH_NO_JAVA, cwd=tmp_path, **alone).split()[-1] == "True"


@pytest.mark.parametrize("is_raw", [True, False])
def test_the_commands_take_what_python_saved(is_raw, tmp_path):
    x, y = split(loans()) if is_raw else (by_hand(loans()), loans().status)
    local = SparseLDA().fit(x, y).model_.toLocal()
    local.save(model := tmp_path / "m")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        local.save(model)
    local.save(model, overwrite=True)
    x.to_csv(tmp_path / "f.csv", index=False)
    assert (
        main(
            [
                "predict",
                str(tmp_path / "f.csv"),
                f"--model={model}",
                f"--output={tmp_path / 'o.csv'}",
            ]
        )
        == 0
    )
    found = pd.read_csv(tmp_path / "o.csv").probability_good
    np.testing.assert_allclose(found, local.predict_proba(x)[:, 1], atol=1e-9)
    assert main(["report", f"--model={model}", f"--output={tmp_path / 'r.html'}"]) == 0


def test_a_category_of_a_thousand_levels_stays_sparse():
    rng = np.random.default_rng(0)
    codes, x = np.arange(30_000) % 1000, rng.normal(size=30_000)
    y = x + 3 * (codes == 7) + rng.normal(size=30_000) > 0
    table = in_memory(["x", "zip", "y"], [pa.array(x), pa.array(codes), pa.array(y)], "table")
    data = learn(Source(table), Request("y", categorical=["zip"]))
    (batch,) = data.reader.read(table.rows._batches(), Census())
    assert sparse.issparse(batch.rows.x) and batch.rows.x.nnz == 60_000 and batch.rows.d == 1001
