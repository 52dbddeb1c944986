"""The scans behind drift: one for a model's bins, and one of new rows against them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain, type_name
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.text import tidy
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import HELD_OUT, Cells, Table, held_out
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.drift import (
    Bins,
    Histogram,
    counted,
    drift_table,
    saved_bins,
    variables,
)
from pyspark_dslda._summary.evaluation import Evaluation, evaluation_of, grouped, regrouped
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.matching import Prepared, labelled_rows, level_notes, prepare

MAX_GROUPS = 1000
# A sample of n rows adds about 9 / n to an index.
_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS, _SAMPLE_CELLS = 30_000, 2000, 1_000_000
_DATE = re.compile(r"(\d{4}-\d\d)-\d\d([ T]|$)")


def training_bins(
    table: Table, reader: TableReader, model: FittedModel
) -> list[dict[str, Any]] | None:
    """Of each input in use and of the score, on the rows that were fitted. None for vectors."""
    if model.inputs.vector:
        return None
    encoding = model.inputs.only(model.in_use)
    features = FeatureReader(table, encoding)
    columns = [*features.columns, *reader.label.cells.columns, *[HELD_OUT] * reader.has_held_out]
    function = partial(_histograms, reader, features, model.for_scoring())
    enough = min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // len(columns), _LEAST_SAMPLE_ROWS))
    rows = table.rows.sampled(columns, enough / model.summary.numRows)
    parts = [part for part in rows.scan(columns, function) if part]
    levels = [
        None if feature.levels is None else len(feature.levels) for feature in encoding.features
    ]
    levels.append(model.numClasses if model.numClasses > 2 else None)
    totals = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
    return [vars(Bins.of(*each)) for each in zip(totals, levels, strict=True)]


def _histograms(
    reader: TableReader, features: FeatureReader, model: AdditiveModel, batches: Batches
) -> list[Histogram]:
    sums: list[Histogram] = []
    for whole in batches:
        if (batch := reader.labelled(whole, ~held_out(whole))[0]).num_rows:
            values = features.values(batch)[0]
            own = [*map(Histogram.of, variables(values, model.scores(values)))]
            sums = [a + b for a, b in zip(sums, own, strict=True)] if sums else own
    return sums


@dataclass(frozen=True)
class Period:
    """Some of the new rows: all, or those with one value or month."""

    name: str | None  # None for all
    rows: int
    drift: pd.DataFrame
    evaluation: Evaluation | None  # of those that have a label


@dataclass
class _Sums:
    counts: list[np.ndarray]  # for each variable, by bin
    results: list[pd.DataFrame] = field(default_factory=list)  # as `grouped` gives them

    def __add__(self, other: "_Sums") -> "_Sums":
        results = [*self.results, *other.results]
        counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        return _Sums(counts, [regrouped(results)] if results else [])


@dataclass(frozen=True)
class _Counter:
    """What a worker needs to sum its rows."""

    model: AdditiveModel
    shifts: list[float]
    bins: list[Bins]
    features: FeatureReader
    labels: TableReader | None
    by: Cells | None

    def __call__(self, batches: Batches) -> dict[str, _Sums]:
        sums: dict[str, _Sums] = {}
        for batch in batches:
            _add_to(sums, self._of(batch))
        return sums

    def _of(self, batch: pa.RecordBatch) -> Iterator[tuple[str, _Sums]]:
        values = self.features.values(batch)[0]
        scores, names = self.model.scores(values), self._groups(batch)
        if self.labels:
            labels, weights = self.labels.label(batch, float), self.labels.weights(batch)
        for name, rows in pd.Series(names).groupby(names).indices.items():
            sums = _Sums(counted(self.bins, variables(values[rows], scores[rows])))
            if self.labels and len(rows := rows[~np.isnan(labels[rows])]):
                sums.results = [grouped(scores[rows], labels[rows], weights[rows], self.shifts)]
            yield str(name), sums

    def _groups(self, batch: pa.RecordBatch) -> np.ndarray:
        if not self.by:
            return np.full(batch.num_rows, "", object)
        texts, codes = self.by.texts(batch)
        names = (tidy(text) for text in texts.to_pylist())
        return np.array([m[1] if (m := _DATE.match(n)) else n for n in names], object)[codes[:, 0]]


def _add_to(sums: dict[str, _Sums], more: Iterator[tuple[str, _Sums]]) -> None:
    for name, own in more:
        sums[name] = sums[name] + own if name in sums else own
        if len(sums) > MAX_GROUPS:
            raise ValueError(
                f"--by makes over {MAX_GROUPS:,} groups; name a column with fewer values, or one "
                "of dates such as 2024-01-31, which go by month"
            )


def monitor(
    source: Source, model: FittedModel, by: str | None = None, measures: bool = False
) -> tuple[list[Period], list[str]]:
    """All the rows, and then each group of `by`; with the notes on the table.

    If it `measures` and the table has labels, it evaluates the rows that have one.
    """
    bins, schema = saved_bins(model.record.bins), model.schema
    prepared = prepare(source, schema, labelled=None if measures else False)
    table = prepared.table
    table.notes += level_notes(prepared, model)
    labels = labelled_rows(source, prepared, schema)[0] if _has_labels(prepared) else None
    features = FeatureReader(table, prepared.encoding.only(model.in_use))
    groups = None if by is None else table.cells([_group_column(table, by)])
    counter = _Counter(model.for_scoring(), model.shifts, bins, features, labels, groups)
    source.engine.describe("measuring the drift")
    readers: Sequence[FeatureReader | TableReader | Cells | None] = features, labels, groups
    columns = [name for reader in readers if reader for name in reader.columns]
    sums: dict[str, _Sums] = {}
    for part in table.rows.scan(columns or table.own_columns[:1], counter):
        _add_to(sums, iter(part.items()))
    first, *rest = sums.values()
    named = [(name, sums[name]) for name in sorted(sums, key=_in_order)] if groups else []
    return [_period(model, *each) for each in [(None, sum(rest, first)), *named]], table.notes


def _has_labels(prepared: Prepared) -> bool:
    """The column may be there before any outcome is known."""
    if prepared.label is None:
        return False
    content = prepared.found.columns.get(prepared.label)
    return content is None or content.present > 0


def _group_column(table: Table, name: str) -> int:
    at = Columns(table.names).find(name, "--by")
    if not is_plain(table.types[at]):
        raise ValueError(f"--by names {name!r}, which holds {type_name(table.types[at])}")
    return at


def _in_order(name: str) -> list[int | str]:
    """Numbers go by their values, so that 9 comes before 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def _period(model: FittedModel, name: str | None, sums: _Sums) -> Period:
    evaluation = None
    for results in sums.results:
        if results["weight"].sum() > 0:
            evaluation = evaluation_of(results, model.numClasses, True, model.record)
    drift = drift_table(model.columns, saved_bins(model.record.bins), sums.counts)
    return Period(name, int(sums.counts[-1].sum()), drift, evaluation)
