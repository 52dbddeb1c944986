"""The sparse basis in which curves and steps are summed."""

import numpy as np
import pytest
from scipy import sparse

from pyspark_dslda.sklearn import SparseLDA


@pytest.mark.parametrize("transform", ["curves", "steps"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_it_gives_the_fit_of_the_plain_basis(transform, form, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 5)) + np.array([0, 1e4, 0, 0, 0])
    x[:, 2], x[:, 3] = x[:, 2] > 1, np.maximum(3 * x[:, 3], 0).round()
    y = np.digitize(
        x[:, 0] ** 2 + x[:, 1] - 1e4 + 2 * x[:, 2] - x[:, 3] + rng.logistic(size=1500), [0, 2]
    )
    found = []
    for least in (1, 1000):
        monkeypatch.setattr("pyspark_dslda.core._moments.intervals._WORTH_IT", least)
        lda = SparseLDA(
            featureTransform=transform, forcedFeatures=[4], refineRidge=0.1, refinePrune=False
        )
        found.append(lda.fit(form(x), y)._fitted)
    np.testing.assert_allclose(found[0].record.scales, found[1].record.scales, rtol=1e-9)
    one, other = (each.weights / np.abs(each.weights).max() for each in found)
    np.testing.assert_allclose(one, other, atol=1e-6)


@pytest.mark.parametrize("transform", ["curves", "steps"])
def test_the_logistic_step_reaches_the_optimum_in_it(transform, monkeypatch):
    monkeypatch.setattr("pyspark_dslda.core._moments.intervals._WORTH_IT", 1)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25_000, 2))
    y = x[:, 0] ** 2 + 2 * x[:, 1] + rng.logistic(size=len(x)) > 1
    lda = SparseLDA(featureTransform=transform, logisticRefit=True, logisticPull=0.0).fit(x, y)
    assert lda._fitted.record.settings["logisticScans"] > 0
    gradient = (lda.predict_proba(x)[:, 1] - y) @ lda._fitted.basis(x) / len(x)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)
