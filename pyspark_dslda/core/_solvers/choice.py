"""What `solver="auto"` does: weigh HiGHS's likely time against compiling the path solver."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.core._compiler import numba_works
from pyspark_dslda.core._solvers import lasso

SOLVERS = OPTIONS["solver"].range.choices
_PROBED = 32  # programs
# Costs are in units of the smallest HiGHS program.
_COMPILE_COST = 7000  # with importing Numba
_CALL_COST = 25


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}; got {solver!r}.")
    if solver == "path" and find_spec("numba") is None:
        raise ImportError(
            Message(
                "{@solver='path'} needs Numba. Install the `fast` extra (pip install numba) on "
                "every machine, or use {@solver='auto'}."
            )
        )


def choose_solver(
    solver: str, sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, repeats: float = 1
) -> str:
    """Resolve "auto": the path solver if it would repay its compilation over `repeats` such jobs.

    The choice rests on the problem alone, never on a clock or on what is already compiled: the
    solvers break ties differently, and the same data must give the same model.
    """
    check_solver(solver)
    if solver != "auto" or find_spec("numba") is None:
        return "highs" if solver == "auto" else solver
    # HiGHS gets only what the lasso's guess misses, and its time follows the size of the solutions.
    guesses, settled = lasso.settle(sigma, sample(targets, _PROBED).toarray(), lam, np.inf)
    sizes = np.count_nonzero(guesses.primal[~settled], axis=1)
    sizes[sizes > lasso.WIDEST] = len(sigma)  # The guess has given up.
    cost = _CALL_COST + targets.shape[0] / len(settled) * np.sum(1 + (sizes / 10) ** 2.5)
    return "path" if repeats * cost > _COMPILE_COST and numba_works() else "highs"


def sample(targets: sparse.csr_matrix, size: int) -> sparse.csr_matrix:
    """At most `size` evenly spaced programs."""
    step = -(-targets.shape[0] // size)
    return targets[step // 2 :: step]
