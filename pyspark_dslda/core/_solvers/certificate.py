"""Proofs that a solution is optimal, or that a program has none, whichever solver found it.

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


def largest(sizes: np.ndarray, bars: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The places of each row's largest `sizes` above its bar, up to its count."""
    rows, at = np.divmod(np.flatnonzero(sizes > bars[:, None]), sizes.shape[1])
    order = np.lexsort((-sizes[rows, at], rows))
    order = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < counts[rows]]
    return rows[order], at[order]


def row_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", left, right)


def certify(sigma: np.ndarray, targets: np.ndarray, lam: float, claims: Claims) -> np.ndarray:
    """Which claims are proved: by primal and dual feasibility and no gap, or by their ray."""
    scales = unit_scales(sigma)
    # Wide claims are nearly all zeros, so the sums run over the other entries alone.
    flat = np.flatnonzero((claims.primal != 0) | (claims.dual != 0) | (targets != 0))
    at = np.divmod(flat, targets.shape[1])
    x, y, b = claims.primal[at], claims.dual[at], targets[at]
    s = np.broadcast_to(scales, targets.shape)[at]

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(at[0], values, len(targets))

    size_x, size_y = sums(np.abs(x) * s), sums(np.abs(y) * s)
    cost, gain = sums(np.abs(x)), sums(b * y - lam * np.abs(y))
    gap_ok = np.abs(cost - gain) <= TOLERANCE * (cost + sums(np.abs(b * y)))

    fitted = times(claims.primal, sigma)
    fitted /= scales
    reach = np.maximum(fitted.max(axis=1), -fitted.min(axis=1))
    fitted[at] -= b / s
    residual = np.abs(fitted, out=fitted)
    residual -= lam * (1 + TOLERANCE) / scales
    primal_ok = residual.max(axis=1) <= TOLERANCE * size_x

    gradient = times(claims.dual, sigma)
    gradient /= scales
    leak = np.abs(gradient, out=gradient).max(axis=1)
    gradient -= (1 + TOLERANCE) / scales
    dual_ok = gradient.max(axis=1) <= TOLERANCE * size_y

    no_noise = (reach >= _VANISHING * size_x) & (leak >= _VANISHING * size_y)
    proved = primal_ok & dual_ok & gap_ok & no_noise

    if claims.infeasible.any():
        # Every feasible x has  gain ≤ xᵀΣy ≤ size_x · leak.
        size_b = (np.abs(targets) / scales).max(axis=1)
        proved = np.where(claims.infeasible, gain > _UNBOUNDED * size_b * leak, proved)
    return proved
