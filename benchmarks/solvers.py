"""Both solvers against the plain linear program and against pyprimal, on one shard."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyprimal
from scipy.optimize import linprog

from benchmarks.harness import race, show
from benchmarks.worlds import paper
from pyspark_dslda.core import clime, dantzig_selector

ROWS, D = 500, 200
X, Y = paper(D).draw(ROWS, seed=0)
MEANS = np.array([X[label == Y].mean(axis=0) for label in (0, 1)])
SIGMA, GAP = np.cov((X - MEANS[Y]).T, bias=True), MEANS[1] - MEANS[0]
UNIT = np.sqrt(np.log(D) / ROWS)


def plain_clime(lam: float) -> np.ndarray:
    """One dense linear program a column, in θ⁺ and θ⁻."""
    matrix = np.block([[SIGMA, -SIGMA], [-SIGMA, SIGMA]])
    parts = np.array([linprog(np.ones(2 * D), matrix, lam + np.r_[e, -e]).x for e in np.eye(D)])
    return (parts[:, :D] - parts[:, D:]).T


def clime_rows() -> Iterator[list[Any]]:
    for scale in (1.5, 1.0, 0.5):
        lam = scale * UNIT
        plain, expected = race({"": partial(plain_clime, lam)}, rounds=1)[""]
        ours = race({name: partial(clime, SIGMA, lam, name) for name in ("highs", "path")})
        for name, (seconds, theta) in ours.items():
            yield [scale, name, seconds, plain, plain / seconds, abs(theta - expected).max()]


def dantzig_rows() -> Iterator[list[Any]]:
    # pyprimal takes a regression, so it gets one with XᵀX = Σ and Xᵀy = μ₁ − μ₀.
    design = np.ascontiguousarray(np.linalg.cholesky(SIGMA).T)
    response = np.linalg.solve(design.T, GAP)
    for scale in (1.0, 0.5):
        theirs = partial(pyprimal.dantzig_solver, design, response, 2000, scale * UNIT)
        seconds, path = race({"": theirs}, rounds=5)[""]
        # It stops at a corner of the path, so that corner is the λ for both.
        ours = partial(dantzig_selector, SIGMA, GAP, path.lambda_[-1], "path")
        own, beta = race({"": ours}, rounds=51)[""]
        yield [scale, 1e3 * own, 1e3 * seconds, seconds / own, abs(beta - path.beta[:, -1]).max()]


if __name__ == "__main__":
    clime(SIGMA, 1.0, "path")  # compiles; `auto_solver` counts that time
    header = ["C'", "solver", "seconds", "plain LP", "times faster", "largest difference"]
    show("CLIME, d = 200, n = 500", header, clime_rows())
    header = ["C", "path, ms", "pyprimal, ms", "times faster", "largest difference"]
    show("One Dantzig program", header, dantzig_rows())
