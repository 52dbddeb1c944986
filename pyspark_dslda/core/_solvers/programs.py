"""The paper's two linear programs, as public functions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import issymmetric

from pyspark_dslda.core._solvers.certificate import to_sparse, unit_scales
from pyspark_dslda.core._solvers.solve import choose_solver, solve


def dantzig_selector(
    sigma: ArrayLike, b: ArrayLike, lam: float, solver: str = "auto"
) -> np.ndarray:
    """Solve (3.1):  min ‖β‖₁  subject to  ‖Σβ − b‖∞ ≤ λ.

    `sigma` is symmetric, of shape (d, d); `b` and the result have shape (d,). `solver` is "auto",
    "highs" or "path". Raises `ValueError` if the program is infeasible.

    >>> dantzig_selector(np.eye(2), [3.0, 0.5], 1.0)
    array([2., 0.])
    """
    matrix = _checked_matrix(sigma)
    target = np.asarray(b, dtype=np.float64)
    if target.shape != (len(matrix),) or not np.isfinite(target).all():
        raise ValueError(f"b must hold {len(matrix)} finite numbers; got shape {target.shape}.")
    return _solve_all(matrix, to_sparse(target[None]), lam, solver).toarray()[0]


def clime(sigma: ArrayLike, lam: float, solver: str = "auto") -> sparse.csc_matrix:
    """Solve (3.3) for each j:  min ‖θ‖₁  subject to  ‖Σθ − eⱼ‖∞ ≤ λ.

    Returns a sparse (d, d) matrix whose column j is θⱼ; it is not symmetrised. Raises
    `ValueError` if a column's program is infeasible.

    >>> clime(np.eye(2), 0.25).diagonal()
    array([0.75, 0.75])
    """
    matrix = _checked_matrix(sigma)
    return _solve_all(matrix, sparse.identity(len(matrix), format="csr"), lam, solver).T


def _checked_matrix(sigma: ArrayLike) -> np.ndarray:
    dense = sparse.csr_matrix(sigma).toarray() if sparse.issparse(sigma) else sigma
    matrix = np.ascontiguousarray(dense, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"sigma must be a square matrix; got shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("sigma holds NaN or infinity. Remove or fill them in the data first.")
    scales = unit_scales(matrix)
    if (
        not issymmetric(matrix)
        and (np.abs(matrix - matrix.T) > 1e-9 * np.outer(scales, scales)).any()
    ):
        raise ValueError("sigma must be symmetric. Pass (sigma + sigma.T) / 2.")
    return matrix


def _solve_all(
    sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, solver: str
) -> sparse.csr_matrix:
    if not 0 <= lam < np.inf:
        raise ValueError(f"lam must be a finite number, 0 or more; got {lam!r}.")
    solutions = solve(sigma, targets, lam, choose_solver(solver, sigma, targets, lam))
    if solutions.infeasible.any():
        columns = np.flatnonzero(solutions.infeasible)
        which = f" for {len(columns)} column(s), the first being {columns[0]}"
        raise ValueError(
            f"The program is infeasible at lam={lam:g}{which if targets.shape[0] > 1 else ''}: "
            "sigma is singular. Raise lam, or add a ridge to sigma's diagonal."
        )
    if not solutions.solved.all():
        raise ValueError(
            "No solution passed the optimality check: sigma is too badly conditioned. "
            "Standardize the features, or add a ridge to sigma's diagonal."
        )
    return solutions.x
