"""One entry to both solvers: run one block by block, and check every answer."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers import certificate, lasso
from pyspark_dslda.core._solvers.certificate import Claims, certify
from pyspark_dslda.core._solvers.continuation import continue_to
from pyspark_dslda.core._solvers.highs import solve_whole, solve_working_sets
from pyspark_dslda.core._solvers.path import solve_path

# The path solver likes blocks that stay in the cache, and HiGHS many programs a call.
_BLOCK_ENTRIES = {"path": 2**17, "highs": 2**19}
# Past this width the plain form needs gigabytes, so it is no fallback.
_MAX_PLAIN_WIDTH = 2000
_WORTH_CONTINUING = 20  # features in a solution; smaller programs are quicker many at a call


@dataclass
class Solutions:
    """Row p of `x` solves program p, or is zero where `solved` is false."""

    lam: float
    x: sparse.csr_matrix
    solved: np.ndarray
    infeasible: np.ndarray
    too_dense: np.ndarray
    quadratic: np.ndarray  # xᵀΣx


def solve(
    sigma: np.ndarray,
    targets: sparse.csr_matrix,
    lams: Sequence[float],
    solver: str,
    threads: int = 1,
    max_support: float = np.inf,
) -> dict[float, Solutions]:
    """Solve one program for each row of `targets`, at every λ, with "highs" or "path".

    A program is left unsolved once its support outgrows `max_support`.
    """
    falling = sorted(set(lams), reverse=True)
    count, d = targets.shape
    size = max(1, min(_BLOCK_ENTRIES[solver] // d, -(-count // threads)))

    def solve_block(block: sparse.csr_matrix) -> list[Solutions]:
        proved = _proved_answers(sigma, block.toarray(), falling, solver, max_support)
        return [_solutions(sigma, lam, *next(proved)) for lam in falling]

    blocks = (targets[start : start + size] for start in range(0, targets.shape[0], size))
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            solved = list(pool.map(solve_block, blocks))
    else:
        solved = list(map(solve_block, blocks))
    return {parts[0].lam: _stack(parts) for parts in zip(*solved, strict=True)}


def solve_falling(
    sigma: np.ndarray, targets: np.ndarray, lams: Sequence[float], solver: str, max_support: float
) -> Iterator[Solutions]:
    """A few programs, the rows of `targets`, at each of the falling `lams` as it is asked for.

    A program whose support would outgrow `max_support`, or that turns infeasible, stays at its
    last solution. A result's `lam` is then their mean, and they end when none has moved.
    """
    answers, reached = Claims.zeros(targets.shape), np.full(len(targets), np.inf)
    moving = np.arange(len(targets))
    for above, lam in pairwise([np.inf, *lams]):
        # One that is past half the limit would most likely outgrow it, after most of the work.
        moving = moving[np.count_nonzero(answers.primal[moving], axis=1) <= max_support / 2]
        if not len(moving):
            return
        some, start = targets[moving], answers[moving]
        if solver == "path":
            (found,) = solve_path(sigma, some, [lam], max_support)
        else:
            found = _warm_highs(sigma, some, start, above, lam, max_support)
        solved = _prove(sigma, some, lam, solver, found)
        if above == np.inf and not solved.all():
            yield _solutions(sigma, lam, found, solved)
            return
        if not len(moving := moving[solved]):
            return
        answers[moving], reached[moving] = found[solved], lam
        yield _solutions(
            sigma, lam + float(np.mean(reached - lam)), answers, np.ones(len(targets), dtype=bool)
        )


def _warm_highs(
    sigma: np.ndarray, targets: np.ndarray, start: Claims, above: float, lam: float, most: float
) -> Claims:
    """From the solutions at the λ `above`, which it overwrites."""
    rest = np.ones(len(targets), dtype=bool)
    for at in np.flatnonzero(np.count_nonzero(start.primal, axis=1) >= _WORTH_CONTINUING):
        begun = above, start.primal[at], start.dual[at]
        start.primal[at], start.dual[at], is_done = continue_to(
            sigma, targets[at], begun, lam, most
        )
        start.too_dense[at] = np.count_nonzero(start.primal[at]) > most
        rest[at] = not (is_done or start.too_dense[at])
    if rest.any():
        start[rest] = solve_working_sets(sigma, targets[rest], lam, most, start[rest])
    return start


def _proved_answers(
    sigma: np.ndarray,
    targets: np.ndarray,
    lams: list[float],
    solver: str,
    max_support: float,
) -> Iterator[tuple[Claims, np.ndarray]]:
    """For each of the falling `lams`: the answers, and which are solutions. The rest are zero."""
    paths = solve_path(sigma, targets, lams, max_support) if solver == "path" else None
    guess_first, start = len(targets) >= lasso.WORTH_GUESSING, None
    for at, lam in enumerate(lams):
        if paths:
            answers = paths[at]
        elif guess_first:
            answers = _guess_then_highs(sigma, targets, lam, max_support)
        else:
            answers = start = solve_working_sets(sigma, targets, lam, max_support, start)
        yield answers, _prove(sigma, targets, lam, solver, answers)


def _prove(
    sigma: np.ndarray, targets: np.ndarray, lam: float, solver: str, answers: Claims
) -> np.ndarray:
    """Which answers are solutions, after another try at those that fail. The rest become zero."""
    proved = certify(sigma, targets, lam, answers) & ~answers.too_dense
    for index in np.flatnonzero(~proved & ~answers.too_dense):
        retry = _retry(sigma, targets[index : index + 1], lam, solver)
        proved[index] = retry is not None
        answers.infeasible[index] = retry is not None and retry.infeasible[0]
        if retry is not None:
            answers.primal[index], answers.dual[index] = retry.primal[0], retry.dual[0]
    solved = proved & ~answers.infeasible
    answers.primal[~solved] = 0
    return solved


def _guess_then_highs(
    sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float
) -> Claims:
    answers, settled = lasso.settle(sigma, targets, lam, max_support)
    if not settled.all():
        rest = ~settled
        answers[rest] = solve_working_sets(sigma, targets[rest], lam, max_support, answers[rest])
    return answers


def _solutions(sigma: np.ndarray, lam: float, answers: Claims, solved: np.ndarray) -> Solutions:
    x = certificate.to_sparse(answers.primal)
    quadratic = certificate.row_dots(x @ sigma, answers.primal)
    return Solutions(lam, x, solved, answers.infeasible.copy(), answers.too_dense.copy(), quadratic)


def _retry(sigma: np.ndarray, target: np.ndarray, lam: float, failed: str) -> Claims | None:
    if failed == "path":
        answers = solve_working_sets(sigma, target, lam)
        if certify(sigma, target, lam, answers)[0]:
            return answers
    if len(sigma) > _MAX_PLAIN_WIDTH:
        return None
    for rescale in (True, False):
        answers = solve_whole(sigma, target[0], lam, rescale)
        # `linprog` hands out no ray, so here HiGHS's own verdict of infeasible stands.
        if answers.infeasible[0] or certify(sigma, target, lam, answers)[0]:
            return answers
    return None


def _stack(blocks: Sequence[Solutions]) -> Solutions:
    return Solutions(
        blocks[0].lam,
        sparse.vstack([block.x for block in blocks], format="csr"),
        np.concatenate([block.solved for block in blocks]),
        np.concatenate([block.infeasible for block in blocks]),
        np.concatenate([block.too_dense for block in blocks]),
        np.concatenate([block.quadratic for block in blocks]),
    )
