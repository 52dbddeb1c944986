"""Hashed text, which is screened and stays sparse."""

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import HashingTF, Tokenizer
from pyspark.ml.linalg import Vectors

from pyspark_dslda import DistributedSparseLDA
from tests.marks import thorough
from tests.oracles import gaussian
from tests.spark.frames import column, fit, frame, sparse_vector


def documents(spark, count, seed):
    """Each has 30 common words, and three that mostly come from its class's own five."""
    rng, rows = np.random.default_rng(seed), []
    for label in (np.arange(count) % 2).tolist():
        topics = np.where(rng.random(3) < 0.9, label, 1 - label)
        words = [f"w{n}" for n in rng.integers(0, 3000, 30)]
        rows.append((" ".join(words + [f"t{t}x{rng.integers(5)}" for t in topics]), float(label)))
    return spark.createDataFrame(rows, "text string, label double")


def test_a_text_pipeline_fits_saves_and_scores(spark, tmp_path):
    hashing = HashingTF(inputCol="words", outputCol="features")
    stages = [Tokenizer(inputCol="text", outputCol="words"), hashing, DistributedSparseLDA()]
    Pipeline(stages=stages).fit(documents(spark, 1000, 0)).save(str(tmp_path / "m"))
    assert sum(path.stat().st_size for path in tmp_path.rglob("part-*")) < 150_000
    pipeline = PipelineModel.load(str(tmp_path / "m"))
    model, rows = pipeline.stages[-1], pipeline.transform(documents(spark, 400, 1)).collect()
    assert np.mean([row.prediction != row.label for row in rows]) < 0.06
    expected = [row.features.dot(model.coefficients) + model.intercept for row in rows]
    np.testing.assert_allclose([row.rawPrediction[1] for row in rows], expected)

    summary, table = model.summary, model.summary.coefficientTable()
    assert model.numFeatures == len(model.featureNames) == 2**18
    assert summary.screening == {"kept": len(table), "scans": 2, "clean": True}
    assert table.loc[table["coefficient"] != 0, "index"].tolist() == model.selectedFeatures
    assert table["debiasedPValue"].isna().all()


@pytest.mark.parametrize("transform", ["none", thorough("sqrt"), thorough("normal"), "curves"])
def test_wide_vectors_score_alike_in_either_form(spark, transform):
    x, y = gaussian(300, 20, classes=3)
    x = np.hstack([np.zeros((300, 1500)), x * (x > 0)])
    model = fit(frame(spark, x, y), screenSize=12, featureTransform=transform, discriminantCol="z")
    x[:, 0] = np.nan  # Only the selected features count.
    mixed = frame(
        spark, x[:20], y[:20], lambda row: (sparse_vector if row[-1] else Vectors.dense)(row)
    )
    expected = [model.predictRaw(row) for row in x[:20]]
    assert len(model.selectedFeatures) > 3
    np.testing.assert_allclose(column(model.transform(mixed), "rawPrediction"), expected, atol=1e-9)


def test_the_limits_on_width(spark):
    def one_row(d):
        return spark.createDataFrame([(Vectors.sparse(d, [0], [1.0]), 0.0)], ["features", "label"])

    with pytest.raises(ValueError, match="maxFeatures is 4,194,304"):
        fit(one_row(2**22 + 1))
    with pytest.raises(ValueError, match=r"screenSize=0 .* 8.00 GB"):
        fit(one_row(20_000), screenSize=0)
