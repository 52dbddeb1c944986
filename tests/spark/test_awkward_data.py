import numpy as np
import pytest

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from tests.oracles import gaussian
from tests.spark.frames import error, fit, frame


def awkward(kind):
    x, y = gaussian(40, 100) if kind == "wide" else gaussian(900)
    if kind == "wide":  # Forty rows cannot show a gap of one standard deviation.
        x[:, :3] += y[:, None]
    if kind == "constant":
        x[:, 5], x[:, 6] = 0, 3.3
    if kind == "duplicate":
        x = np.hstack([x, x[:, :4], -x[:, :1]])
    if kind == "dummies":
        x = np.hstack([x[:, 3:], *(np.eye(3)[np.digitize(x[:, j], [0, 1])] for j in range(3))])
    if kind == "separator":
        x[:, 7] = y
    if kind == "scales":
        x *= np.logspace(-6, 6, 12)
    if kind == "offset":
        x += 1e8
    if kind == "single":
        x = x[:, :1]
    return x, y


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        *[(kind, 0.27) for kind in ("constant", "duplicate", "scales", "offset", "wide")],
        ("dummies", 0.3),
        ("single", 0.36),
        ("separator", 0),
    ],
)
def test_awkward_columns_fit(spark, kind, limit):
    x, y = awkward(kind)
    dataset, lda = (
        frame(spark, x, y),
        DistributedSparseLDA(numPartitions=1 if kind == "wide" else 3),
    )
    plain, refined, programs = lda.fit(dataset, [{}, {lda.refine: True}, {lda.regScale: 1.0}])
    assert max(plain.evaluate(dataset).error, error(refined, x, y), error(programs, x, y)) <= limit
    if kind in ("constant", "duplicate", "dummies", "separator"):
        assert programs.summary.numRelaxed > 0
    if kind == "constant":
        assert not {5, 6} & set(plain.selectedFeatures)
        assert plain.summary.coefficientTable()["pValue"][5] == 1


@pytest.mark.parametrize("kind", ["separator", "duplicate", "constant"])
def test_awkward_columns_tune(spark, kind):
    x, y = awkward(kind)
    model = DistributedSparseLDACV(numFolds=3).fit(frame(spark, x, y))
    assert error(model, x, y) <= (0 if kind == "separator" else 0.27)


def test_far_apart_scales_fit_without_standardization(spark):
    x, y = awkward("scales")
    model = fit(frame(spark, x, y), standardization=False, regParam=0, hardThreshold=0)
    assert error(model, x, y) < 0.27


def test_a_rare_class(spark):
    x, y = gaussian(3000, shares=[0.995, 0.005])
    x[:, 0] += 3 * y
    model = fit(frame(spark, x, y), priors=[0.5, 0.5])
    assert max(error(model, x[y == k], y[y == k]) for k in (0, 1)) < 0.1


def test_unusable_sites_are_named(spark, rows):
    x, y, sites = rows
    sites = sites.astype(object)
    sites[np.flatnonzero(y == 1)[:40]] = "only ill"
    sites[[np.flatnonzero(y == k)[-1] for k in (0, 1)]] = "tiny"
    with pytest.warns(UserWarning, match=r"only ill \(only one class\), tiny \(fewer than 10"):
        model = fit(frame(spark, x, y, site=sites), siteCol="site")
    table = model.summary.shardTable()
    assert table.loc[~table["used"], "shard"].tolist() == ["only ill", "tiny"]
    assert table["rows"].sum() == 900
    assert error(model, x, y) < 0.27


def test_four_rows(spark):
    x, y = np.array([[0.0, 1], [0.2, 0], [3, 1], [3.1, 0]]), np.array([0, 0, 1, 1])
    assert error(fit(frame(spark, x, y)), x, y) == 0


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
