"""A fitted model on a table's rows: its answers for each, and its results on all."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import named_type
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._local.folder import SavedModel
from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._results.evaluation import Evaluation, evaluation_of, grouped, regrouped
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.scorer import Scorer, class_scores, probabilities
from pyspark_dslda._tables.hashes import HASHES, KEPT
from pyspark_dslda._tables.reader import FeatureReader, TableReader
from pyspark_dslda._tables.rows import Batches, Rows
from pyspark_dslda._tables.table import Table, held_out
from pyspark_dslda.core._scans.runner import row_sums

_CHANCE_MATCHES = 0.2  # A few matches may be rows that happen to repeat.

Hashes = dict[str, list[int]]


@dataclass(frozen=True)
class Answers:
    """For the rows of a batch that are `valid`."""

    valid: np.ndarray
    scores: np.ndarray  # the rule's
    predicted: np.ndarray  # class indices
    parts: pd.DataFrame | None  # as `LocalModel.contributions`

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

    def __init__(self, table: Table, saved: SavedModel, encoding: Encoding, explains: bool) -> None:
        model = saved.model
        self._local, self._places = LocalModel._of(saved), model.scorer.rule.features
        if not encoding.vector:
            encoding, self._places = encoding.in_use(self._places)
        self._reader = FeatureReader(table, encoding, model.scorer.width)
        self._skips, self._explains = model.params.get("handleInvalid") == "skip", explains
        self.columns, self._labels = self._local.columns, saved.labels
        if explains:
            model.scorer.known_means()  # Refuses an older model before any row is scored.

    def __call__(self, batch: pa.RecordBatch) -> Answers:
        (x, valid), local = self._selected(batch), self._local
        if not (valid.all() or self._skips):
            raise ValueError("a feature that the model uses has a gap, or infinity; fill it")
        scores = local._scorer.scores(x := x[valid], is_selected=True)
        predicted = (class_scores(scores) + local._shifts).argmax(axis=1)
        return Answers(valid, scores, predicted, local._parts(x) if self._explains else None)

    def count_skipped(self, rows: Rows) -> int:
        """The rows that get no answer. Only a model that skips invalid rows needs the scan."""
        return sum(rows.scan(self._reader.columns, self._count_invalid)) if self._skips else 0

    def _count_invalid(self, batches: Batches) -> int:
        return sum(int(np.sum(~self._selected(batch)[1])) for batch in batches)

    def _selected(self, batch: pa.RecordBatch) -> tuple[Any, np.ndarray]:
        """The (rows, selected features) matrix, and which of its rows are valid."""
        x, is_null = self._reader(batch)
        x = x[:, self._places]
        return x, _is_valid(x, is_null)

    def labels(self, is_typed: bool) -> pa.Array:
        """The classes, as text or in the type of the training labels."""
        names = pa.array(self._labels.classes, pa.string())
        return names.cast(named_type(self._labels.type)) if is_typed else names


def skipped_note(count: int) -> list[str]:
    cause = "a value that is needed is null, NaN or infinite, and handleInvalid is 'skip'"
    return [f"{count:,} row(s) were not scored: {cause}"] if count else []


def _is_valid(selected: Any, is_null: np.ndarray) -> np.ndarray:
    return ~is_null & np.isfinite(row_sums(selected)) if selected.shape[1] else ~is_null


def measure(
    table: Table, reader: TableReader, model: FittedModel, known: Hashes | None = None
) -> tuple[Evaluation, Hashes]:
    """The results on the held-out rows, if there are any, and else on all.

    The hashes are the lowest of the other rows; or given the `known` ones, those that are met.
    """
    function = partial(_measure, reader, model.scorer, model.shifts, known)
    parts = table.rows.scan(reader.columns, function)
    sums = regrouped([each for tables, _ in parts for each in tables])
    evaluation = evaluation_of(sums, model.numClasses, reader.skips_invalid, model.record)
    kinds = ["rowKeys"] if known is None else known
    hashes = {kind: sorted({h for _, own in parts for h in own[kind]})[:KEPT] for kind in kinds}
    for kind, all_known in (known or {}).items():
        if (share := len(hashes[kind]) / max(len(all_known), 1)) > _CHANCE_MATCHES:
            evaluation = replace(evaluation, _training_share=share)
    return evaluation, hashes


def _measure(
    reader: TableReader,
    scorer: Scorer,
    shifts: list[float],
    known: Mapping[str, list[int]] | None,
    batches: Batches,
) -> tuple[list[pd.DataFrame], Hashes]:
    sums: list[pd.DataFrame] = []
    hashes: Hashes = {kind: [] for kind in (["rowKeys"] if known is None else known)}
    for batch, labels in map(reader.labelled, batches):
        if not batch.num_rows:
            continue
        (x, is_null), is_out = reader.features(batch), held_out(batch)
        for kind, lowest in hashes.items():
            found = HASHES[kind](x, labels, reader.features.is_vector)[~is_out]
            found = found if known is None else found[np.isin(found, known[kind])]
            hashes[kind] = np.union1d(np.array(lowest, np.int64), found)[:KEPT].tolist()
        selected, wanted = x[:, scorer.rule.features], is_out | (not reader.has_held_out)
        scores = np.full((len(labels), len(scorer.rule.intercepts)), np.nan)
        valid = _is_valid(selected, is_null)
        scores[valid] = scorer.scores(selected[valid], is_selected=True)
        own = grouped(scores[wanted], labels[wanted], reader.weights(batch)[wanted], shifts)
        sums = [regrouped([*sums, own])]
    return sums, hashes
