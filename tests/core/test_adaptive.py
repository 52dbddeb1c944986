"""What the data choose: the closed form, the folds inside a shard, and the calibration."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit, ndtr, softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression

from pyspark_dslda.core._adaptive.closed_form import ClosedForm
from pyspark_dslda.core._adaptive.folds import ShardFolds
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from tests.core.arrays import (
    SHIPPED,
    described,
    error,
    estimate_of,
    fit,
    fit_params,
    log_loss,
    moments_of,
    scores,
)
from tests.marks import cases, crossed, slow, thorough
from tests.oracles import gaussian, mean_gap, pooled_covariance

few, seeds = settings(max_examples=cases(6)), st.integers(0, 1000)


def factors(n, d, seed, shares=None):
    """Strongly correlated features, whose classes differ only where Σ is smallest."""
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(d // 2, d))
    gap = 0.1 * np.linalg.svd(loadings)[2][-1]
    y = rng.choice(2, n, p=shares)
    return rng.normal(size=(n, d // 2)) @ loadings + 0.05 * rng.normal(size=(n, d)) + np.outer(
        y, gap
    ), y


@few
@given(seed=seeds, d=st.sampled_from([5, 30, 90]), ridge=st.sampled_from([0.01, 1.0]))
def test_the_closed_form_and_its_folds_are_plain_ridge_lda(seed, d, ridge):
    x, y = gaussian(60, d, seed)
    moments = moments_of(x, y, 4000)
    folds, scales = ShardFolds(moments.marginals, moments.sample), moments.marginals.scales()
    solved = ClosedForm(moments.into_covariance(scales), folds, from_rows=d > 60)._solve(ridge)

    def plain(keep):
        z = x[keep] / scales
        sigma = pooled_covariance(z, y[keep]) * keep.mean()
        return (1 + ridge) * np.linalg.solve(sigma + ridge * np.eye(d), mean_gap(z, y[keep]))

    np.testing.assert_allclose(solved[0, 0], plain(np.ones(60, bool)), atol=1e-7)
    residuals = (x - moments.marginals.means[y]) / scales
    held = np.isin(residuals[:, 0], folds.residuals[folds.spans[0], 0])
    expected = plain(~held)
    assert held.any()
    assert solved[1, 0] / np.linalg.norm(solved[1]) == pytest.approx(
        expected / np.linalg.norm(expected), abs=1e-7
    )


@given(
    seed=seeds,
    cuts=st.lists(st.integers(1, 399), max_size=5, unique=True),
    size=st.sampled_from([30, 1000]),
)
def test_a_sample_depends_on_no_order_and_keeps_a_rare_class(seed, cuts, size):
    x, y = gaussian(200, 3, seed)
    y[:4] = 2
    x, y = np.tile(x, (2, 1)), np.tile(y, 2)
    whole, merged = RowSample(size, 3), RowSample(size, 3)
    whole.add(Rows(x, y, np.ones(400)))
    for at in np.split(np.random.default_rng(seed).permutation(400), sorted(cuts)):
        part = RowSample(size, 3)
        part.add(Rows(sparse.csr_matrix(x[at]), y[at], np.ones(len(at))))
        merged.add(part)
    (one, copies), (other, other_copies) = whole.rows(), merged.rows()
    np.testing.assert_array_equal(one.x, other.x.toarray())
    assert {*copies, *other_copies, *other.weights} == {2}
    assert np.sum(one.labels == 2) == 4 and len(one) <= size
    assert whole.complete == merged.complete == (size > 200)


def test_the_correction_is_scikit_learns_logistic_regression():
    rng = np.random.default_rng(0)
    score = rng.normal(size=20_000)
    y = (rng.random(20_000) < 1 / (1 + np.exp(1 - 2.5 * score))).astype(int)
    found = calibrate(np.array([0 * score, score]), y, np.full(20_000, 5e-5), 20_000)
    peer = LogisticRegression(C=1e6).fit(score[:, None], y)
    intercept = found.offsets[1] - found.offsets[0] + np.log(y.mean() / (1 - y.mean()))
    assert [found.slope, intercept] == pytest.approx([*peer.coef_[0], *peer.intercept_], abs=0.02)


@pytest.mark.parametrize("refine", [False, True])
def test_signal_in_the_smallest_directions_is_found(refine):
    model = fit_params(*factors(20_000, 40, 1), np.arange(20_000) % 4, refine=refine).model
    assert error(model, *factors(100_000, 40, 2)) < ndtr(-1) + 0.005


def test_where_the_papers_assumptions_hold_its_programs_are_used():
    x, y = gaussian(3000, 100, rho=0.8)
    chosen, plain = (fit(x, y, np.arange(3000) % 6, **choices) for choices in (SHIPPED, {}))
    assert not chosen.round.average.penalties.ridge_factor
    assert chosen.model.features.tolist() == plain.model.features.tolist()


@pytest.mark.parametrize(
    ("n", "d", "shards", "shares"),
    [
        thorough(150, 1500, 1, [0.8, 0.2]),
        slow(600, 800, 3, [0.7, 0.3]),
        (1500, 40, 4, [0.1, 0.3, 0.6]),
    ],
)
def test_probabilities_are_calibrated(n, d, shards, shares):
    def draw(count, seed):
        x, y = gaussian(count, d, seed, len(shares), shares=shares)
        return x + 0.7 * np.random.default_rng(seed).normal(size=(count, 1)) + 0.3 * np.outer(
            y, np.arange(d) < 30
        ), y

    model, (x, y) = fit(*draw(n, 0), np.arange(n) % shards, **SHIPPED).model, draw(4000, 1)
    found = scores(model, x)
    loss = -np.log(softmax(found, axis=1)[np.arange(4000), y]).mean()
    best = LogisticRegression(C=1e4).fit(found, y).predict_proba(found)
    assert loss < 1.1 * -np.log(best[np.arange(4000), y]).mean()


@few
@given(seed=seeds, shares=st.sampled_from([[0.5, 0.5], [0.85, 0.15]]))
def test_pure_noise_gives_about_the_class_shares(seed, shares):
    rng = np.random.default_rng(seed)
    (x, new), (y, truth) = rng.normal(size=(2, 120, 600)), rng.choice(2, (2, 120), p=shares)
    probabilities = softmax(scores(fit(x, y, np.zeros(120), **SHIPPED).model, new), axis=1)
    assert (
        -np.log(probabilities[np.arange(120), truth]).mean()
        < 1.15 * -np.log(np.bincount(y)[truth] / 120).mean()
    )


def test_idle_features_are_left_out():
    x, y = factors(6000, 20, 1)
    x = np.hstack([x, np.random.default_rng(0).normal(size=(6000, 200))])
    assert np.sum(fit(x, y, np.arange(6000) % 2, **SHIPPED).model.features >= 20) <= 10


@few
@given(seed=seeds, order=st.permutations(range(12)), classes=st.permutations(range(3)))
def test_units_and_the_order_of_columns_and_classes_change_no_probability(seed, order, classes):
    x, y = gaussian(600, seed=seed, classes=3, rho=0.95)
    moved, shards = ((x + 100) * np.logspace(-6, 6, 12))[:, order], np.arange(600) % 2
    expected = softmax(scores(fit(x, y, shards, **SHIPPED).model, x), axis=1)
    found = scores(fit(moved, np.array(classes)[y], shards, **SHIPPED).model, moved)
    np.testing.assert_allclose(softmax(found[:, classes], axis=1), expected, atol=1e-4)


@pytest.mark.parametrize("classes", [2, 4])
def test_a_shard_still_sends_order_kd_numbers(classes):
    for d in (50, 400):
        sent = estimate_of(
            *gaussian(2000, d, classes=classes), RoundSettings(solver="highs", **SHIPPED)
        )
        assert len(pickle.dumps(sent)) < 8 * (10 * classes + 13) * d + 5000


@pytest.mark.parametrize(("name", "shards"), crossed(["musk", "vehicle", "spambase"], [1, 4]))
def test_real_sets_do_about_as_well_as_shrunken_lda(data_dir, name, shards):
    data = np.load(data_dir / f"{name}.npz")
    x, y = data["X"].astype(float), data["y"].astype(int)
    thirds, gaps = np.random.default_rng(0).random(len(y)) // (1 / 3), []
    for test in (thirds == third for third in range(3)):
        peer = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(x[~test], y[~test])
        model = fit_params(x[~test], y[~test], numPartitions=shards).model
        gaps.append(error(model, x[test], y[test]) - (1 - peer.score(x[test], y[test])))
    is_starved = len(y) / shards < x.shape[1]  # Such shards cannot match the pooled rows.
    assert np.mean(gaps) < (0.1 if is_starved else 0.05)


def rare_codes(n, seed, d=60):
    """Eight codes raise the log odds by 3, and half of the rows have no code at all."""
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.random((n, d)) < 0.6 / d)
    return x, 1 * (rng.random(n) < expit(3 * x[:, :8].sum(axis=1) - 4))


@pytest.mark.parametrize(
    ("n", "shards"), [(8000, 1), (8000, 4), thorough(8000, 10), thorough(60_000, 4)]
)
def test_rows_that_repeat_by_nature_count_as_rows(n, shards):
    model, (x, y) = fit_params(*rare_codes(n, 0), numPartitions=shards).model, rare_codes(50_000, 1)
    truth = 3 * x[:, :8].sum(axis=1) - 4
    assert log_loss(model, x, y) < np.logaddexp(0, np.where(y, -truth, truth)).mean() + 0.005
    assert np.diff(model.coefficients, axis=0)[0, :8].mean() == pytest.approx(3, abs=0.5)


def test_the_rows_with_no_code_are_not_missed_among_many_patterns():
    (x, y), (new_x, new_y) = rare_codes(150_000, 0, 300), rare_codes(30_000, 1, 300)
    truth, fitted = 3 * new_x[:, :8].sum(axis=1) - 4, fit_params(sparse.csr_matrix(x), y)
    best = np.logaddexp(0, np.where(new_y, -truth, truth)).mean()
    assert not fitted.selection.sample.complete
    assert log_loss(fitted.model, new_x, new_y) < best + 0.002


@pytest.mark.parametrize(("copies", "noise", "sign"), [(10, 0, 1), (25, 0, -1), (12, 0.03, 1)])
def test_a_feature_is_not_lost_among_its_copies(copies, noise, sign):
    def draw(n, seed):
        x, y = gaussian(n, 30, seed, rho=0)
        blur = noise * np.random.default_rng(seed).normal(size=(n, copies))
        return np.hstack([x, sign * x[:, :1] + blur]), y

    models = [fit_params(*draw(800, seed), numPartitions=4).model for seed in range(4)]
    errors = [error(model, *draw(20_000, 9)) for model in models]
    assert np.mean(errors) < ndtr(-np.sqrt(3) / 2) + 0.02  # Without it, 0.047 more.


@pytest.mark.parametrize("shards", [1, 4])
def test_heavy_tails_get_a_note_and_cautious_probabilities(shards):
    (x, y), (new_x, new_y) = gaussian(2000, 20, rho=0), gaussian(20_000, 20, 1, rho=0)

    def notes(values, **params):
        fitted = fit_params(values, y, numPartitions=shards, **params)
        return fitted.model, " ".join(described(fitted)[0].notes)

    model, said = notes(np.exp(2 * x).round())
    assert log_loss(model, np.exp(2 * new_x).round(), new_y) < np.log(2)
    roots = fit_params(np.exp(2 * x).round(), y, numPartitions=shards, featureTransform="normal")
    assert error(roots.model, roots.view.transform.apply(np.exp(2 * new_x).round()), new_y) < 0.23
    assert "Try featureTransform" in said
    assert "heavy" not in notes(np.exp(2 * x), featureTransform="normal")[1]
    assert "heavy" not in notes(x)[1] + notes(1.0 * (x > 2.5))[1]


def test_a_round_claims_no_smaller_error_than_its_rows_can_show():
    x, y = gaussian(n := 200, 10, rho=0)
    x[:, :3] += 5 * y[:, None]
    model = fit_params(x, y, np.arange(n) % 40, way="one round").model
    odds = np.diff(scores(model, x))[:, 0]
    separation = odds[y == 1].mean() - odds[y == 0].mean()  # Δ², if the scores are calibrated
    assert ndtr(-np.sqrt(separation) / 2) == pytest.approx(1 / (n + 2), rel=1e-3)
    assert error(model, x, y) == 0
