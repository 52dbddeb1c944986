"""The entries to both solvers. Every solution that they give has been checked."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from scipy import sparse

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.core._compiler import numba_works
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.certificate import Claims, certify, row_dots, to_sparse
from pyspark_dslda.core._solvers.highs import solve_whole, solve_working_sets
from pyspark_dslda.core._solvers.path import solve_path
from pyspark_dslda.core._solvers.warm_start import solve_from_lasso

# The path solver likes blocks that stay in the cache, and HiGHS many programs a call.
_BLOCK_ENTRIES = {"path": 2**17, "highs": 2**19}
_LARGE = 40  # Guesses of more features are seldom right.
_MAX_PLAIN_WIDTH = 2000  # Past this width the plain form needs gigabytes, so it is no fallback.
_TRIALS = 24  # programs, that tell how hard a job is
# In units of the smallest HiGHS program: importing Numba and compiling, and a call of `linprog`.
_COMPILE_COST, _CALL_COST = 7000, 25


@dataclass(eq=False)
class Solutions:
    """Row p of `x` solves program p, or is zero where `solved` is false."""

    lam: float
    x: sparse.csr_matrix
    quadratic: np.ndarray  # xᵀΣx
    solved: np.ndarray
    infeasible: np.ndarray
    too_dense: np.ndarray

    @classmethod
    def of(cls, sigma: np.ndarray, lam: float, claims: Claims, solved: np.ndarray) -> "Solutions":
        x = to_sparse(claims.primal)
        quadratic = row_dots(x @ sigma, claims.primal)
        return cls(lam, x, quadratic, solved, claims.infeasible, claims.too_dense)


def check_solver(solver: str) -> None:
    if solver not in (names := OPTIONS["solver"].range.choices):
        raise ValueError(f"solver must be one of {', '.join(names)}; got {solver!r}.")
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
    guesses, settled = lasso.settle(sigma, trials(targets), lam, _LARGE)
    sizes = np.count_nonzero(guesses.primal[~settled], axis=1)
    sizes[sizes > _LARGE] = len(sigma)
    cost = _CALL_COST + targets.shape[0] / len(settled) * np.sum(1 + (sizes / 10) ** 2.5)
    return "path" if repeats * cost > _COMPILE_COST and numba_works() else "highs"


def trials(targets: sparse.csr_matrix) -> np.ndarray:
    """A few evenly spaced programs."""
    step = -(-targets.shape[0] // _TRIALS)
    return targets[step // 2 :: step].toarray()


def solve(
    sigma: np.ndarray,
    targets: sparse.csr_matrix,
    lam: float,
    solver: str,
    threads: int = 1,
    max_support: float = np.inf,
) -> Solutions:
    """Solve one program for each row of `targets`, with "highs" or "path".

    A program is left unsolved if its solution has more than `max_support` features.
    """
    count, d = targets.shape
    size = max(1, min(_BLOCK_ENTRIES[solver] // d, -(-count // threads)))
    room = 1.25 * max_support + 5  # A support can grow past its final size during a solve.

    def solve_block(start: int) -> Solutions:
        block = targets[start : start + size].toarray()
        if solver == "path":
            claims = solve_path(sigma, block, lam, room)
        elif len(block) < lasso.MANY:  # HiGHS alone is then quicker.
            claims = solve_working_sets(sigma, block, lam, room)
        else:
            claims, done = lasso.settle(sigma, block, lam, min(room, _LARGE))
            claims[~done] = solve_working_sets(sigma, block[~done], lam, room, claims[~done])
        claims.too_dense |= np.count_nonzero(claims.primal, axis=1) > max_support
        return Solutions.of(sigma, lam, claims, _prove(sigma, block, lam, claims))

    with ThreadPoolExecutor(threads) as pool:
        blocks = [*(pool.map if threads > 1 else map)(solve_block, range(0, count, size))]
    _, xs, *arrays = zip(*(vars(block).values() for block in blocks), strict=True)
    return Solutions(lam, sparse.vstack(xs, format="csr"), *map(np.concatenate, arrays))


def solve_falling(
    sigma: np.ndarray, targets: np.ndarray, lams: Sequence[float], solver: str, max_support: float
) -> Iterator[Solutions]:
    """A few programs, the rows of `targets`, at each of the falling `lams` as it is asked for.

    There are none unless all can be solved at the first. After that, a program whose support would
    outgrow `max_support`, or that turns infeasible, stays at its last solution. A result's `lam` is
    then their mean, and they end when none has moved.
    """
    claims, reached = Claims.zeros(targets.shape), np.full(len(targets), np.inf)
    moving = np.arange(len(targets))
    for lam in lams:
        # One that is past half the limit would most likely outgrow it, after most of the work.
        moving = moving[np.count_nonzero(claims.primal[moving], axis=1) <= max_support / 2]
        if not len(moving):
            return
        start = solve_path if solver == "path" else solve_from_lasso
        found = start(sigma, targets[moving], lam, max_support)
        solved = _prove(sigma, targets[moving], lam, found)
        moving = moving[solved]
        claims[moving], reached[moving] = found[solved], lam
        if not len(moving) or np.isinf(reached).any():
            return
        yield Solutions.of(sigma, lam + float(np.mean(reached - lam)), claims, np.isfinite(reached))


def _prove(sigma: np.ndarray, targets: np.ndarray, lam: float, claims: Claims) -> np.ndarray:
    """Which claims are solutions, after another try at those that fail. The rest become zero."""
    proved = certify(sigma, targets, lam, claims) & ~claims.too_dense
    for at in np.flatnonzero(~proved & ~claims.too_dense)[:, None]:
        retry = _retry(sigma, targets[at], lam)
        proved[at], claims[at] = retry is not None, retry or Claims.zeros(targets[at].shape)
    solved = proved & ~claims.infeasible
    claims.primal[~solved] = 0
    return solved


def _retry(sigma: np.ndarray, target: np.ndarray, lam: float) -> Claims | None:
    claims = solve_working_sets(sigma, target, lam)
    if certify(sigma, target, lam, claims)[0]:
        return claims
    for rescale in (True, False) if len(sigma) <= _MAX_PLAIN_WIDTH else ():
        claims = solve_whole(sigma, target[0], lam, rescale)
        # `linprog` hands out no ray, so here HiGHS's own finding of infeasibility stands.
        if claims.infeasible[0] or certify(sigma, target, lam, claims)[0]:
            return claims
    return None
