"""What `solver="auto"` does: weigh HiGHS's likely time against compiling the path solver."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse

from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.core._compiler import numba_works
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.highs import solve_working_sets

SOLVERS = OPTIONS["solver"].range.choices
SAMPLE = 32
# Costs are in units of the smallest HiGHS program.
_COMPILE_COST = 7000  # with importing Numba
_CALL_COST = 25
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
    repays = find_spec("numba") is not None and _repays(sigma, targets, lam, repeats)
    return "path" if repays and numba_works() else "highs"


def _repays(sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, repeats: float) -> bool:
    count, d = targets.shape
    if count < lasso.WORTH_GUESSING:
        return _costs_more(sigma, targets, lam, count * repeats * (1 + d / 4000), _COMPILE_COST)
    budget = _COMPILE_COST - repeats * (_CALL_COST + count * _GUESS_COST * (1 + d / 1500))
    if budget < 0:
        return True
    probe = sample(targets, SAMPLE)
    guesses, settled = lasso.settle(sigma, probe.toarray(), lam, np.inf)
    # HiGHS gets only what the lasso misses, and takes about twice the usual time over those.
    weight = 2 * count * repeats / len(settled)
    sizes = np.count_nonzero(guesses.primal[~settled], axis=1)
    # A wrong guess can be far too large, so it is trusted only in HiGHS's favour.
    return weight * _highs_cost(sizes).sum() > budget and _costs_more(
        sigma, probe[~settled], lam, weight * len(sizes), budget
    )


def _costs_more(
    sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, easiest: float, budget: float
) -> bool:
    """Whether programs like these outgrow `budget`, if at their smallest they cost `easiest`."""
    if easiest > budget:
        return True
    # HiGHS's time follows the size of the solutions. Where they could be huge, approach λ in steps.
    probe = sample(targets, 4).toarray()
    decisive = 10 * (len(probe) * budget / easiest) ** 0.4  # A support this large is over budget.
    for factor in (4, 2.8, 2, 1.4, 1) if len(sigma) > 500 else (1,):
        answers = solve_working_sets(sigma, probe, factor * lam, decisive)
        if easiest * np.mean(_highs_cost(np.count_nonzero(answers.dual, axis=1))) > budget:
            return True
    return False


def _highs_cost(supports: np.ndarray) -> np.ndarray:
    return 1 + (supports / 10) ** 2.5


def sample(targets: sparse.csr_matrix, size: int) -> sparse.csr_matrix:
    """At most `size` evenly spaced programs."""
    step = -(-targets.shape[0] // size)
    return targets[step // 2 :: step]
