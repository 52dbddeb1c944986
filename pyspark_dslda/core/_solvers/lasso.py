"""Guesses from the lasso,  min ½xᵀΣx − bᵀx + λ‖x‖₁.

Its solution meets the linear program's constraints, and where it is sparse it is mostly the
optimum too. It takes a few small linear systems, which NumPy solves for thousands of programs at
once. A guess counts for nothing until it has the linear program's certificate.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers.certificate import Claims, certify, to_sparse, unit_scales

WORTH_GUESSING = 42  # With fewer programs at once, HiGHS alone is quicker.
_ROUNDS = 12
_FIRST_BATCH = 4
WIDEST = 40  # Larger guesses are seldom right.
_RUNAWAY = 1e3  # An x this many times its b is no guess, but the sign of a singular system.
_ROUGH_RIDGE = 1e-6  # keeps copies of a feature from making a system singular


def _guess(
    sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, max_support: float
) -> sparse.csr_matrix:
    """Rough solutions, on supports that grow by the worst violators."""
    x = finished = sparse.csr_matrix(targets.shape)
    pending = np.arange(targets.shape[0])
    for number in range(_ROUNDS):
        most = min(targets.shape[1], _FIRST_BATCH * 2 ** max(0, number - 1), int(max_support) + 1)
        fresh = _violators(sigma, x, targets, lam, most)
        goes_on = (np.diff(fresh.indptr) > 0) & (np.diff(x.indptr) <= max_support)
        goes_on &= (_row_maxima(x) <= _RUNAWAY * _row_maxima(targets)) & (number < _ROUNDS - 1)
        finished = placed(x[~goes_on], pending[~goes_on], finished)
        if not goes_on.any():
            break
        pending, targets = pending[goes_on], targets[goes_on]
        x = _descend(sigma, targets, lam, (x.sign() + fresh)[goes_on])
    return finished


def _violators(
    sigma: np.ndarray, x: sparse.csr_matrix, targets: sparse.csr_matrix, lam: float, most: int
) -> sparse.csr_matrix:
    """The signs of b − Σx at the `most` features outside each x where it is furthest past λ."""
    (count, d), residuals = x.shape, -x @ sigma
    residuals[_rows_of(targets), targets.indices] += targets.data
    residuals[_rows_of(x), x.indices] = 0
    sizes = np.abs(residuals)
    flat = sizes.ravel()
    found = np.flatnonzero(flat > lam)
    if len(found) > 16 * most * count:  # Too many to sort.
        top = np.argpartition(sizes, -most, axis=1)[:, -most:] + d * np.arange(count)[:, None]
        found = top[flat[top] > lam]
    rows = found // d
    ranks = np.arange(len(found)) - np.searchsorted(rows, rows)
    found = found[np.lexsort((-flat[found], rows))][ranks < most]
    return sparse.csr_matrix((np.sign(residuals.ravel()[found]), np.divmod(found, d)), x.shape)


def _polish(
    blocks: np.ndarray, targets: np.ndarray, lam: float, signs: np.ndarray
) -> tuple[Claims, np.ndarray]:
    """The guesses with these signs on `blocks` of Σ, and which of them are proved there."""
    answers = _on_signs(blocks, targets, lam, signs)
    # The certificate's tolerance is relative, so it asks too little of a huge guess.
    units = unit_scales(blocks) ** 2
    modest = (np.abs(answers.dual) * units).max(axis=1) <= _RUNAWAY
    modest &= (np.abs(answers.primal) * units).max(axis=1) <= _RUNAWAY * np.abs(targets).max(axis=1)
    return answers, modest & certify(blocks, targets, lam, answers)


def settle(
    sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float
) -> tuple[Claims, np.ndarray]:
    """Guesses, and which of them are proved."""
    answers = Claims.zeros(targets.shape)
    x = _guess(sigma, to_sparse(targets), lam, min(max_support, WIDEST))
    proved = np.diff(x.indptr) <= max_support
    for programs, at in _by_size(x):
        places = programs[:, None], x.indices[at]
        found, good = _polish(_blocks(sigma, places[1]), targets[places], lam, np.sign(x.data[at]))
        answers.primal[places] = np.where(good[:, None], found.primal, x.data[at])
        answers.dual[places] = np.where(good[:, None], found.dual, x.data[at])
        proved[programs] &= good
    return answers, proved & certify(sigma, targets, lam, answers)


def _on_signs(
    blocks: np.ndarray, targets: np.ndarray, lam: float, signs: np.ndarray, ridge: float = 0.0
) -> Claims:
    """The x and y of each program, if its support is also its tight constraints, with `signs`."""
    inside, size = signs != 0, signs.shape[1]
    systems = blocks * (inside[:, :, None] & inside[:, None, :])
    systems[:, np.arange(size), np.arange(size)] += np.where(inside, ridge, 1.0)
    answers = Claims.zeros(signs.shape)
    try:
        both = np.linalg.solve(systems, np.stack([inside * targets - lam * signs, signs], axis=2))
    except np.linalg.LinAlgError:  # The zeros will fail the certificate, as any bad guess does.
        return answers
    answers.primal, answers.dual = both[:, :, 0].copy(), both[:, :, 1].copy()
    return answers


def _row_maxima(matrix: sparse.csr_matrix) -> np.ndarray:
    return abs(matrix).max(axis=1).toarray().ravel()


def _descend(
    sigma: np.ndarray, targets: sparse.csr_matrix, lam: float, signs: sparse.csr_matrix
) -> sparse.csr_matrix:
    """Solve on the given signs, drop the features that come out with the other, and repeat."""
    x, b = signs.copy(), np.asarray(targets[_rows_of(signs), signs.indices]).ravel()
    for _, at in _by_size(signs):
        blocks, wanted = _blocks(sigma, signs.indices[at]), signs.data[at]
        while len(at):
            x.data[at] = found = _on_signs(blocks, b[at], lam, wanted, _ROUGH_RIDGE).primal
            wrong = found * wanted < 0
            again = wrong.any(axis=1)
            at, blocks, wanted = at[again], blocks[again], (wanted * ~wrong)[again]
    x.eliminate_zeros()
    return x


def _blocks(sigma: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Σ[S, S] for each row S of `features`."""
    return sigma[features[:, :, None], features[:, None, :]]


def _rows_of(matrix: sparse.csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _by_size(supports: sparse.csr_matrix) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size but 0: the rows of that size, and where their entries are stored."""
    sizes = np.diff(supports.indptr)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        yield rows, supports.indptr[rows, None] + np.arange(size)


def placed(rows: sparse.csr_matrix, at: np.ndarray, onto: sparse.csr_matrix) -> sparse.csr_matrix:
    """`onto`, with `rows` added to its rows `at`, which must rise."""
    sizes = np.zeros(onto.shape[0] + 1, dtype=np.int64)
    sizes[at + 1] = np.diff(rows.indptr)
    return onto + sparse.csr_matrix((rows.data, rows.indices, sizes.cumsum()), shape=onto.shape)
