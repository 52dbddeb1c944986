"""A wide covariance kept as the rows that it is made of, with a rough copy to say where to look.

Sparse solutions need few entries of Σ exactly, and of the rest only that they are small. Single
precision shows that, within a proved bound, in half the time.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsyrk, ssyrk

from pyspark_dslda.core._solvers.rough import Rough

_CACHED_ENTRIES = 2**17
_TINY_BLOCK = 10  # Up to this size, BLAS is quicker a column at a time.


def add_products(lower: np.ndarray, slab: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Add sign · slab @ slab.T to the lower triangle, in place and in the matrix's precision."""
    syrk = ssyrk if lower.dtype == np.float32 else dsyrk
    by_feature = slab.flags.c_contiguous  # BLAS takes either layout without a copy.
    operand = slab.T if by_feature else slab
    return syrk(sign, operand, beta=1.0, c=lower.T, trans=by_feature, overwrite_c=True).T


def symmetrised(lower: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
    """The whole matrix in place of its lower triangle, with rows and columns times `factors`."""
    for start in range(0, len(lower), 256):
        at, before = slice(start, start + 256), slice(0, start)
        if factors is not None:
            lower[at, : at.stop] *= np.outer(factors[at], factors[: at.stop])
        lower[at, at] = np.tril(lower[at, at]) + np.tril(lower[at, at], -1).T
        lower[before, at] = lower[at, before].T
    return lower


class Factored:
    """Σ = ZZᵀ, where Z is the (d, ·) `slabs` side by side, with row j times `factors[j]`.

    The factors must bring the diagonal to 1 or less: the bound on the rough copy rests on it.
    """

    def __init__(self, slabs: list[np.ndarray], factors: np.ndarray) -> None:
        self._slabs, self._factors = slabs, factors
        self._diagonal = factors**2 * sum(np.einsum("ij,ij->i", slab, slab) for slab in slabs)

    @cached_property
    def rough(self) -> Rough:
        rough = np.zeros((len(self), len(self)), dtype=np.float32)
        for slab in self._slabs:
            scaled = np.multiply(slab, self._factors[:, None], out=np.empty(slab.shape, np.float32))
            rough = add_products(rough, scaled)
        return Rough(symmetrised(rough), sum(slab.shape[1] for slab in self._slabs))

    def __len__(self) -> int:
        return len(self._factors)

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def fill_diagonal(self, values: np.ndarray) -> None:
        self._diagonal = values
        np.fill_diagonal(self.rough.matrix, values)

    def times(self, rows: np.ndarray) -> np.ndarray:
        """rows @ ZZᵀ, exactly."""
        scaled = rows * self._factors
        return self._factors * sum(scaled @ slab @ slab.T for slab in self._slabs)

    def blocks(self, features: np.ndarray) -> np.ndarray:
        """The exact Σ[S, S] for each row S of `features`."""
        count, size = features.shape
        blocks = np.zeros((count, size, size))
        for slab in self._slabs:
            step = max(1, _CACHED_ENTRIES // (size * slab.shape[1]))
            for start in range(0, count, step):
                picked = slab.take(features[start : start + step], axis=0)
                if size > _TINY_BLOCK or len(picked) < size:
                    blocks[start : start + step] += picked @ picked.transpose(0, 2, 1)
                    continue
                for j in range(size):  # the lower triangle only
                    blocks[start : start + step, j:, j, None] += (
                        picked[:, j:] @ picked[:, j, :, None]
                    )
        blocks = np.tril(blocks) + np.tril(blocks, -1).transpose(0, 2, 1)
        factors = self._factors[features]
        blocks *= factors[:, :, None] * factors[:, None, :]
        blocks[:, np.arange(size), np.arange(size)] = self._diagonal[features]
        return blocks

    def into_matrix(self) -> np.ndarray:
        """All of ZZᵀ, exactly. The rough copy goes first, so as not to hold both."""
        vars(self).pop("rough", None)
        lower = np.zeros((len(self), len(self)))
        for slab in self._slabs:
            lower = add_products(lower, slab)
        return symmetrised(lower, self._factors)
