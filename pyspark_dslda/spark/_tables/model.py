"""The model for raw tables."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import Model
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from pyspark_dslda._cells.encoding import CellReader
from pyspark_dslda._cells.entries import is_array, not_arrays, wanted_entries
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._local.inputs import class_indices
from pyspark_dslda._messages import code_of
from pyspark_dslda._model.additive import CONSTANT
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.monitoring import evaluate, monitor
from pyspark_dslda._tables.sentences import as_sentences, errors_in_python
from pyspark_dslda.spark import _columns, _score_udf, _scoring
from pyspark_dslda.spark._base_model import ModelMembers, Output, shown
from pyspark_dslda.spark._tables.params import TableParams
from pyspark_dslda.spark._tables.rows import from_frame


class TableLDAModel(ModelMembers, TableParams, Model):
    """It comes from `TableLDA.fit`, or from `load`, which also opens what `dslda train` saved.

    `transform` needs only `selectedColumns`. It adds `rawPrediction` and `probability`, vectors in
    the order of `classNames`; `prediction`, a place among those; and `predictedLabel`, the label
    itself. With `contributionCol` it adds a map from each column to its part in the log odds.
    """

    @classmethod
    def _of(cls, fitted: FittedModel) -> TableLDAModel:
        model = cls()._resetUid(fitted.uid)
        model._fitted = fitted
        return model._set(**{n: v for n, v in fitted.params.items() if model.hasParam(n)})

    @property
    def selectedColumns(self) -> list[str]:
        """Those that the model uses, in the table's order; and last any `timeCol` that it needs."""
        return self._fitted.columns_read

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve on labelled rows."""
        with errors_in_python():
            evaluation, notes = evaluate(Source(from_frame(dataset)), self._described())
        as_sentences(note for note in notes if code_of(note) != "training_rows")
        return evaluation

    def driftTable(self, dataset: DataFrame) -> pd.DataFrame:
        """The population stability index, `psi`, of each `column` in use and of `(score)`.

        It compares these rows with the training rows: under 0.1 is stable, and over 0.25 a shift.
        """
        with errors_in_python():
            (whole,), _ = monitor(Source(from_frame(dataset)), self._fitted)
        return whole.drift

    def _transform(self, dataset: DataFrame) -> DataFrame:
        table = from_frame(dataset)
        if not (entries := wanted_entries(table.names, self._fitted.columns)):
            return self._scored(dataset)
        for entry in (each for each in entries if not is_array(table.types[each.column])):
            raise not_arrays(entry)
        fields = dataset.schema.fields
        added = [F.get(_columns.column(fields[e.column]), e.at).alias(e.name) for e in entries]
        return self._scored(dataset.select("*", *added)).drop(*(entry.name for entry in entries))

    def _scored(self, dataset: DataFrame) -> DataFrame:
        model, table = self._described(), from_frame(dataset)
        encoding, columns = model.inputs.only(model.in_use), Columns(table.names)
        with errors_in_python():
            places = columns.find_all(encoding.columns, "the model needs it")
            if not encoding.vector:
                CellReader(encoding, [table.types[at] for at in places])  # It checks the types.
        label = columns.get(model.labels.column) if self.getIndexedLabelCol() else None
        frame, fields = _columns.distinct(dataset, [*places, *([] if label is None else [label])])

        explains = bool(self.getContributionCol())
        outputs = _score_udf.Outputs.of(model, projects=False, explains=explains)
        if encoding.vector:
            field = _columns.features_field(frame, fields[0].name)
            scored = _scoring.score_vectors(frame, field, outputs, model.skips_invalid)
        else:
            scores = _score_udf.of_columns(outputs, encoding, fields[: len(places)])
            scored = frame.withColumn(_scoring.SCORES, scores)
        if model.skips_invalid:
            scored = scored.where(f"{_scoring.SCORES} IS NOT NULL")
        scored = self._with_outputs(
            scored, self._outputs(model, None if label is None else fields[-1])
        )
        names = [*dataset.columns, *scored.columns[len(dataset.columns) :]]
        return scored if frame is dataset else scored.toDF(*names)

    def _outputs(self, model: FittedModel, label: StructField | None) -> list[Output]:
        nominal = {"type": "nominal", "vals": model.classNames}
        raw, probability, prediction = self._usual_outputs(model.shifts, nominal)
        classes = F.array(*map(F.lit, model.classNames))
        predicted = classes[prediction[1].cast("int")].cast(model.labels.type or "string")
        outputs = [raw, ("predictedLabelCol", predicted, {}), prediction, probability]
        if label:
            outputs.append(("indexedLabelCol", _indexed(label, model.labels), nominal))
        if self.getContributionCol():
            names = F.array(*map(F.lit, [*model.columns, CONSTANT]))
            parts = F.slice(_scoring.SCORES, len(model.intercepts) + 1, len(model.columns) + 1)
            outputs.append(("contributionCol", F.map_from_arrays(names, parts), {}))
        return outputs

    def __repr__(self) -> str:
        if not hasattr(self, "_fitted"):
            return self.uid
        return (
            f"TableLDAModel: uid={self.uid}, classes={self.classNames[:8]}, "
            f"columns=[{shown(self.selectedColumns)}]"
        )


def _indexed(field: StructField, labels: Labels) -> Column:
    cells = _score_udf.as_cells(field, is_number=False)
    return _score_udf.arrow_udf(partial(_class_indices, labels), "double", [cells])


def _class_indices(labels: Labels, cells: pa.Array) -> pa.Array:
    indices = class_indices(cells, labels.classes, labels.above)
    return pa.array(indices, mask=np.isnan(indices))
