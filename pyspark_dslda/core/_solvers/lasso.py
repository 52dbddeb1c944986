"""Guesses from the lasso,  min ½xᵀΣx − bᵀx + λ‖x‖₁.

Its solution meets the linear program's constraints, and where it is sparse it is mostly the
optimum too. It takes a few small linear systems, which NumPy solves for thousands of programs at
once. A guess counts for nothing until it has the linear program's certificate.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyspark_dslda.core._solvers.certificate import (
    Claims,
    certify,
    largest,
    row_dots,
    times,
    unit_scales,
)

ROUGH_RIDGE = 1e-6  # keeps copies of a feature from making a system singular
MANY = 42  # programs at once. Their supports are small, and their rounds must be few.
_LEAST_BATCH = 4
_RUNAWAY = 1e3


def guess(sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float) -> np.ndarray:
    """Rough solutions for (p, d) `targets`, on supports that grow by the worst violators.

    A support stops growing once it is past `max_support`, or its solution has run away.
    """
    x, pending = np.zeros_like(targets), np.arange(len(targets))
    own, residuals, leading = x, targets, np.abs(targets).max(axis=1)
    is_few = len(targets) < MANY
    for number in range(24 if is_few else 11):
        sizes, counts = np.abs(residuals) * (own == 0), np.count_nonzero(own, axis=1)
        goes_on = (sizes.max(axis=1) > lam) & (counts <= max_support)
        goes_on &= is_modest(sigma, own, leading[pending])
        if not len(pending := pending[goes_on]):
            break
        # A large support settles only if it grows by a third at most; a small one may double.
        doubled = min(_LEAST_BATCH * 2 ** max(0, number - 1), max_support + 1)
        batches = np.where(is_few, _LEAST_BATCH + counts // 3, np.floor(doubled))
        worst = largest(sizes, np.where(goes_on, lam, np.inf), batches)
        own[worst] = residuals[worst]  # Only their signs count.
        x[pending] = own = _descend(
            sigma, targets[pending], lam, own[goes_on], is_few & (sizes[goes_on] > 0)
        )
        residuals = targets[pending] - times(own, sigma)
    return x


def is_modest(sigma: np.ndarray, x: np.ndarray, leading: np.ndarray | float = 1.0) -> np.ndarray:
    """An x far above the `leading` entry of its b is no guess, but shows a singular system."""
    return row_dots(np.abs(x), unit_scales(sigma) ** 2) <= _RUNAWAY * leading


def settle(
    sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float
) -> tuple[Claims, np.ndarray]:
    """Guesses, and which of them are proved."""
    claims = Claims.zeros(targets.shape)
    x, leading = guess(sigma, targets, lam, max_support), np.abs(targets).max(axis=1)
    proved = np.ones(len(x), dtype=bool)
    for rows, features, blocks in _by_size(sigma, x):
        b, rough = targets[rows, features], x[rows, features]
        found = _on_signs(blocks, b, lam, np.sign(rough))
        # The certificate's tolerance is relative, so it asks too little of a huge guess.
        good = is_modest(blocks, found.dual) & is_modest(blocks, found.primal, leading[rows[:, 0]])
        good &= certify(blocks, b, lam, found)
        claims.primal[rows, features] = np.where(good[:, None], found.primal, rough)
        claims.dual[rows, features] = np.where(good[:, None], found.dual, rough)
        proved[rows[:, 0]] = good
    return claims, proved & certify(sigma, targets, lam, claims)


def _descend(
    sigma: np.ndarray, targets: np.ndarray, lam: float, x: np.ndarray, is_new: np.ndarray
) -> np.ndarray:
    """Solve on the signs of x, drop the features that come out with the other, and repeat."""
    for rows, features, blocks in _by_size(sigma, x):
        signs = np.sign(x[rows, features])
        while len(rows):
            found = _on_signs(blocks, targets[rows, features], lam, signs, ROUGH_RIDGE).primal
            x[rows, features], wrong = found, found * signs < 0
            first = wrong & is_new[rows, features]  # Dropping the others with these can cycle.
            wrong = np.where(first.any(axis=1, keepdims=True), first, wrong)
            rows, features, blocks, signs = (
                each[wrong.any(axis=1)] for each in (rows, features, blocks, signs * ~wrong)
            )
    return x


def _on_signs(
    blocks: np.ndarray, targets: np.ndarray, lam: float, signs: np.ndarray, ridge: float = 0.0
) -> Claims:
    """The x and y of each program, if its support is also its tight constraints, with `signs`."""
    inside, size = signs != 0, signs.shape[1]
    systems = blocks * (inside[:, :, None] & inside[:, None, :])
    systems[:, np.arange(size), np.arange(size)] += np.where(
        inside, ridge * unit_scales(blocks) ** 2, 1.0
    )
    claims = Claims.zeros(signs.shape)
    with suppress(np.linalg.LinAlgError):  # Zeros fail the certificate, as any bad guess does.
        both = np.linalg.solve(systems, np.stack([inside * targets - lam * signs, signs], axis=2))
        claims.primal, claims.dual = both[:, :, 0].copy(), both[:, :, 1].copy()
    return claims


def _by_size(sigma: np.ndarray, x: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For the p rows of x with each size s of support S: (p, s) rows and features, and Σ[S, S]."""
    rows, features = np.divmod(np.flatnonzero(x != 0), x.shape[1])
    sizes = np.bincount(rows)[rows]
    for size in np.unique(sizes):
        at = features[sizes == size].reshape(-1, size)
        yield rows[sizes == size].reshape(-1, size), at, sigma[at[:, :, None], at[:, None, :]]
