"""The model for raw tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._local import inputs
from pyspark_dslda._local.folder import Labels, SavedModel
from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._results.evaluation import Evaluation
from pyspark_dslda._results.model import FittedModel, checked_thresholds
from pyspark_dslda._results.summary import Summary
from pyspark_dslda._settings.features import pick_names
from pyspark_dslda._tables.matching import evaluate
from pyspark_dslda._tables.scoring import Predictor
from pyspark_dslda._tables.source import Source
from pyspark_dslda._tables.table import Cells
from pyspark_dslda._tables.wording import as_sentences, errors_in_python
from pyspark_dslda.spark._tables.encoder import NUMBERS, as_lists, named_frame
from pyspark_dslda.spark._tables.params import OUTPUTS, TableParams
from pyspark_dslda.spark._tables.rows import from_frame
from pyspark_dslda.spark._tables.saving import FolderReader, FolderWriter

_PARTS = pa.map_(pa.string(), pa.float64())


class TableLDAModel(TableParams, Model, MLReadable, MLWritable):
    """It comes from `TableLDA.fit`, or from `load`, which also opens what `dslda train` saved.

    `transform` needs only `selectedColumns`. It adds `predictedLabel`, one of the training labels;
    `prediction`, its place in `classNames`; and `probability`, a vector in that order. With
    `contributionCol` it adds a map from each column to its part in the row's log odds.
    """

    _value: SavedModel

    @classmethod
    def _of(cls, saved: SavedModel) -> TableLDAModel:
        model = cls()._resetUid(saved.uid)
        model._value, fit = saved, saved.model.params
        # The fit's own lists and columns are those of the encoded rows.
        own = {n: v for n, v in fit.items() if not n.endswith(("Col", "Groups", "forcedFeatures"))}
        own |= {
            "labelCol": saved.labels.column,
            **saved.params,
            "thresholds": fit.get("thresholds"),
        }
        return model._set(**{name: value for name, value in own.items() if model.hasParam(name)})

    @property
    def _saved(self) -> SavedModel:
        """With the Params as they are now."""
        checked_thresholds(thresholds := self.getThresholds())
        labels = replace(self._value.labels, column=self.getLabelCol())
        saved = replace(self._value, params=self._given(), labels=labels, uid=self.uid)
        return saved.with_thresholds(thresholds)

    @property
    def selectedColumns(self) -> list[str]:
        """Those that the model uses, in the table's order."""
        return self.toLocal().columns

    @property
    def classNames(self) -> list[str]:
        return list(self._value.labels.classes)

    @property
    def featureNames(self) -> list[str]:
        """Of all the features. A category has one for each level, called COLUMN=LEVEL."""
        scorer = self._value.model.scorer
        return pick_names(scorer.all_names, range(scorer.width))

    @property
    def summary(self) -> Summary:
        return self._value.model.summary

    def toLocal(self) -> LocalModel:
        """This model with its present `thresholds`, to score raw tables with no Spark."""
        return LocalModel._of(self._saved)

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve on labelled rows."""
        with errors_in_python():
            evaluation, notes = evaluate(Source(from_frame(dataset)), self._saved)
        as_sentences(note for note in notes if "training rows, so" not in note)
        return evaluation

    def _transform(self, dataset: DataFrame) -> DataFrame:
        table, saved = from_frame(dataset), self._saved
        names = {output: name for output in OUTPUTS if (name := self._optional(output))}
        with errors_in_python():
            predictor = Predictor(table, saved, saved.encoding, "contributionCol" in names)
        if (label := Columns(table.names).get(saved.labels.column)) is None:
            names.pop("indexedLabelCol", None)
        taken = [name.lower() for name in (*table.names, *names.values())]
        for name in (name for name in names.values() if taken.count(name.lower()) > 1):
            raise ValueError(
                f"Column {name!r} already exists. Drop it, or give the output another name."
            )
        classes = saved.labels.classes
        nominal = {"type": "nominal", "vals": classes}
        kinds = {"predictedLabelCol": predictor.labels(True).type, "probabilityCol": NUMBERS}
        kinds |= {"contributionCol": _PARTS}
        about = {
            "probabilityCol": {"num_attrs": len(classes)},
            "predictionCol": nominal,
            "indexedLabelCol": nominal,
        }
        step = _Outputs(predictor, [*names], table.cells([label or 0]), saved.labels)
        added = [(name, kinds.get(output, pa.float64())) for output, name in names.items()]
        attributes: dict[str, Any] = {name: about[o] for o, name in names.items() if o in about}
        return named_frame(table.extended(step, added), attributes)

    def write(self) -> MLWriter:
        return FolderWriter(self._saved)

    @classmethod
    def read(cls) -> MLReader[Any]:
        return FolderReader(cls._of)

    def _described(self) -> FittedModel:
        return self._saved.model

    def __repr__(self) -> str:
        if not hasattr(self, "_value"):
            return self.uid
        names = self.selectedColumns
        shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        return f"TableLDAModel: uid={self.uid}, classes={self.classNames[:8]}, columns=[{shown}]"

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


@dataclass(frozen=True)
class _Outputs:
    """The columns for these `outputs`, which are names of Params."""

    predictor: Predictor
    outputs: list[str]
    label: Cells
    labels: Labels

    def __call__(self, batch: pa.RecordBatch) -> list[pa.Array]:
        answers = self.predictor(batch)
        makers: dict[str, Callable[[], Any]] = {
            "predictedLabelCol": lambda: self.predictor.labels(True).take(answers.predicted),
            "predictionCol": lambda: answers.predicted.astype(float),
            "probabilityCol": lambda: as_lists(answers.probabilities),
            "contributionCol": lambda: _as_maps(answers.parts),
        }
        return [
            answers.spread(makers[output]()) if output in makers else self._classes(batch)
            for output in self.outputs
        ]

    def _classes(self, batch: pa.RecordBatch) -> pa.Array:
        (cells,) = self.label.arrays(batch)
        indices = inputs.class_indices(cells, self.labels.classes, self.labels.above)
        return pa.array(indices, mask=np.isnan(indices))


def _as_maps(parts: Any) -> pa.Array:
    rows, columns = parts.shape
    names = pa.array([*parts.columns], pa.string()).take(np.tile(np.arange(columns), rows))
    starts = np.arange(rows + 1, dtype=np.int32) * columns
    return pa.MapArray.from_arrays(starts, names, parts.to_numpy().ravel())
