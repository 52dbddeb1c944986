"""The path, against forward selection and cross-validation done plainly on rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, softmax
from sklearn.datasets import load_breast_cancer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from pyspark_dslda.core._path.folds import Pool, candidates_of, dealt_folds
from pyspark_dslda.core._path.forward import ForwardSelection
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._path.shortlist import Shortlist
from tests.core.arrays import described, error, fit_params, log_loss, moments_of, scores
from tests.marks import cases, thorough
from tests.oracles import gaussian, pooled_covariance

few, seeds = settings(max_examples=cases(8)), st.integers(0, 1000)


def ridged(x, y, ridge):
    sigma = pooled_covariance(x, y)
    return sigma + ridge * np.diag(sigma.diagonal())


def pillai(x, y, ridge):
    between = np.cov(x.T, bias=True) - pooled_covariance(x, y)
    return np.trace(np.linalg.solve(ridged(x, y, ridge) + between, between))


def brute_force(x, y, ridge, size, start=(), units=None):
    chosen, units = list(start), units or [[j] for j in range(x.shape[1])]
    for _ in range(size - len(chosen)):
        left = [unit for unit in units if unit[0] not in chosen]
        chosen += max(left, key=lambda unit: pillai(x[:, chosen + unit], y, ridge))
    return chosen


def summary_of(fitted):
    return described(fitted)[0]


def entered(fitted):
    return [int(j[1:]) for row in summary_of(fitted).path["table"] for j in row["added"]]


def selected(fitted):
    return set(fitted.selected.tolist())


@few
@given(
    seed=seeds,
    classes=st.integers(2, 4),
    ridge=st.sampled_from([0.0, 0.1, 3.0]),
    forced=st.sampled_from([[], [11], [10, 0]]),
    shards=st.sampled_from([1, 3]),
)
def test_it_is_forward_selection_and_ridge_lda_on_the_rows(seed, classes, ridge, forced, shards):
    x, y = gaussian(240, 14, seed, classes, rho=0.7)
    x *= np.logspace(-3, 3, 14)
    params = {"numTopFeatures": 7, "refineRidge": ridge, "refinePrune": False}
    fitted = fit_params(x, y, numPartitions=shards, forcedFeatures=forced, **params)
    assert entered(fitted) == brute_force(x, y, ridge, 7, forced)

    at = fitted.model.features
    offsets = np.array([x[y == k].mean(axis=0) - x.mean(axis=0) for k in range(classes)])
    ratios = (
        fitted.model.coefficients / np.linalg.solve(ridged(x[:, at], y, ridge), offsets[:, at].T).T
    )
    np.testing.assert_allclose(ratios, ratios[0, 0], rtol=1e-5)


@few
@given(seed=seeds, classes=st.integers(2, 4))
def test_groups_of_one_length_are_chosen_as_by_brute_force(seed, classes):
    (x, y), groups = gaussian(300, 12, seed, classes), [[j, j + 6] for j in range(6)]
    params = {"numTopFeatures": 4, "refineRidge": 0.1, "refinePrune": False}
    fitted = fit_params(x, y, featureGroups=groups, **params)
    assert entered(fitted) == brute_force(x, y, 0.1, 4, units=groups)


def test_a_long_group_does_not_win_by_its_length():
    x, y = gaussian(300, 100, rho=0)
    x[:, :3] -= 0.4 * y[:, None]
    assert selected(fit_params(x, y, numTopFeatures=1, featureGroups=[range(10, 100)])) < {0, 1, 2}


@few
@given(seed=seeds, classes=st.integers(2, 3))
def test_a_fold_has_the_moments_of_the_other_rows(seed, classes):
    x, y = gaussian(80, 8, seed, classes)
    pool = Pool.of(moments_of(x, y, 4000))
    listed = Shortlist(np.arange(8), np.zeros(0, int), 0.0, 8, PathSettings(), 8, np.arange(8))
    for fold in dealt_folds(pool, listed, seed, 4000):
        rest = ~np.isin(x[:, 0], fold.rows.x[:, 0])
        assert rest.sum() == 80 - len(fold.labels)
        sigma = pooled_covariance(x[rest], y[rest])
        found = fold.train.correlations(np.arange(8)) * np.outer(
            fold.train.scales, fold.train.scales
        )
        np.testing.assert_allclose(found, sigma, atol=1e-10)
        means = [x[rest & (y == k)].mean(axis=0) for k in range(classes)]
        np.testing.assert_allclose(fold.train.marginals.means, means, atol=1e-10)


@pytest.mark.parametrize("sites", [None, np.arange(3000) % 7])
def test_the_table_foretells_the_error_at_each_size(sites):
    x, y = gaussian(3000, 30, rho=0)
    table = summary_of(fit_params(x, y, sites, refine=True)).path["table"]
    expected = ndtr(-np.sqrt([1, 2, 3, 3]) / 2)
    assert [row["error"] for row in table[:4]] == pytest.approx(expected, abs=0.02)
    assert [row["size"] for row in table if row["chosen"]] == [3]


@pytest.mark.parametrize("sites", [None, np.zeros(40_000), np.arange(40_000) % 2])
def test_many_rows_find_faint_features_and_hardly_an_idle_one(sites):
    x, y = gaussian(40_000, 30, rho=0)
    x[:, 3:8] += 0.15 * y[:, None]
    fitted = fit_params(x, y, sites, refine=True)
    assert selected(fitted) >= set(range(8)) and len(selected(fitted)) <= 9
    peer = LinearDiscriminantAnalysis().fit(x[:, fitted.model.features], y).coef_
    np.testing.assert_allclose(
        np.diff(fitted.model.coefficients, axis=0), peer, rtol=0.1, atol=0.02
    )


@pytest.mark.parametrize("sites", [None, np.arange(10_000) % 5])
def test_a_pair_that_only_a_light_ridge_finds_is_found(sites):
    rng, y = np.random.default_rng(1), np.arange(10_000) % 2
    sigma, beta = np.kron(np.eye(20), 0.3 * np.eye(10) + 0.7), np.zeros(200)
    beta[[10, 40, 90, 100, 120, 142, 149, 150, 170, 180]] = 0.66 * np.resize([1, -1], 10)
    x = rng.multivariate_normal(np.zeros(200), sigma, len(y)) + np.outer(y, sigma @ beta)
    assert selected(fit_params(x, y, sites, refine=True)) >= set(np.flatnonzero(beta))


@few
@given(seed=seeds, order=st.permutations(range(12)), classes=st.permutations(range(3)))
def test_units_and_the_order_of_columns_and_classes_change_no_probability(seed, order, classes):
    x, y = gaussian(300, seed=seed, classes=3, rho=0.9)
    moved = ((x + 100) * np.logspace(-6, 6, 12))[:, order]
    found = scores(fit_params(moved, np.array(classes)[y]).model, moved)[:, classes]
    expected = scores(fit_params(x, y).model, x)
    np.testing.assert_allclose(softmax(found, axis=1), softmax(expected, axis=1), atol=1e-4)


def test_a_second_round_gives_the_model_of_one_shard():
    x, y = gaussian(900, 40, classes=3)
    one, several = fit_params(x, y).model, fit_params(x, y, numPartitions=4, refine=True).model
    np.testing.assert_allclose(scores(one, x), scores(several, x), atol=1e-7)


@pytest.mark.parametrize("d", [600, thorough(6000)])
def test_on_few_rows_signal_is_kept_and_noise_is_not_trusted(d):
    (x, new), y = np.random.default_rng(0).normal(size=(2, 60, d)), np.arange(60) % 2
    assert np.mean([log_loss(fit_params(x, y, seed=s).model, new, y) for s in range(3)]) < 0.76
    shift = 1.5 * np.outer(y, np.arange(d) < 20)
    assert error(fit_params(x + shift, y).model, new + shift, y) <= 0.05


@pytest.mark.parametrize("tune", [False, True])
@pytest.mark.parametrize(
    "params", [{}, {"screenSize": 12}, {"hardThreshold": 0.5, "numPartitions": 2}]
)
def test_forced_features_and_groups_hold(tune, params):
    x, y = gaussian(400, 60, rho=0)
    wanted = {"forcedFeatures": ["x_50"], "featureGroups": [[0, 41], [50, 51]], "numTopFeatures": 4}
    assert selected(fit_params(x, y, tune=tune, **wanted, **params)) == {0, 1, 2, 41, 50, 51}


def test_forcing_a_constant_or_a_duplicate_gets_a_note():
    x, y = gaussian(300, 8)
    x[:, 6], x[:, 7] = 2.5, 3 * x[:, 5]
    fitted = fit_params(x, y, forcedFeatures=[5, 6, 7])
    notes = " ".join(described(fitted)[0].notes)
    assert "constant, and get no weight: x6" in notes and "duplicate" in notes and "x7" in notes
    assert {5, 7} <= selected(fitted) and 6 not in selected(fitted)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"forcedFeatures": ["x3"]}, "no feature has that name.*'x_3'"),
        ({"forcedFeatures": [12]}, "use 0 to 11"),
        ({"featureGroups": [[0, 1], ["x_1", 2]]}, "overlap in 'x_1'"),
        ({"forcedFeatures": [0, 1, 2], "numTopFeatures": 2}, "3 features are forced"),
        ({"numTopFeatures": 0}, "1 or more"),
        ({"numTopFeatures": 3, "fdr": 0.1}, "Set only one"),
        ({"numTopFeatures": 3, "refine": False}, "Unset refine"),
    ],
)
def test_a_list_that_cannot_be_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        fit_params(*gaussian(50), **params)


@pytest.mark.thorough
def test_pure_noise_scores_as_chance():
    def cv_error(seed):
        x = np.random.default_rng(seed).normal(size=(200, 300))
        return fit_params(x, np.arange(200) % 2, tune=True).tuning.error

    assert np.mean([*map(cv_error, range(4))]) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_a_long_path_in_blocks_is_still_ridge_lda_on_its_features(ridge):
    x, y = gaussian(900, 150, classes=3)
    pool = Pool.of(moments_of(x, y))
    listed = Shortlist(
        np.arange(150), np.zeros(0, int), 0.0, 150, PathSettings(), 150, np.arange(150)
    )
    model = ForwardSelection(candidates_of([pool], listed, pool.marginals), ridge).model(120, ridge)
    at = model.features
    offsets = np.array([x[y == k].mean(axis=0) - x.mean(axis=0) for k in range(3)])[:, at]
    expected = (1 + ridge) * np.linalg.solve(ridged(x[:, at], y, ridge), offsets.T).T
    assert len(set(at)) == 120
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-7)


@pytest.mark.thorough
def test_faint_features_that_their_neighbours_stand_in_for_stay_on_a_short_list():
    sigma = 0.8 ** np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    gap, y, found = 1.0 * (np.arange(200) < 10), np.arange(10_000) % 2, []
    for seed in range(3):  # The paper's simulation: features 0 to 10 count, and 1 to 8 barely.
        x = np.random.default_rng(seed).multivariate_normal(0 * gap, sigma, len(y))
        x += np.outer(y, gap)
        fitted = fit_params(x, y, np.arange(len(y)) % 5, refine=True)
        found.append(selected(fitted))
        kept, ridge = x[:, fitted.model.features], summary_of(fitted).settings["refineRidge"]
        expected = np.linalg.solve(ridged(kept, y, ridge), kept[1::2].mean(0) - kept[::2].mean(0))
        ratios = np.diff(fitted.model.coefficients, axis=0)[0] / expected
        np.testing.assert_allclose(ratios, ratios[0], rtol=1e-5)
    assert np.mean([len(each ^ set(range(11))) for each in found]) <= 2


@pytest.mark.thorough
def test_a_narrow_table_of_near_copies_mostly_gets_a_short_list():
    x, y = load_breast_cancer(return_X_y=True)
    is_fitted = np.arange(len(y)) % 4 != 2  # the demo's rows
    fits = [fit_params(x[is_fitted], y[is_fitted], seed=seed) for seed in range(5)]
    assert np.median([len(selected(fitted)) for fitted in fits]) < 15
    assert max(error(fitted.model, x[~is_fitted], y[~is_fitted]) for fitted in fits) < 0.06
