"""The sum of ramps is the sum of the terms."""

import numpy as np
import pytest

from pyspark_dslda._model.basis import Basis
from pyspark_dslda._model.ramps import Ramps
from pyspark_dslda._model.terms import Linear, PiecewiseLinear, SignedRoot


def curve(rng, at, scores):
    knots = np.sort(rng.normal(rng.normal(), 2, rng.integers(2, 9)))
    heights = rng.normal(size=(rng.integers(1, 4), len(knots)))
    heights -= np.c_[[np.interp(0, knots, own) for own in heights]]
    knots, heights = np.r_[knots[0], knots], np.c_[heights[:, 0], heights]  # a tie
    weights = rng.normal(size=(scores, len(heights)))
    return PiecewiseLinear(input=at, knots=knots, heights=heights, weights=weights)


@pytest.mark.parametrize("seed", range(10))
def test_lines_and_curves(seed):
    rng, scores = np.random.default_rng(seed), 1 + seed % 3
    line = Linear(input=4, weights=rng.normal(size=(scores, 1)))
    terms = [curve(rng, 1, scores), line, curve(rng, 4, scores), curve(rng, 9, scores)]
    basis, values = Basis(terms), rng.normal(0, 4, (50, 3))
    expected = basis(values) @ np.hstack([term.weights for term in terms]).T
    ramps = Ramps.of(terms, basis.inputs)
    np.testing.assert_allclose(ramps(values), expected, atol=1e-10)
    assert ramps.suits(values)
    values[7, 1] = np.nan
    assert not ramps.suits(values)


def test_another_kind_of_term_has_no_ramps():
    terms = [curve(np.random.default_rng(0), 0, 1), SignedRoot(input=1, weights=np.ones((1, 1)))]
    assert Ramps.of(terms, np.arange(2)) is None
