"""A batch of labelled rows, dense or sparse."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.hashing import hash_rows

BLOCK_ENTRIES = 2**21


@dataclass
class Rows:
    """`x` is an (n, d) array or CSR matrix."""

    x: np.ndarray | sparse.csr_matrix
    labels: np.ndarray
    weights: np.ndarray
    keys: np.ndarray | None = None  # See `hashes`.
    groups: np.ndarray | None = None  # Rows with one code share a fold.

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: np.ndarray | slice) -> Rows:
        keys, groups = (None if each is None else each[which] for each in (self.keys, self.groups))
        return Rows(self.x[which], self.labels[which], self.weights[which], keys, groups)

    def __getstate__(self) -> dict[str, Any]:
        """Counts, flags and pixels travel in as little as an eighth of the room, with no loss."""
        if isinstance(x := self.x, np.ndarray):
            return vars(self) | {"x": _narrowest(x)}
        indices = x.indices.astype(np.min_scalar_type(self.d))
        return vars(self) | {"x": (_narrowest(x.data), indices, x.indptr, x.shape)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(x := state["x"], np.ndarray):
            x = x.astype(float, copy=False)
        else:
            x = sparse.csr_matrix((x[0].astype(float), x[1].astype(np.int32), x[2]), x[3])
        vars(self).update(state, x=x)

    def hashes(self) -> np.ndarray:
        """Computed once. Rows derived from these keep them, and so their shard and fold."""
        if self.keys is None:
            self.keys = hash_rows(self.x)
        return self.keys

    @property
    def d(self) -> int:
        return self.x.shape[1]

    @property
    def nbytes(self) -> int:
        stored = self.x.nbytes if isinstance(self.x, np.ndarray) else 12 * self.x.nnz
        return stored + 16 * len(self)

    def columns(self, features: np.ndarray) -> Rows:
        dense = isinstance(self.x, np.ndarray)
        x = self.x.take(features, axis=1) if dense else self.x[:, features]
        return Rows(x, self.labels, self.weights, self.keys, self.groups)

    def dense(self) -> np.ndarray:
        return self.x if isinstance(self.x, np.ndarray) else self.x.toarray()

    def dense_blocks(self) -> Iterator[Rows]:
        """The same rows in dense pieces of bounded size."""
        pieces = max(1, round(len(self) * self.d / BLOCK_ENTRIES))
        size = max(1, -(-len(self) // pieces))
        for start in range(0, len(self), size):
            block = self[start : start + size]
            block.x = block.dense()
            yield block

    @staticmethod
    def join(batches: Sequence[Rows]) -> Rows:
        if len(batches) == 1:
            return batches[0]
        hashed = any(batch.keys is not None for batch in batches)
        groups = [batch.groups for batch in batches if batch.groups is not None]
        parts = [batch.x for batch in batches]
        if all(isinstance(part, np.ndarray) for part in parts):
            x = np.concatenate(parts)
        else:
            x = sparse.vstack([sparse.csr_matrix(part) for part in parts], "csr")
        return Rows(
            x,
            np.concatenate([batch.labels for batch in batches]),
            np.concatenate([batch.weights for batch in batches]),
            np.concatenate([batch.hashes() for batch in batches]) if hashed else None,
            np.concatenate(groups) if groups else None,
        )

    @staticmethod
    def gather(batches: Sequence[Rows], at: np.ndarray) -> Rows:
        """`join(batches)[at]`, for distinct places. Dense values are copied once at most."""
        if len(batches) == 1 and np.array_equal(at, np.arange(len(batches[0]))):
            return replace(batches[0])
        if not all(isinstance(batch.x, np.ndarray) for batch in batches):
            return Rows.join(batches)[at]
        rows = Rows.join([replace(b, x=b.x[:, :0], keys=b.hashes()) for b in batches])
        places = np.full(len(rows), len(at))  # The others go to one spare row.
        places[at], x = np.arange(len(at)), np.empty((len(at) + 1, batches[0].d))
        for batch in batches:
            x[places[: len(batch)]], places = batch.x, places[len(batch) :]
        return replace(rows[at], x=x[:-1])


def _narrowest(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        for kind in (np.uint8, np.float32):
            start = values[:64]  # rules out most real numbers at once
            if np.array_equal(start.astype(kind), start):
                narrow = values.astype(kind)
                if np.array_equal(narrow, values):
                    return narrow
    return values
