"""Each option of a raw table beside each other one: a sound model, or a refusal that names one."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import one_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OWN = [
    {"timeCol": "day"},
    {"textCols": ["remark"]},
    {"featureTransform": "steps"},
    {"increasingFeatures": ["debt"]},
]
OTHERS = [
    {"numTopFeatures": 2},
    {"forcedFeatures": ["noise"]},
    {"tune": True},
    {"logisticRefit": True},
    {"way": "paper"},
    {"numPartitions": 2},
    {"screenSize": 8},
    {"priors": [0.5, 0.5]},
    {"featureTransform": "normal"},
    {"weights": 1.0 + np.arange(1500) % 3},
    {"sites": np.arange(1500) % 3},
    {"groups": np.arange(1500) // 3},
]
PAIRS = [a | b for a, b in combinations(OWN + OTHERS, 2) if a.keys() & {k for o in OWN for k in o}]
ROLES = {"weights": "weightCol", "sites": "siteCol", "groups": "groupCol"}


def loans(seed):
    rng = np.random.default_rng(seed)
    debt, is_late = rng.normal(size=1500), rng.random(1500) < 0.3
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 1500), "D")
    words = rng.choice(["car", "house", "boat", "school"], 1500)
    table = pd.DataFrame(
        {
            "debt": np.where(rng.random(1500) < 0.05, np.nan, debt),
            "noise": rng.normal(size=1500),
            "branch": rng.choice(list("abcd"), 1500),
            "remark": np.char.add(np.where(is_late, "late on the ", "for the "), words),
            "day": days,
        }
    )
    return table, (2 * debt + 2 * is_late - 0.6 + rng.logistic(size=1500) > 0).astype(int)


@pytest.mark.parametrize("options", one_in(8, PAIRS), ids=" and ".join)
def test_a_pair(options, tmp_path):
    columns = {name: options[name] for name in ROLES if name in options}
    lda = SparseLDA(**{name: value for name, value in options.items() if name not in ROLES})
    try:
        lda.fit(*loans(0), **columns)
    except ValueError as refusal:
        assert any(ROLES.get(name, name) in str(refusal) for name in options), refusal
        return
    new, truth = loans(1)
    assert lda.score(new, truth) > 0.75
    lda.model_.toLocal().save(str(tmp_path / "model"))
    again = LocalModel.load(str(tmp_path / "model")).predict_proba(new)
    np.testing.assert_allclose(again, lda.predict_proba(new), atol=1e-12)
    if "increasingFeatures" in options:
        along = new.iloc[[0] * 200].assign(debt=np.linspace(-5, 5, 200))
        assert np.diff(lda.decision_function(along)).min() >= -1e-12
