"""One seed of each claim in docs/accuracy.md; benchmarks/ has the means over many."""

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks.worlds import paper
from pyspark_dslda.datasets import simulation_truth
from pyspark_dslda.datasets._heart import heart_table
from tests.core.arrays import model_of
from tests.marks import slow
from tests.oracles import gaussian
from tests.spark.frames import error

TRUTH = simulation_truth()


def risk(model):
    beta = model.coefficients.toArray()
    margins = np.array([model.intercept, -model.intercept - beta @ TRUTH.mean_gap])
    return ndtr(margins / np.sqrt(beta @ TRUTH.sigma @ beta)).mean()


@pytest.fixture(scope="module")
def on_simulation():
    rows = paper().draw(10_000, 0)
    return [model_of(*rows, numPartitions=20, refine=refine) for refine in (None, True)]


def test_the_defaults_are_near_bayes(on_simulation):
    plain, refined = on_simulation
    assert risk(plain) < TRUTH.bayes_error + 0.005
    assert risk(refined) < TRUTH.bayes_error + 0.002
    assert np.linalg.norm(refined.coefficients - TRUTH.coefficients) < 0.5


def test_probabilities_are_calibrated(on_simulation):
    for model in on_simulation:
        x, y = paper().draw(10_000, 1)
        p = model.toLocal().predict_proba(x)[:, 1]
        for members in np.split(np.argsort(p), 5):
            assert p[members].mean() == pytest.approx(y[members].mean(), abs=0.04)


def test_small_shards_void_the_intervals_and_a_refit_leaves_them_alone(on_simulation):
    plain, refined = (model.summary for model in on_simulation)
    assert not plain.intervalsHold and "too small" in " ".join(plain.notes)
    assert plain.coefficientTable()["pValue"].equals(refined.coefficientTable()["debiasedPValue"])


def test_fdr_selects_by_the_p_values():
    from scipy.stats import false_discovery_control

    rows = paper(40).draw(20_000, 0)
    plain, refined = (model_of(*rows, numPartitions=2, fdr=0.1, refine=r) for r in (None, True))
    adjusted = false_discovery_control(plain.summary.coefficientTable()["pValue"])
    assert (
        plain.selectedFeatures
        == refined.selectedFeatures
        == np.flatnonzero(adjusted <= 0.1).tolist()
    )
    assert plain.summary.intervalsHold


@pytest.mark.thorough
@pytest.mark.parametrize("fault", ["flipped", slow("units"), slow("offset")])
@pytest.mark.filterwarnings("ignore:Some features are uneven")
def test_the_median_resists_four_bad_sites_in_twenty(fault):
    (x, y), test = gaussian(6000, 20, shares=[0.7, 0.3]), gaussian(20_000, 20, 1, shares=[0.7, 0.3])
    sites = np.arange(6000) % 20
    clean = error(model_of(x, y, sites), *test)
    if fault == "flipped":
        y = np.where(sites < 4, 1 - y, y)
    else:
        x[sites < 4] = x[sites < 4] * 1000 if fault == "units" else x[sites < 4] + 32
    with pytest.warns(UserWarning, match="second round: 0, 1, 2, 3. Check"):
        models = [model_of(x, y, sites, aggregation="median", refine=r) for r in (None, True)]
    assert max(error(model, *test) for model in models) < clean + 0.01
    distances = models[0].summary.shardTable()["distance"]
    assert distances[:4].min() > 2 * distances[4:].max()


@pytest.mark.thorough
@pytest.mark.parametrize("tune", [False, slow(True)])
@pytest.mark.filterwarnings("ignore:Some features are uneven", "ignore:The sites differ")
def test_heart_with_hospitals_as_sites(data_dir, tune):
    (table, y, sites), halves = (
        heart_table(data_dir / "heart"),
        np.load(data_dir / "heart/splits.npz"),
    )
    x = table.to_numpy(float)
    errors = [
        error(model_of(x[fit], y[fit], sites[fit], tune=tune), x[test], y[test])
        for fit, test in zip(halves["train"], halves["test"], strict=True)
    ]
    assert np.mean(errors) <= 0.2
