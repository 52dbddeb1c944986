"""Learning a feature transform."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyspark_dslda.core._fitting.runner import Census, Partition, Records
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform

_QUANTILE_ROWS = 5000


def learn_transform(view: View, kind: str) -> Transform:
    """Only normal scores need a pass. With no rows they are left out, and the fit says why."""
    if kind != "normal":
        return Transform(kind)
    return dict(view.run(QuantilePass())).get("quantiles", Transform())


class QuantilePass:
    description = "quantiles of the features"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        unlabelled = (replace(b.rows, labels=0 * b.rows.labels) for b in partition.batches)
        if (rows := _sample(unlabelled)) is not None:
            yield "quantiles", rows

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Transform]:
        if (rows := _sample(values)) is not None:
            yield Transform.normal_scores(rows)


def _sample(parts: Iterator[Rows]) -> Rows | None:
    sample, census = None, Census()
    for rows in parts:
        census.check_width(rows.d)
        sample = sample or RowSample(_QUANTILE_ROWS, rows.d)
        sample.add(rows)
    return sample.rows()[0] if sample else None
