"""No way is confidently wrong: each is held against logistic regression on awkward tables."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pyspark_dslda.sklearn import SparseLDA
from tests.marks import thorough

KINDS = ("heavy tails", "tiny sites", "sorted sites", "many classes", "near copies", "nested")
WAYS = {"auto": {}, "paper": {"way": "paper"}, "one round": {"way": "one round"}}
WAYS |= {"path": {"refine": True}}
NEW_ROWS = 4000


def awkward(kind, seed):
    """Training rows, their sites or None, and new rows."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n, d = rng.choice([240, 600, 2000]), rng.choice([5, 12, 30])
    classes = rng.choice([6, 12]) if kind == "many classes" else rng.choice([2, 2, 3])
    y = rng.choice(classes, n + NEW_ROWS, p=rng.dirichlet(np.full(classes, 8)))
    shared = rng.choice([0, 1]) * rng.normal(size=(len(y), 1))
    x = rng.normal(size=(len(y), d)) + shared
    x[:, :4] += rng.normal(size=(classes, 4))[y] * rng.choice([0.4, 1])
    if kind == "heavy tails":
        x = np.exp(rng.choice([1, 2]) * x) if seed % 2 else x + rng.standard_t(2, x.shape) / 2
    if kind == "near copies":
        x = np.c_[
            x, x[:, rng.integers(0, d, d)] + rng.choice([1e-4, 0.03]) * rng.normal(size=x.shape)
        ]
    if kind == "nested":
        fine = rng.integers(0, 20, len(y))
        y = (
            rng.random((len(y), 1))
            > softmax(np.outer(fine - 10, range(classes)) / 5 + x[:, :classes], 1).cumsum(1)
        ).sum(1)
        x = np.c_[x, np.eye(20)[fine], np.eye(4)[fine // 5]]
    sites = rng.integers(0, rng.choice([3, 8]), n) if seed % 3 == 0 else None
    if kind == "tiny sites":
        sites = np.arange(n) // max(rng.choice([8, 12, 30]), n // 40)
    if kind == "sorted sites":
        sites = x[:n, 0].argsort().argsort() * rng.choice([3, 8]) // n
    return x[:n], y[:n], sites, x[n:], y[n:]


def measures(model, x, y):
    chances = model.predict_proba(x)
    return np.mean(chances.argmax(axis=1) != y), -np.log(chances[range(len(y)), y] + 1e-300).mean()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, *map(thorough, (1, 2, 3, 4))])
@pytest.mark.parametrize("kind", KINDS)
def test_every_way_against_logistic_regression(kind, seed):
    x, y, sites, new, truth = awkward(kind, seed)
    peer = make_pipeline(StandardScaler(), LogisticRegression(max_iter=300)).fit(x, y)
    peer_error, peer_loss = measures(peer, new, truth)
    guessing = -np.log(np.bincount(y) / len(y))[truth].mean()
    for way, params in WAYS.items():
        shards = {"numPartitions": 4} if sites is None else {}
        model = SparseLDA(**params, **shards).fit(x, y, sites)
        error, loss = measures(model, new, truth)
        assert loss < min(guessing + 0.05, peer_loss + 0.25), way
        if way == "auto":  # With sites, a list's length is chosen on whole sites, which is rougher.
            assert error < peer_error + (0.03 if sites is None else 0.05)
        if y.max() == 1 and roc_auc_score(truth, model.decision_function(new)) > 0.85:
            assert error < peer_error + 0.05, way
