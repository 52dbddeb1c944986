"""A bounded random sample of a shard's rows, on which the shard tests its own estimates."""

from __future__ import annotations

import numpy as np

from pyspark_dslda.core._moments.hashing import mix
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

_MAX_ENTRIES = 2**23
_MIN_ROWS = 300


class RowSample:
    """The distinct rows of each class with the lowest hashes. A rare class keeps all of its rows.

    So it does not depend on the order in which rows arrive, or on how samples are merged. Copies of
    a row become one row with their total weight.
    """

    def __init__(self, size: int, d: int) -> None:
        self.size = min(size, max(_MIN_ROWS, _MAX_ENTRIES // d))
        self.complete = True
        self._per_class = self.size
        self._bars: dict[int, np.uint64] = {}  # for each full class, the highest hash that it keeps
        self._parts: list[tuple[Rows, np.ndarray]] = []

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for rows, _ in self._parts)

    def add(self, part: Rows | RowSample) -> None:
        if isinstance(part, RowSample):
            self.complete &= part.complete
            self._per_class = min(self._per_class, part._per_class)
            self._parts += part._parts
        else:
            bars = np.full(part.labels.max() + 1, np.iinfo(np.uint64).max, np.uint64)
            for label in self._bars.keys() & range(len(bars)):
                bars[label] = self._bars[label]
            wanted = mix(part.hashes()) <= bars[part.labels]
            self.complete &= bool(wanted.all())
            if wanted.any():
                self._parts.append((part if wanted.all() else part[wanted], np.ones(wanted.sum())))
        if sum(len(rows) for rows, _ in self._parts) > 1.5 * self.size:
            self.rows()

    def rows(self) -> tuple[Rows, np.ndarray]:
        """The sample, by class, and how many copies each of its rows stands for."""
        rows = Rows.join([rows for rows, _ in self._parts])
        ranks = mix(rows.hashes())
        order = np.lexsort((ranks, rows.labels))
        labels, ranks = rows.labels[order], ranks[order]
        starts = np.flatnonzero(np.r_[True, (ranks[1:] != ranks[:-1]) | (np.diff(labels) != 0)])
        labels, ranks = labels[starts], ranks[starts]
        places = np.arange(len(labels)) - np.searchsorted(labels, labels)
        if len(places) > self.size:
            self._per_class = min(self._per_class, max(2, int(np.sort(places)[self.size])))
        kept, last = places < self._per_class, places == self._per_class - 1
        self.complete &= bool(kept.all())
        self._bars = dict(zip(labels[last].tolist(), ranks[last], strict=True))
        copies = np.concatenate([copies for _, copies in self._parts])
        sample = rows[order[starts[kept]]]
        sample.weights = np.add.reduceat(rows.weights[order], starts)[kept]
        self._parts = [(sample, np.add.reduceat(copies[order], starts)[kept])]
        return self._parts[0]

    def kurtosis(self, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Of each feature within classes, to two decimals. A constant's is the number of rows."""
        rows = self.rows()[0]
        second, fourth = np.zeros((2, rows.d))
        for block in rows.dense_blocks():
            shares = block.weights / rows.weights.sum()
            squares = ((block.x - means[block.labels]) / scales) ** 2
            second, fourth = second + shares @ squares, fourth + shares @ squares**2
        unknown = np.full(rows.d, float(len(rows)))
        return np.divide(fourth, second**2, out=unknown, where=second > 1e-100).round(2)


def gaussian_sample(sigma: np.ndarray, marginals: Marginals, size: int) -> RowSample:
    """A sample of Gaussian rows that have exactly these moments, where the real rows stay away.

    `sigma` is that of x / scales. The result does not depend on the signs of its eigenvectors.
    """
    sample, d = RowSample(size, len(sigma)), len(sigma)
    counts = marginals.rows
    while counts.sum() > sample.size and counts.max() > 2:  # The largest classes give up rows.
        counts = counts.clip(max=max(2, int(0.98 * counts.max())))
    labels = np.repeat(np.arange(len(counts)), counts)
    noise = np.random.default_rng(0).standard_normal((len(labels), d))
    for label in marginals.classes:
        noise[labels == label] -= noise[labels == label].mean(axis=0)
    values, vectors = np.linalg.eigh(sigma)
    real = values > 1e-11 * max(values[-1], 1.0)
    left, sizes, right = np.linalg.svd(noise @ vectors[:, real], full_matrices=False)
    # Whitening by the scatter of all the rows, the undrawn ones too, makes the moments exact.
    sizes /= np.sqrt(sizes**2 + (marginals.rows - counts).sum() + 1e-16)
    residuals = left * sizes @ right * np.sqrt(values[real]) @ vectors[:, real].T
    weights = marginals.weights[labels] / marginals.rows[labels]
    residuals *= np.sqrt(marginals.weights.sum() / weights)[:, None] * marginals.scales()
    keys = np.arange(len(labels), dtype=np.uint64)
    sample.add(Rows(marginals.means[labels] + residuals, labels, weights, keys))
    sample.complete &= bool((counts == marginals.rows).all())
    return sample
