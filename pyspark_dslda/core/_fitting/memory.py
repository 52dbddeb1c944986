"""The runner for arrays in memory, which tests and benchmarks use."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda.core._fitting.runner import Batch, Census, Partition, Pass, Records
from pyspark_dslda.core._moments.rows import Rows


class ArrayRunner:
    """One partition. `x` is an (n, d) array or CSR matrix, and the others have a value a row."""

    def __init__(self, x: Any, labels: np.ndarray, sites: Any = None, weights: Any = None) -> None:
        rows = Rows(x, labels, np.ones(len(labels)) if weights is None else weights)
        names = None if sites is None else np.asarray(sites).astype(str)
        self._batch = Batch(rows, names)
        self.width, self.classes = rows.d, 0

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        by_key: dict[str, list[Any]] = {}
        census = Census(self.width, class_rows=Counter(self._batch.rows.labels.tolist()))
        for key, value in job.map(Partition(0, iter([replace(self._batch)]), census)):
            by_key.setdefault(key, []).append(value)
        for key in sorted(by_key):
            yield from ((key, result) for result in job.reduce(key, iter(by_key.pop(key)), 1))
