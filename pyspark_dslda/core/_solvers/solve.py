"""One entry to both solvers: run one block by block, and check every answer."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers import certificate, lasso
from pyspark_dslda.core._solvers.certificate import Claims, certify
from pyspark_dslda.core._solvers.highs import solve_whole, solve_working_sets
from pyspark_dslda.core._solvers.path import solve_path

# The path solver likes blocks that stay in the cache, and HiGHS many programs a call.
_BLOCK_ENTRIES = {"path": 2**17, "highs": 2**19}
# Past this width the plain form needs gigabytes, so it is no fallback.
_MAX_PLAIN_WIDTH = 2000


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
    easy = _needs_one_feature(sigma, targets, falling[-1])
    blocks = (
        [[_with_one_feature(sigma, targets[easy], lam) for lam in falling]] if easy.any() else []
    )
    blocks += _solve_blocks(sigma, targets[~easy], falling, solver, threads, max_support)
    order = np.argsort(np.argsort(~easy, kind="stable"))
    return {parts[0].lam: _stack(parts, order) for parts in zip(*blocks, strict=True)}


def _needs_one_feature(sigma: np.ndarray, targets: sparse.csr_matrix, lam: float) -> np.ndarray:
    """The programs with b = eⱼ that x = (1 − λ)eⱼ/Σⱼⱼ solves, as for most words of a text.

    The two tests are primal feasibility, and dual feasibility of y = eⱼ/Σⱼⱼ. There is no gap.
    """
    easy = np.diff(targets.indptr) == 1
    easy[easy] = targets.data[targets.indptr[:-1][easy]] == 1
    for program in np.flatnonzero(easy):
        row = sigma[j := targets.indices[targets.indptr[program]]]
        others = np.abs(row)
        others[j] = 0
        peak = others.max()
        easy[program] = (1 - lam) * peak <= lam * row[j] and peak < row[j]
    return easy


def _with_one_feature(sigma: np.ndarray, targets: sparse.csr_matrix, lam: float) -> Solutions:
    variances, x = sigma.diagonal()[targets.indices], targets.copy()
    x.data = max(1 - lam, 0) / variances
    quadratic, no = x.data**2 * variances, np.zeros(len(variances), dtype=bool)
    x.eliminate_zeros()
    return Solutions(lam, x, ~no, no, no, quadratic)


def _solve_blocks(
    sigma: np.ndarray,
    targets: sparse.csr_matrix,
    falling: list[float],
    solver: str,
    threads: int,
    max_support: float,
) -> list[list[Solutions]]:
    count, d = targets.shape
    size = max(1, min(_BLOCK_ENTRIES[solver] // d, -(-count // threads)))

    def solve_block(block: sparse.csr_matrix) -> list[Solutions]:
        proved = _proved_answers(sigma, block.toarray(), falling, solver, max_support)
        return [_solutions(sigma, lam, *next(proved)) for lam in falling]

    blocks = (targets[start : start + size] for start in range(0, targets.shape[0], size))
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(solve_block, blocks))
    return list(map(solve_block, blocks))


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
        proved = certify(sigma, targets, lam, answers) & ~answers.too_dense
        for index in np.flatnonzero(~proved & ~answers.too_dense):
            retry = _retry(sigma, targets[index : index + 1], lam, solver)
            proved[index] = retry is not None
            answers.infeasible[index] = retry is not None and retry.infeasible[0]
            if retry is not None:
                answers.primal[index], answers.dual[index] = retry.primal[0], retry.dual[0]
        solved = proved & ~answers.infeasible
        answers.primal[~solved] = 0
        yield answers, solved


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
    return Solutions(lam, x, solved, answers.infeasible, answers.too_dense, quadratic)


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


def _stack(blocks: Sequence[Solutions], order: np.ndarray) -> Solutions:
    return Solutions(
        blocks[0].lam,
        sparse.vstack([block.x for block in blocks], format="csr")[order],
        np.concatenate([block.solved for block in blocks])[order],
        np.concatenate([block.infeasible for block in blocks])[order],
        np.concatenate([block.too_dense for block in blocks])[order],
        np.concatenate([block.quadratic for block in blocks])[order],
    )
