"""Whole adaptive fits on small, degenerate data: each gives finite scores, or a clear refusal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from tests.core.arrays import fit_params
from tests.marks import cases

KINDS = ["plain", "binary", "constant", "separator", "copies", "rare", "gap in labels", "sparse"]


@pytest.mark.filterwarnings("error")
@settings(max_examples=cases(60))
@given(
    seed=st.integers(0, 10_000),
    n=st.sampled_from([6, 12, 40, 250]),
    d=st.sampled_from([1, 2, 8, 30]),
    classes=st.sampled_from([2, 3, 7]),
    kind=st.sampled_from(KINDS),
    sites=st.sampled_from([0, 1, 3]),
    robust=st.booleans(),
    transform=st.sampled_from(["none", "normal"]),
    screen_size=st.sampled_from([None, 4]),
)
def test_scores_are_finite(seed, n, d, classes, kind, sites, robust, transform, screen_size):
    rng = np.random.default_rng(seed)
    y = rng.permutation(n) % classes
    if kind == "rare":
        y = np.where(np.arange(n) < 2, classes - 1, y % max(classes - 1, 1))
    x = rng.normal(size=(n, d)) + np.outer(y, rng.normal(size=d))
    if kind in ("binary", "sparse"):
        x = 1.0 * (x > 1)
    if kind in ("constant", "separator"):
        x[:, 0] = 3.3 if kind == "constant" else y
    if kind == "copies":
        x, y = x[np.arange(n) % 5], np.arange(n) % 5 % classes
    y = y + (kind == "gap in labels") * (y > 0)
    form = sparse.csr_matrix if kind == "sparse" else np.asarray
    rows = form(x), y, rng.integers(0, sites, n) if sites else None, rng.uniform(0.2, 3, n)
    shared = {"featureTransform": transform, "screenSize": screen_size}
    shared["aggregation"] = "median" if robust else None
    grouped = {"numTopFeatures": 2, "forcedFeatures": [0], "featureGroups": [range(d)[1:4]]}
    unpruned = {"refineSize": 3, "refineRidge": 0, "refinePrune": False}
    ways = [{"refine": True, "logisticRefit": True}, {"way": "one round"}, {"way": "paper"}]
    for params in [*ways, unpruned, grouped]:
        try:
            model = fit_params(*rows, **shared, **params).model
        except ValueError as refusal:
            assert "do not link" in str(refusal)
        else:
            assert np.isfinite(model.coefficients).all() and np.isfinite(model.intercepts).all()
