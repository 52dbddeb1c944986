import numpy as np
import pytest

from tests.core.arrays import model_of
from tests.oracles import gaussian
from tests.spark.frames import error


def awkward(kind, seed=0):
    """Any other seed gives rows to test on."""
    x, y = gaussian(
        5000 if seed else 40 if kind == "wide" else 900, 100 if kind == "wide" else 12, seed
    )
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
        *[(kind, 0.27) for kind in ("constant", "duplicate", "scales", "offset")],
        ("dummies", 0.3),
        ("single", 0.36),
        ("wide", 0.35),
        ("separator", 0),
    ],
)
def test_awkward_columns_fit(kind, limit):
    x, y = awkward(kind)
    plain, _, programs = models = [
        model_of(x, y, numPartitions=1 if kind == "wide" else 3, **params)
        for params in ({}, {"refine": True}, {"regScale": 1.0})
    ]
    assert max(error(model, *awkward(kind, seed=1)) for model in models) <= limit
    if kind in ("constant", "duplicate", "dummies", "separator"):
        assert (programs.summary.numRelaxed > 0) == (kind != "constant")
    if kind == "constant":
        assert not {5, 6} & set(plain.selectedFeatures)
        assert plain.summary.coefficientTable()["pValue"][5] == 1


@pytest.mark.parametrize("kind", ["separator", "duplicate", "constant"])
def test_awkward_columns_tune(kind):
    x, y = awkward(kind)
    model = model_of(x, y, tune=True, numFolds=3)
    assert error(model, *awkward(kind, seed=1)) <= (0 if kind == "separator" else 0.27)


def test_far_apart_scales_fit_without_standardization():
    x, y = awkward("scales")
    model = model_of(x, y, standardization=False, regParam=0, hardThreshold=0)
    assert error(model, x, y) < 0.27


def test_a_rare_class():
    x, y = gaussian(3000, shares=[0.995, 0.005])
    x[:, 0] += 3 * y
    model = model_of(x, y, priors=[0.5, 0.5])
    assert max(error(model, x[y == k], y[y == k]) for k in (0, 1)) < 0.1


def test_unusable_sites_are_named():
    (x, y), sites = gaussian(900), np.repeat(["a", "b", "c"], [150, 300, 450])
    sites = sites.astype(object)
    sites[np.flatnonzero(y == 1)[:40]] = "only ill"
    sites[[np.flatnonzero(y == k)[-1] for k in (0, 1)]] = "tiny"
    with pytest.warns(UserWarning, match=r"only ill \(only one class\), tiny \(fewer than 10"):
        model = model_of(x, y, sites)
    table = model.summary.shardTable()
    assert table.loc[~table["used"], "shard"].tolist() == ["only ill", "tiny"]
    assert table["rows"].sum() == 900
    assert error(model, x, y) < 0.27


def test_four_rows():
    x, y = np.array([[0.0, 1], [0.2, 0], [3, 1], [3.1, 0]]), np.array([0, 0, 1, 1])
    assert error(model_of(x, y), x, y) == 0
