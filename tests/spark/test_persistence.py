import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml.feature import Binarizer

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, DistributedSparseLDAModel
from tests.spark.frames import column, frame

RELEASED = Path(__file__).parents[1] / "saved_models"
load = DistributedSparseLDAModel.load


@pytest.fixture(scope="module")
def original(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    model.save(str(path))
    return path


@pytest.fixture
def saved(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "a [model]"))


def rewrite(path, change):
    (part,) = (path / "metadata").glob("part-*")
    part.write_text(change(part.read_text()))


def test_a_model_comes_back_whole(model, saved):
    loaded = load(str(saved))
    assert loaded.uid == model.uid
    assert loaded.explainParams() == model.explainParams()
    assert (loaded.coefficients, loaded.intercept) == (model.coefficients, model.intercept)
    assert loaded.summary.coefficientTable().equals(model.summary.coefficientTable())
    assert loaded.summary.shardTable().equals(model.summary.shardTable())


@pytest.mark.parametrize("kind", [DistributedSparseLDA, DistributedSparseLDACV])
def test_an_estimator_comes_back_with_what_was_set_and_no_more(spark, tmp_path, kind):
    estimator = (
        kind(regParam=None, priors=[0.3, 0.7], siteCol="hôpital", featureGroups=[[0, "b"]])
        .setFdr(0.1)
        .setFdr(None)
    )
    estimator.save(str(tmp_path / "estimator"))
    assert kind.load(str(tmp_path / "estimator")).explainParams() == estimator.explainParams()


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASED.glob("*.json")))
def test_released_formats_load(spark, name):
    model, expected = (
        load(str(RELEASED / name)),
        json.loads((RELEASED / f"{name}.json").read_text()),
    )
    output = model.transform(frame(spark, np.array(expected["rows"]), [0] * len(expected["rows"])))
    for output_name in ("probability", "prediction", "z"):
        np.testing.assert_allclose(column(output, output_name), expected[output_name])
    np.testing.assert_allclose(
        model.summary.coefficientTable()["pValue"], np.array(expected["pValue"], float)
    )
    assert model.summary.shardTable()["shard"].tolist() == expected["shards"]
    assert model.summary.cvError == expected["cvError"]
    assert len(model.summary.pathTable()) == expected.get("pathRows", 0)
    assert "Sparse LDA on" in repr(model.summary)


def test_released_estimators_load_and_fit(data):
    plain = DistributedSparseLDA.load(str(RELEASED / "estimators2" / "plain"))
    assert plain.fit(data).summary.pathTable()["size"].max() == plain.getRefineSize() == 6
    tuned = DistributedSparseLDACV.load(str(RELEASED / "estimators2" / "tuned"))
    assert set(tuned.fit(data).summary.tuningTable()["refineRidge"]) == {0.1, 1.0}


@pytest.mark.parametrize(
    ("name", "kind", "way"),
    [
        ("defaults", DistributedSparseLDA, "path"),
        ("paper", DistributedSparseLDA, "paper"),
        ("tuned", DistributedSparseLDACV, "path"),
    ],
)
@pytest.mark.parametrize("folder", ["estimators3", "estimators4"])
def test_saved_estimators_keep_their_meaning(data, folder, name, kind, way):
    assert kind.load(str(RELEASED / folder / name)).fit(data).summary.way == way


def test_overwriting_must_be_asked_for(model, saved):
    changed = model.copy({model.predictionCol: "new"})
    with pytest.raises(FileExistsError, match="overwrite"):
        changed.save(str(saved))
    changed.write().overwrite().save(str(saved))
    assert load(str(saved)).getPredictionCol() == "new"


def test_overwrite_replaces_only_models(model, tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="never replaced"):
        model.write().overwrite().save(str(tmp_path))
    assert (tmp_path / "thesis.txt").read_text() == "mine"
    Binarizer().save(str(tmp_path / "other"))
    with pytest.raises(ValueError, match="Binarizer"):
        load(str(tmp_path / "other"))
    model.write().overwrite().save(str(tmp_path / "other"))
    assert load(str(tmp_path / "other")).uid == model.uid


@pytest.mark.parametrize(
    ("beside", "name", "text"),
    [
        (None, "metadata/part-00000.csv", "a,b"),
        (None, "metadata/part-00000.json", '{"class":"a","sparkVersion":"4"}\n{"class":"b"}'),
        (None, "previous/part-00000.parquet", "PAR1"),
        (None, "metadata", "a file"),
        (None, "old/metadata/part-00000.txt", '{"class":"a","sparkVersion":"4"}'),
        ("ours", "previous/part-00000.csv", "a,b"),
        ("ours", "metadata/notes.txt", "mine"),
        ("ours", "data/part-00000.parquet", "PAR1"),
        ("another stage", "results/part-00000.csv", "a,b"),
    ],
)
def test_overwrite_deletes_no_file_of_the_users(model, original, tmp_path, beside, name, text):
    path = tmp_path / "x"
    if beside == "ours":
        shutil.copytree(original, path)
    elif beside:
        Binarizer().save(str(path))
    (path / name).parent.mkdir(parents=True, exist_ok=True)
    (path / name).write_text(text)
    before = sorted(path.rglob("*"))
    with pytest.raises(FileExistsError, match="never replaced"):
        model.write().overwrite().save(str(path))
    assert sorted(path.rglob("*")) == before


def test_a_save_keeps_files_that_spark_does_not_list(model, tmp_path):
    log = tmp_path / "metadata" / "_delta_log" / "0.json"
    log.parent.mkdir(parents=True)
    log.write_text("mine")
    with suppress(FileExistsError):  # Connect cannot see them, and writes beside them.
        model.write().overwrite().save(str(tmp_path))
    assert log.read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "keep_crc", "message"),
    [
        (lambda text: text[:200], True, "damaged"),
        (lambda text: text[:200], False, "damaged"),
        (lambda text: "", False, "damaged"),
        (
            lambda text: text.replace('"input":0', '"input":9'),
            False,
            "damaged",
        ),
        (lambda text: text.replace('"formatVersion":', '"formatVersion":9'), False, "Upgrade"),
    ],
)
def test_an_unreadable_model_gets_a_clear_error(saved, change, keep_crc, message):
    rewrite(saved, change)
    for crc in [] if keep_crc else saved.rglob("*.crc"):
        crc.unlink()
    with pytest.raises(ValueError, match=message):
        load(str(saved))


def test_a_missing_model(spark, tmp_path):
    with pytest.raises(FileNotFoundError, match="no model"):
        load(str(tmp_path / "absent"))
