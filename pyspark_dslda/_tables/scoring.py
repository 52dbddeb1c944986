"""A fitted model on a table's rows: its answers for each, and its results on all."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import named_type
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._io.rows import Batches, Rows
from pyspark_dslda._io.table import Table, held_out
from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import AdditiveModel, predictions, probabilities
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._summary.evaluation import Evaluation, evaluation_of, grouped, regrouped
from pyspark_dslda._summary.fitted_model import FittedModel


@dataclass(frozen=True)
class Answers:
    """For the rows of a batch that are `valid`."""

    valid: np.ndarray
    scores: np.ndarray
    predicted: np.ndarray  # class indices
    parts: np.ndarray | None  # as `AdditiveModel.contributions`

    @property
    def probabilities(self) -> np.ndarray:
        return probabilities(self.scores)

    def spread(self, values: Any) -> pa.Array:
        """With null for each of the other rows."""
        values = values if isinstance(values, pa.Array) else pa.array(values)
        places = pa.array(np.cumsum(self.valid) - 1, mask=~self.valid)
        return values if self.valid.all() else values.take(places)


class Predictor:
    """Reads only the columns that the model uses. `encoding` is the model's, fitted to `table`."""

    def __init__(
        self, table: Table, model: FittedModel, encoding: Encoding, explains: bool
    ) -> None:
        self._model, self._shifts, self._explains = model.for_scoring(), model.shifts, explains
        self._reader = FeatureReader(table, encoding.only(model.in_use), model.features.width)
        self._skips, self.columns = model.skips_invalid, model.columns

    def __call__(self, batch: pa.RecordBatch) -> Answers:
        values, scores = _scored(self._model, self._reader, batch)
        valid = np.isfinite(scores).all(axis=1)
        if not (valid.all() or self._skips):
            raise ValueError("a feature that the model uses has a gap, or infinity; fill it")
        parts = None
        if self._explains:
            parts = self._model.contributions(_in_use(self._model, values)[valid], self._shifts)
        return Answers(valid, scores[valid], predictions(scores[valid], self._shifts), parts)

    def count_skipped(self, rows: Rows) -> int:
        """The rows that get no answer. Only a model that skips invalid rows needs the scan."""
        return sum(rows.scan(self._reader.columns, self._count_invalid)) if self._skips else 0

    def _count_invalid(self, batches: Batches) -> int:
        scores = (_scored(self._model, self._reader, batch)[1] for batch in batches)
        return sum(int(np.sum(~np.isfinite(each).all(axis=1))) for each in scores)

    def labels(self, is_typed: bool) -> pa.Array:
        """The classes, as text or in the type of the training labels."""
        labels = self._model.labels
        names = pa.array(labels.classes, pa.string())
        return names.cast(named_type(labels.type)) if is_typed and labels.type else names


def _scored(
    model: AdditiveModel, reader: FeatureReader, batch: pa.RecordBatch
) -> tuple[Any, np.ndarray]:
    """The reader's values, and the scores."""
    values, is_null = reader.values(batch)
    scores = model.scores(_in_use(model, values))
    scores[is_null] = np.nan
    return values, scores


def _in_use(model: AdditiveModel, values: Any) -> Any:
    """From the values of those inputs, or of all."""
    return values if values.shape[1] == len(model.in_use) else values[:, model.in_use]


def skipped_note(count: int) -> list[str]:
    text = (
        "{count:,} row(s) were not scored: a value that is needed is null, NaN or infinite, and "
        "{@handleInvalid} is 'skip'"
    )
    return [Message(text, code="not_scored", count=count)] if count else []


def measure(
    table: Table, reader: TableReader, model: FittedModel
) -> tuple[Evaluation, list[float]]:
    """The results on the held-out rows, if there are any, and else on all; and `inputSums`."""
    function = partial(_measure, reader, model.for_scoring(), model.shifts)
    parts = table.rows.scan(reader.columns, function)
    sums = regrouped([each for tables, _ in parts for each in tables])
    evaluation = evaluation_of(sums, model.numClasses, reader.skips_invalid, model.record)
    totals, known = np.sum([own for _, own in parts], axis=0), model.record.inputSums
    if known and np.allclose(totals, known, rtol=1e-7, atol=0):
        evaluation = replace(evaluation, _training_share=1.0)
    return evaluation, totals.tolist()


def _measure(
    reader: TableReader, model: AdditiveModel, shifts: list[float], batches: Batches
) -> tuple[list[pd.DataFrame], np.ndarray]:
    sums, totals = list[pd.DataFrame](), np.zeros(2)
    for batch, labels in map(reader.labelled, batches):
        if not batch.num_rows:
            continue
        _, scores = _scored(model, reader.features, batch)
        totals += len(scores), np.nansum(np.abs(scores[:, 0]))
        wanted = held_out(batch) | (not reader.has_held_out)
        own = grouped(scores[wanted], labels[wanted], reader.weights(batch)[wanted], shifts)
        sums = [regrouped([*sums, own])]
    return sums, totals
