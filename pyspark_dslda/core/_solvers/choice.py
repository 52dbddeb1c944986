"""What `solver="auto"` does: weigh HiGHS's likely time against compiling the path solver."""

from __future__ import annotations

from importlib.util import find_spec

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.highs import solve_working_sets

SOLVERS = ("auto", "highs", "path")
SAMPLE = 32
# Costs are in units of the smallest HiGHS program.
_COMPILE_COST = 7000  # with importing Numba
_GUESS_COST = 0.2


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}; got {solver!r}.")
    if solver == "path" and find_spec("numba") is None:
        raise ImportError(
            "solver='path' needs Numba. Install the `fast` extra (pip install numba) on every "
            "machine, or use solver='auto'."
        )


def choose_solver(
    solver: str, sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, repeats: float = 1
) -> str:
    """Resolve "auto": the path solver if it would repay its compilation over `repeats` such jobs.

    The choice rests on the problem alone, never on a clock or on what is already compiled: the
    solvers break ties differently, and the same data must give the same model.
    """
    check_solver(solver)
    if solver != "auto":
        return solver
    if find_spec("numba") is None:
        return "highs"
    count, d = targets.shape
    if count >= lasso.WORTH_GUESSING:
        return _after_guesses(sigma, targets, lam, repeats)
    easiest = count * repeats * (1 + d / 4000)
    if easiest > _COMPILE_COST:
        return "path"
    # HiGHS's time follows the size of the solutions. Where they could be huge, approach λ in steps.
    probe = sample(targets, 4).toarray()
    decisive = 10 * (len(probe) * _COMPILE_COST / easiest) ** 0.4  # One such support settles it.
    for factor in (4, 2.8, 2, 1.4, 1) if d > 500 else (1,):
        answers = solve_working_sets(sigma, probe, factor * lam, decisive)
        supports = np.count_nonzero(answers.dual, axis=1)
        if easiest * np.mean(_highs_cost(supports)) > _COMPILE_COST:
            return "path"
    return "highs"


def _after_guesses(
    sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, repeats: float
) -> str:
    """HiGHS gets only the programs that the lasso misses, which cost it about twice the usual."""
    programs = targets.shape[0] * repeats
    cost = _GUESS_COST * (1 + len(sigma) / 1500)
    if programs * cost <= _COMPILE_COST:
        guesses, settled = lasso.settle(sigma, sample(targets, SAMPLE).toarray(), lam, np.inf)
        cost += 2 * np.mean(~settled * _highs_cost(np.count_nonzero(guesses.primal, axis=1)))
    return "path" if programs * cost > _COMPILE_COST else "highs"


def solver_for_supports(solver: str, supports: np.ndarray, repeats: float) -> str:
    """As `choose_solver`, for programs whose solutions are known to be about this large."""
    if solver != "auto":
        return solver
    repaid = repeats * _highs_cost(supports).sum() > _COMPILE_COST
    return "path" if repaid and find_spec("numba") else "highs"


def _highs_cost(supports: np.ndarray) -> np.ndarray:
    return 1 + (supports / 10) ** 2.5


def sample(targets: sparse.csr_matrix, size: int) -> sparse.csr_matrix:
    """At most `size` evenly spaced programs."""
    step = -(-targets.shape[0] // size)
    return targets[step // 2 :: step]
