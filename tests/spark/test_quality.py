"""One seed of each claim in docs/accuracy.md; benchmarks/ has the means over many."""

import numpy as np
import pytest
from pyspark.sql import functions as F
from scipy.special import ndtr

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV
from pyspark_dslda.datasets import load_heart, simulate, simulation_truth
from tests.oracles import gaussian
from tests.spark.frames import arrays, error, fit, frame

TRUTH = simulation_truth()


def risk(model):
    beta = model.coefficients.toArray()
    margins = np.array([model.intercept, -model.intercept - beta @ TRUTH.mean_gap])
    return ndtr(margins / np.sqrt(beta @ TRUTH.sigma @ beta)).mean()


@pytest.fixture(scope="module")
def on_simulation(spark):
    lda = DistributedSparseLDA(numPartitions=20)
    return lda.fit(simulate(spark, 10_000), [{}, {lda.refine: True}])


def test_the_defaults_are_near_bayes(on_simulation):
    plain, refined = on_simulation
    assert risk(plain) < TRUTH.bayes_error + 0.005
    assert risk(refined) < TRUTH.bayes_error + 0.002
    assert np.linalg.norm(refined.coefficients - TRUTH.coefficients) < 0.5


def test_probabilities_are_calibrated(spark, on_simulation):
    for model in on_simulation:
        scored = model.transform(simulate(spark, 10_000, seed=1)).select("probability", "label")
        p, y = np.array([(row.probability[1], row.label) for row in scored.collect()]).T
        for members in np.split(np.argsort(p), 5):
            assert p[members].mean() == pytest.approx(y[members].mean(), abs=0.04)


def test_small_shards_void_the_intervals_and_a_refit_leaves_them_alone(on_simulation):
    plain, refined = (model.summary for model in on_simulation)
    assert not plain.intervalsHold and "too small" in " ".join(plain.notes)
    assert plain.coefficientTable()["pValue"].equals(refined.coefficientTable()["pValue"])


def test_fdr_selects_by_the_p_values(spark):
    from scipy.stats import false_discovery_control

    lda = DistributedSparseLDA(numPartitions=2, fdr=0.1)
    plain, refined = lda.fit(simulate(spark, 20_000, 40), [{}, {lda.refine: True}])
    adjusted = false_discovery_control(plain.summary.coefficientTable()["pValue"])
    assert (
        plain.selectedFeatures
        == refined.selectedFeatures
        == np.flatnonzero(adjusted <= 0.1).tolist()
    )
    assert plain.summary.intervalsHold


@pytest.mark.parametrize("fault", ["flipped", "units", "offset"])
@pytest.mark.filterwarnings("ignore:Some features are uneven")
def test_the_median_resists_four_bad_sites_in_twenty(spark, fault):
    (x, y), test = gaussian(6000, 20, shares=[0.7, 0.3]), gaussian(20_000, 20, 1, shares=[0.7, 0.3])
    sites = np.arange(6000) % 20
    clean = error(fit(frame(spark, x, y, site=sites), siteCol="site"), *test)
    if fault == "flipped":
        y = np.where(sites < 4, 1 - y, y)
    else:
        x[sites < 4] = x[sites < 4] * 1000 if fault == "units" else x[sites < 4] + 32
    lda = DistributedSparseLDA(siteCol="site", aggregation="median")
    with pytest.warns(UserWarning, match="second round: 0, 1, 2, 3. Check"):
        models = lda.fit(frame(spark, x, y, site=sites), [{}, {lda.refine: True}])
    assert max(error(model, *test) for model in models) < clean + 0.01
    distances = models[0].summary.shardTable()["distance"]
    assert distances[:4].min() > 2 * distances[4:].max()


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        (DistributedSparseLDA, 0.24),
        pytest.param(DistributedSparseLDACV, 0.20, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:Some features are uneven", "ignore:The sites differ")
def test_heart_with_hospitals_as_sites(spark, data_dir, kind, limit):
    heart, splits = (
        load_heart(spark, data_dir / "heart").cache(),
        np.load(data_dir / "heart/splits.npz"),
    )
    x, y = arrays(heart)
    errors = [
        error(
            kind(siteCol="site").fit(heart.where(F.expr(f"row IN {tuple(train.tolist())}"))),
            x[test],
            y[test],
        )
        for train, test in zip(splits["train"], splits["test"], strict=True)
    ]
    assert np.mean(errors) <= limit
