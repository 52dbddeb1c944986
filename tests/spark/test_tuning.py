import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from pyspark_dslda import DistributedSparseLDACV
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Census, Partition
from pyspark_dslda.core._scans.sharding import Sharding
from tests.spark.frames import error, fit, frame


def test_the_chosen_params_give_the_model(data, model):
    tuned = DistributedSparseLDACV(siteCol="site").fit(data)
    table = tuned.summary.tuningTable()
    assert len(table) > 15 and tuned.summary.way == "path"
    assert table.loc[table["chosen"], "loss"].item() <= 1.02 * table["loss"].min()
    again = fit(data, siteCol="site", **tuned.summary.chosenParams)
    one, other = (each.coefficients / np.linalg.norm(each.coefficients) for each in (tuned, again))
    np.testing.assert_allclose(one, other, atol=1e-8)
    # The error bars are those of the untuned first round.
    ours, untuned = (m.summary.coefficientTable() for m in (tuned, model))
    np.testing.assert_allclose(ours["debiasedPValue"], untuned["pValue"], rtol=1e-6)


def test_a_score_is_that_of_fits_without_the_fold(spark, data, rows):
    x, y, sites = rows
    params = {
        "siteCol": "site",
        "regScale": 1,
        "precisionRegScale": 1,
        "hardThreshold": 0.2,
        "refine": False,
    }
    tuned = DistributedSparseLDACV(numFolds=2, **params).fit(data)
    batch = Batch(Rows(x, y, np.ones(900)), sites)
    folds, mistakes = (
        Sharding(seed=0, by_site=True, folds=2).assign(batch, Partition(0, [], Census()))[2],
        0,
    )
    for held in (folds == 0, folds == 1):
        trained = fit(frame(spark, x[~held], y[~held], site=sites[~held]), **params)
        mistakes += error(trained, x[held], y[held]) * held.sum()
    assert tuned.summary.tuningTable()["error"].tolist() == pytest.approx([mistakes / 900])


def test_given_grids_are_the_ones_tried(data):
    grids = {"regScaleGrid": [1, 3], "hardThresholdGrid": [0.1, 0.4], "precisionRegParam": 0.1}
    table = DistributedSparseLDACV(refine=False, **grids).fit(data).summary.tuningTable()
    assert table[["regScale", "hardThreshold"]].values.tolist() == [
        [1, 0.1],
        [1, 0.4],
        [3, 0.1],
        [3, 0.4],
    ]


def test_many_classes_tune(three_classes):
    x, y, dataset = three_classes
    model = DistributedSparseLDACV(numPartitions=3, aggregation="median").fit(dataset)
    assert error(model, x, y) < 1 - LinearDiscriminantAnalysis().fit(x, y).score(x, y) + 0.02


def test_too_few_rows_to_hold_out(spark):
    with pytest.raises(ValueError, match="more rows"):
        DistributedSparseLDACV().fit(frame(spark, np.arange(9.0)[:, None], [0] * 8 + [1]))


def test_a_fold_column_is_followed(spark, rows):
    x, y, _ = rows
    folds = np.arange(900) % 2
    params = {"regScale": 1, "precisionRegScale": 1, "hardThreshold": 0.2, "numPartitions": 1}
    data, lda = frame(spark, x, y, f=folds), DistributedSparseLDACV(refine=False, **params)
    fits = [fit(data.where(f"f != {fold}"), **params) for fold in (0, 1)]
    expected = np.mean([error(fits[f], x[folds == f], y[folds == f]) for f in (0, 1)])
    assert lda.setFoldCol("f").setNumFolds(2).fit(data).summary.cvError == pytest.approx(expected)
    with pytest.raises(ValueError, match="no rows in fold 2"):
        lda.setNumFolds(3).fit(data)
    with pytest.raises(ValueError, match="whole numbers from 0 to 2; found 5"):
        lda.fit(data.withColumn("f", data["f"] * 5))


def test_copies_of_a_row_share_a_fold(spark):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(1200, 40)), rng.normal(size=(20, 40)).repeat(60, axis=0)])
    tuned = DistributedSparseLDACV(numPartitions=2).fit(frame(spark, x, np.arange(2400) // 1200))
    assert tuned.summary.cvError > 0.35  # The features are noise. With copies in training, 0.12.


@pytest.mark.parametrize("gap", [None, float("nan")])
def test_a_row_without_a_group_is_refused(spark, rows, gap):
    data = frame(spark, *rows[:2], patient=[1.0, gap, *np.arange(898.0).tolist()])
    with pytest.raises(ValueError, match="group column holds null"):
        fit(data, groupCol="patient")
