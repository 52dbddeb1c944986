"""A number for each labelled row. A model keeps the lowest, and so knows its training rows again.

They reveal no value, and do not depend on the rows' order. Saved models hold them, so neither
function may change.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.hashing import hash_rows, mix

KEPT = 32
_PRIMES = np.array(
    [
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    ],
    np.uint64,
)


def _keys(x: Any, labels: np.ndarray, is_vector: bool) -> np.ndarray:
    return mix(mix(hash_rows(x)) + labels.astype(np.uint64)).view(np.int64)


def _by_spark(x: Any, labels: np.ndarray, is_vector: bool) -> np.ndarray:
    """Spark's `xxhash64` of a row's stored values and its label, as format 2 has them."""
    hashes = np.full(len(labels), 42, np.uint64)
    if sparse.issparse(x) and is_vector:
        lengths = np.diff(x.indptr)
        for place in range(lengths.max()):
            rows = np.flatnonzero(lengths > place)
            hashes[rows] = _xxh64(x.data[x.indptr[rows] + place], hashes[rows])
    else:
        columns = sparse.csc_matrix(x) if sparse.issparse(x) else x
        for j in range(x.shape[1]):
            column = columns[:, j].toarray()[:, 0] if sparse.issparse(x) else columns[:, j]
            hashes = _xxh64(column, hashes)
    return _xxh64(labels, hashes).view(np.int64)


def _xxh64(values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """XXH64 of eight bytes."""
    one, two, three, four, five = _PRIMES
    hashes = (seeds + five + np.uint64(8)) ^ (
        _rotated((values + 0.0).view(np.uint64) * two, 31) * one
    )
    hashes = _rotated(hashes, 27) * one + four
    for shift, prime in ((33, two), (29, three), (32, np.uint64(1))):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * prime
    return hashes


def _rotated(bits: np.ndarray, by: int) -> np.ndarray:
    return (bits << np.uint64(by)) | (bits >> np.uint64(64 - by))


HASHES = {"rowKeys": _keys, "rowHashes": _by_spark}
