"""Proofs that an answer is optimal, or that a program has none, whichever solver found it.

The dual program is  max bᵀy − λ‖y‖₁  subject to  ‖Σy‖∞ ≤ 1.  Programs come in blocks: row p of
`targets`, `primal` and `dual` is the b, x and y of program p. `sigma` is one matrix for them
all, or a stack with one for each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

TOLERANCE = 1e-8
# A program is infeasible if any solution would be this many times larger than its target.
_UNBOUNDED = 1e8
# A solution that Σ shrinks this much is the rounding noise of a singular system.
_VANISHING = 1e-13


@dataclass
class Claims:
    """A solver's unchecked claims. Where `infeasible` is set, `dual` holds a Farkas ray."""

    primal: np.ndarray
    dual: np.ndarray
    infeasible: np.ndarray
    too_dense: np.ndarray  # given up on, as the support outgrew the caller's limit

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> Claims:
        return cls(np.zeros(shape), np.zeros(shape), *np.zeros((2, shape[0]), dtype=bool))

    def __getitem__(self, programs: np.ndarray) -> Claims:
        return Claims(*(part[programs] for part in vars(self).values()))

    def __setitem__(self, programs: np.ndarray, other: Claims) -> None:
        for name, part in vars(self).items():
            part[programs] = getattr(other, name)


def unit_scales(sigma: np.ndarray) -> np.ndarray:
    """s with |Σᵢⱼ| ≤ sᵢsⱼ. Tolerances are relative to it, so they hold in any units."""
    diagonal = np.abs(sigma.diagonal(axis1=-2, axis2=-1))
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def to_sparse(rows: np.ndarray) -> sparse.csr_matrix:
    """As `csr_matrix(rows)`, which is several times slower on floats than this scan of a mask."""
    count, width = rows.shape
    flat = np.flatnonzero(rows != 0)
    starts = np.searchsorted(flat, np.arange(count + 1) * width)
    return sparse.csr_matrix((rows.ravel()[flat], flat % width, starts), shape=rows.shape)


def times(rows: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """rows @ sigma, for rows that are mostly zero."""
    if sigma.ndim == 3:
        return np.einsum("pi,pij->pj", rows, sigma)
    if rows.size * len(sigma) < 2e7:
        return rows @ sigma
    return to_sparse(rows) @ sigma


def row_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", left, right)


def certify(sigma: np.ndarray, targets: np.ndarray, lam: float, answers: Claims) -> np.ndarray:
    """Which answers are proved: by primal and dual feasibility and no gap, or by their ray."""
    scales = unit_scales(sigma)
    abs_x, abs_y, abs_b = np.abs(answers.primal), np.abs(answers.dual), np.abs(targets)
    size_x, size_y = row_dots(abs_x, scales), row_dots(abs_y, scales)
    size_b = (abs_b / scales).max(axis=1)

    fitted = times(answers.primal, sigma)
    residual = np.abs(fitted - targets)
    primal_ok = ((residual - lam * (1 + TOLERANCE)) / scales).max(axis=1) <= TOLERANCE * size_x
    gradient = np.abs(times(answers.dual, sigma))
    dual_ok = ((gradient - (1 + TOLERANCE)) / scales).max(axis=1) <= TOLERANCE * size_y
    cost, gain = abs_x.sum(axis=1), row_dots(targets, answers.dual) - lam * abs_y.sum(axis=1)
    gap_ok = np.abs(cost - gain) <= TOLERANCE * (cost + row_dots(abs_b, abs_y))
    reach, leak = (np.abs(fitted) / scales).max(axis=1), (gradient / scales).max(axis=1)
    no_noise = (reach >= _VANISHING * size_x) & (leak >= _VANISHING * size_y)
    proved = primal_ok & dual_ok & gap_ok & no_noise

    if answers.infeasible.any():
        # Every feasible x has  gain ≤ xᵀΣy ≤ size_x · leak.
        proved = np.where(answers.infeasible, gain > _UNBOUNDED * size_b * leak, proved)
    return proved
