"""Class means and the pooled covariance, accumulated batch by batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._errors import Refusal, ragged
from pyspark_dslda.core._moments.centring import centre, sparse_marginals, without_centring
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import (
    Covariance,
    Factored,
    add_products,
    add_sparse_products,
    is_sparse_product_quicker,
    symmetrised,
)
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES, Rows
from pyspark_dslda.core._moments.sample import RowSample

_SMALLEST = 1e-145  # leaves room for squares
_NARROW = 400  # Up to this width, centring the rows costs about as much as their product.
WIDE = 2500  # From here on, a few rows are worth keeping in place of their product.


class Moments:
    """The marginals, and the lower triangle of the within-class `scatter`, updated in place."""

    def __init__(self, d: int, sample_size: int = 0) -> None:
        self.d = d
        self.sample = RowSample(sample_size, d) if sample_size else None
        self.marginals, self.scatter = Marginals.empty(d), np.zeros((d, d))
        self._may_skip_centring = d <= _NARROW

    @classmethod
    def of(cls, marginals: Marginals, scatter: np.ndarray) -> Moments:
        moments = cls(len(scatter))
        moments.marginals, moments.scatter = marginals, scatter
        return moments

    @property
    def nbytes(self) -> int:
        return self.scatter.nbytes + (self.sample.nbytes if self.sample else 0)

    def add(self, part: Rows | Moments) -> None:
        if self.sample and (more := part.sample if isinstance(part, Moments) else part):
            self.sample.add(more)
        if isinstance(part, Moments):
            self.scatter += part.scatter
            self._merge(part.marginals)
        elif is_sparse_product_quicker(part.x):
            marginals, x, means = sparse_marginals(part)
            add_sparse_products(self.scatter, x)
            self.scatter = add_products(self.scatter, means.T, -1.0)
            self._merge(marginals)
        else:
            for block in part.dense_blocks():
                self._add_block(block)

    def _add_block(self, block: Rows) -> None:
        if self._may_skip_centring and self.marginals.rows.any():
            if found := without_centring(block, self.marginals):
                self.scatter += found[1]
                self._merge(found[0])
                return
            self._may_skip_centring = False
        marginals = centre(block, out=(centred := np.empty(block.x.shape)))
        self.scatter = add_products(self.scatter, centred.T)
        self._merge(marginals)

    def _merge(self, marginals: Marginals) -> None:
        if marginals.rows.any():
            self.marginals, added = self.marginals.merged(marginals)
            self.scatter = add_products(self.scatter, added.T)

    def into_covariance(self, scales: np.ndarray) -> np.ndarray:
        """The pooled covariance of x / scales. It takes over this object's matrix."""
        sizes = np.abs(self.marginals.means).max(axis=0) + np.sqrt(self.marginals.variances)
        if np.any((sizes > 0) & (sizes < _SMALLEST)):
            raise Refusal(
                f"A feature's values are all too small (below {_SMALLEST:g}). Rescale it."
            )
        lower = self.scatter
        del self.scatter
        return symmetrised(lower, 1 / (scales * np.sqrt(self.marginals.weights.sum())))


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
            if self._moments.sample:
                self._moments.sample.compacted()
            return [self._moments]
        if 0 < self._batch_bytes < 8 * BLOCK_ENTRIES:
            self._batches = [Rows.join(self._batches)]
        return self._batches

    def into_moments(self) -> Moments:
        self._compress()
        moments, self._moments = self._moments, None
        assert moments is not None
        return moments

    def into_shard(self, standardize: bool) -> tuple[Covariance, Marginals, RowSample | None]:
        """The pooled covariance of x / scales, factored if the rows are few and wide."""
        if self._moments or self.d < WIDE or 2 * sum(map(len, self._batches)) > self.d:
            moments = self.into_moments()
            scales = moments.marginals.scales(standardize)
            return moments.into_covariance(scales), moments.marginals, moments.sample
        rows, sample = Rows.join(self._batches), RowSample(self._sample_size, self.d)
        sample.add(rows)
        marginals = centre(replace(rows, x=rows.dense()), out=(root := np.empty(rows.x.shape)))
        root /= marginals.scales(standardize) * np.sqrt(marginals.weights.sum())
        return Factored(root), marginals, sample
