"""Class means and the pooled covariance, accumulated batch by batch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyspark_dslda.core._errors import ragged
from pyspark_dslda.core._moments.centring import centre, sparse_marginals, without_centring
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import (
    Covariance,
    Factored,
    add_products,
    add_sparse_products,
    symmetrised,
)
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES, Rows
from pyspark_dslda.core._moments.sample import RowSample

_NARROW = 400  # Up to this width, centring the rows costs about as much as their product.
WIDE = 2500  # From here on, a few rows are worth keeping in place of their product.
SPARSE_COST = 100  # of one product of non-zeros, in products of a dense matrix


class Moments:
    """The marginals and the within-class scatter matrix, in one d x d array updated in place.

    Wide rows are only centred and kept, while they take under half the room of that array.
    """

    def __init__(self, d: int, sample_size: int = 0) -> None:
        self.d = d
        self.sample = RowSample(sample_size, d) if sample_size else None
        self.marginals = Marginals.empty(d)
        self._scatter: np.ndarray | None = None  # only the lower triangle is kept up to date
        self._slabs: list[np.ndarray] = []  # centred rows, as columns, that are not yet in it
        self._may_skip_centring = d <= _NARROW

    @classmethod
    def of(cls, marginals: Marginals, scatter: np.ndarray) -> Moments:
        moments = cls(len(scatter))
        moments.marginals, moments._scatter = marginals, scatter
        return moments

    @property
    def nbytes(self) -> int:
        scatter = sum(slab.nbytes for slab in self._slabs) if self._slabs else 8 * self.d**2
        return scatter + (self.sample.nbytes if self.sample else 0)

    def add(self, part: Rows | Moments) -> None:
        if self.sample and (more := part.sample if isinstance(part, Moments) else part):
            self.sample.add(more)
        if isinstance(part, Moments):
            if part._scatter is not None:
                self.multiply_out()[:] += part._scatter
            for slab in part._slabs:
                self._add_slab(slab)
            if part.marginals.rows.any():
                self.marginals, added = self.marginals.merged(part.marginals)
                self._add_slab(added.T)
            return
        if self._is_sparse_product_quicker(part):
            self._add_sparse(part)
            return
        for block in part.dense_blocks():
            self._add_block(block)

    def _is_sparse_product_quicker(self, rows: Rows) -> bool:
        if isinstance(rows.x, np.ndarray):
            return False
        # A few wide rows are better kept as they are, with no d x d matrix at all.
        kept = self._scatter is None and self.d >= WIDE and 2 * len(rows) <= self.d
        return not kept and SPARSE_COST * np.mean(np.diff(rows.x.indptr) ** 2.0) < self.d**2

    def _add_sparse(self, rows: Rows) -> None:
        marginals, x, means = sparse_marginals(rows)
        scatter = self.multiply_out()
        add_sparse_products(scatter, x)
        self.marginals, added = self.marginals.merged(marginals)
        self._scatter = add_products(add_products(scatter, means.T, -1.0), added.T)

    def _add_block(self, block: Rows) -> None:
        if self._may_skip_centring and self.marginals.rows.any():
            if found := without_centring(block, self.marginals):
                self.marginals, added = self.marginals.merged(found[0])
                self.multiply_out()[:] += found[1] + added.T @ added
                return
            self._may_skip_centring = False
        # Merging adds GᵀG. With G appended to the rows, one product over the matrix does both.
        spare = max(len(self.marginals.rows), block.labels.max() + 1)
        rows = np.empty((len(block) + spare, self.d))
        marginals = centre(block, out=rows[: len(block)])
        self.marginals, rows[len(block) :] = self.marginals.merged(marginals)
        self._add_slab(rows.T)

    def _add_slab(self, slab: np.ndarray) -> None:
        kept = sum(other.nbytes for other in self._slabs) + slab.nbytes
        if self._scatter is None and self.d >= WIDE and kept <= 4 * self.d**2:
            self._slabs.append(np.ascontiguousarray(slab))
        else:
            self._scatter = add_products(self.multiply_out(), slab)

    def multiply_out(self) -> np.ndarray:
        """The scatter matrix, with any rows that were held back multiplied into it."""
        if self._scatter is None:
            self._scatter = np.zeros((self.d, self.d))
        while self._slabs:
            self._scatter = add_products(self._scatter, self._slabs.pop())
        return self._scatter

    def into_covariance(self, scales: np.ndarray) -> np.ndarray:
        """The pooled covariance of x / scales. It takes over this object's matrix."""
        lower = self.multiply_out()
        del self._scatter
        return symmetrised(lower, self._factors(scales))

    def into_scaled(self, standardize: bool) -> Covariance:
        """As `into_covariance` at the marginals' scales, but factored if the rows were kept."""
        if not self._slabs or not standardize:
            return self.into_covariance(self.marginals.scales(standardize))
        slabs = self._slabs
        del self._slabs
        return Factored(slabs, self._factors(self.marginals.scales()))

    def _factors(self, scales: np.ndarray) -> np.ndarray:
        return 1 / (scales * np.sqrt(self.marginals.weights.sum()))


class MomentBuffer:
    """Rows while they take less room than their moments would, and moments from then on."""

    def __init__(self, d: int, sample_size: int = 0) -> None:
        self.d, self._sample_size = d, sample_size
        self._batches: list[Rows] = []
        self._batch_bytes = 0
        self._moments: Moments | None = None

    @property
    def nbytes(self) -> int:
        return self._batch_bytes + (self._moments.nbytes if self._moments else 0)

    def add(self, part: Rows | Moments) -> None:
        if part.d != self.d:
            raise ragged(part.d, self.d)
        if isinstance(part, Moments):
            if self._moments:
                part.add(self._moments)  # This way round, no third d x d matrix is needed.
            self._moments = part
            return
        self._batches.append(part)
        self._batch_bytes += part.nbytes
        # A product pays only on a megabyte of rows, but rows and a matrix together cost memory.
        matrix_bytes = 8 * self.d**2
        if self._batch_bytes > max(2**20, matrix_bytes // (16 if self._moments else 2)):
            self._compress()

    def _compress(self) -> None:
        self._moments = self._moments or Moments(self.d, self._sample_size)
        while self._batches:
            taken, size = [], 0
            while self._batches and size < 8 * BLOCK_ENTRIES:
                taken.append(self._batches.pop())
                size += taken[-1].nbytes
            self._moments.add(Rows.join(taken))
        self._batch_bytes = 0

    def parts(self) -> Sequence[Rows | Moments]:
        """What was added, in its cheaper form."""
        if self._moments or self._batch_bytes > 8 * self.d**2:
            self._compress()
        if self._moments:
            self._moments.multiply_out()
            if self._moments.sample:
                self._moments.sample.compact()
            return [self._moments]
        if 0 < self._batch_bytes < 8 * BLOCK_ENTRIES:
            self._batches = [Rows.join(self._batches)]
        return self._batches

    def into_moments(self) -> Moments:
        self._compress()
        moments, self._moments = self._moments, None
        assert moments is not None
        return moments
