"""Every option alone and in pairs: it acts, or it is refused by name."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda.sklearn import SparseLDA
from tests.marks import one_in, thorough
from tests.oracles import gaussian

X, Y = gaussian(1000, 5, rho=0.7)
X[:, 1] = np.exp(X[:, 1])
NEW, TRUTH = gaussian(2000, 5, seed=1, rho=0.7)
NEW[:, 1] = np.exp(NEW[:, 1])
COLUMNS = {
    "sites": np.arange(1000) % 3,
    "groups": np.arange(1000) // 5,
    "weights": 1 + X[:, 0] ** 2,
}
VALUES = {
    "way": ["paper", "one round", "path"],
    "featureTransform": ["sqrt", "normal", "curves", "steps", "auto"],
    "method": ["naive", "centralized"],
    "aggregation": ["median"],
    "refine": [True, False],
    "logisticRefit": [True],
    "numPartitions": [3],
    "seed": [5],
    "numTopFeatures": [2],
    "forcedFeatures": [[4]],
    "increasingFeatures": [[1]],
    "decreasingFeatures": [[2]],
    "featureGroups": [[[0, 4]]],
    "regScale": [0.5],
    "precisionRegScale": [0.7],
    "regParam": [0.05],
    "precisionRegParam": [0.1],
    "hardThreshold": [0.02],
    "fdr": [0.9],
    "standardization": [False],
    "solver": ["highs"],
    "refineSize": [2],
    "refineRidge": [3.0],
    "refinePrune": [False],
    "screenSize": [3],
    "logisticPull": [1.0],
    "priors": [[0.4, 0.6]],
    "tune": [True],
    "numFolds": [3],
    "regScaleGrid": [[0.3, 0.6]],
    "precisionRegScaleGrid": [[0.3, 0.6]],
    "hardThresholdGrid": [[0.01, 0.02]],
    "refineSizeGrid": [[1, 2]],
    "refineRidgeGrid": [[2.0, 3.0]],
    "maxFeatures": [4],
    **{name: [values] for name, values in COLUMNS.items()},
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OF_TUNING = [name for name in VALUES if name.endswith("Grid") or name == "numFolds"]
PAIRS = [*combinations(VALUES, 2)]


def fitted(options):
    """The estimator, or None if it was refused with the name of one of the options."""
    columns = {name: options[name] for name in COLUMNS if name in options}
    params = {name: value for name, value in options.items() if name not in COLUMNS}
    try:
        return SparseLDA(**params).fit(X, Y, **columns)
    except ValueError as refusal:
        names = [name[:-1] + "Col" if name in COLUMNS else name for name in options]
        assert any(name in str(refusal) for name in names), (list(options), refusal)
        return None


def test_the_list_is_whole():
    of_tables = {"timeCol", "textCols"}  # which tests/tables combines with the others
    assert set(VALUES) | of_tables == {*SparseLDA().get_params(), *COLUMNS}


@pytest.mark.parametrize("pair", one_in(7, PAIRS), ids="-".join)
def test_every_pair_gives_a_sound_model_or_a_refusal(pair):
    rng = np.random.default_rng(PAIRS.index(pair))
    options = {name: VALUES[name][rng.integers(len(VALUES[name]))] for name in pair}
    if set(pair) & set(OF_TUNING):
        options["tune"] = True
    quick = {"numFolds": 2} if options.get("tune") else {}
    if lda := fitted({"solver": "highs"} | quick | options):
        assert np.isfinite(lda.predict_proba(NEW)).all()
        assert lda.score(NEW, TRUTH) > 0.62 and "Sparse LDA on" in repr(lda.summary_)
        assert lda.get_support().sum() <= options.get("numTopFeatures", 8) + 1
        assert lda.get_support()[options.get("forcedFeatures", [])].all()


@pytest.mark.parametrize(
    "way", [thorough("auto"), thorough("paper"), thorough("one round"), "path"]
)
def test_an_option_that_is_set_acts_or_is_refused(way):
    def outcome(options):
        base = {"way": way} | ({} if way == "path" else {"numPartitions": 2})
        if not (lda := fitted(base | options)):
            return None
        return lda.coef_.tolist(), lda.intercept_.tolist(), repr(lda.summary_)

    quick = {"tune": True, "numFolds": 2}
    plain, tuned = outcome({}), outcome(quick)
    # These may name what a way does anyway.
    for name in set(VALUES) - {"way", "refine", "solver", "groups", "logisticPull"}:
        tuning = quick if name in OF_TUNING else {}
        assert outcome(tuning | {name: VALUES[name][0]}) != (tuned if tuning else plain), name


@pytest.mark.parametrize(
    "params",
    [
        {"forcedFeatures": pd.Index(["b", "c"])},
        {"logisticRefit": np.True_},
        {"regScale": np.float32(1)},
        {"numTopFeatures": np.int64(2)},
        {"featureTransform": None},
    ],
)
def test_values_of_numpy_and_pandas_are_taken(params):
    table = pd.DataFrame(X[:, :3], columns=["a", "b", "c"])
    assert SparseLDA(**params).fit(table, Y).score(table, Y) > 0.65
