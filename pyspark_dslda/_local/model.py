"""A fitted model that scores with no Spark and no Java."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.arrays import from_pandas
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._local import folder, inputs
from pyspark_dslda._local.sql import query
from pyspark_dslda._local.storage import LocalStorage, local_path
from pyspark_dslda._results.evaluation import Evaluation, evaluation_of, grouped
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.scorer import (
    Scorer,
    class_scores,
    pick_names,
    probabilities,
    wrong_width,
)

CONSTANT = "(constant)"


class LocalModel:
    """It comes from `LocalModel.load`, or from a Spark model's `toLocal()`.

    Its methods take `rows` as a table (pandas, Arrow, Polars and the like) or dictionaries, whose
    columns are matched by name; or as an (n, d) array or SciPy sparse matrix of all the features.
    A model that was fitted on a raw table fills gaps and reads categories as `dslda predict` does.

    - `classes`: the labels, in the order of the columns of `predict_proba`.
    - `columns`: the names of the columns that the model uses. It needs no others.
    """

    _saved: folder.SavedModel  # MLflow's copy has none, and only scores.

    def __init__(self, fields: dict[str, Any]) -> None:
        """Not for users. `fields` are plain JSON values, which docs/format.md lists."""
        self._fields, self._scorer = fields, Scorer.of(fields["model"])
        self._shifts = self._scorer.shifts(fields["thresholds"])
        self._whole = Encoding.from_json(fields["encoding"]) if fields["encoding"] else None
        self._encoding: Encoding | None = None  # of the columns in use
        self._column_of = self._scorer.names  # for each selected feature
        self._vector_column = (self._whole and self._whole.vector) or fields["featuresCol"]
        if self._whole and not self._whole.vector:
            self._encoding, self._places = self._whole.in_use(self._scorer.rule.features)
            owners = [column for column, at in self._encoding.places.items() for _ in at]
            self._column_of = [owners[at] for at in self._places]
        self.columns: list[str] = list(dict.fromkeys(self._column_of))
        self.classes: np.ndarray = _labels(fields["classes"], fields["labelType"])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> LocalModel:
        """From a local folder that any model's `save`, or `dslda train`, wrote in any release."""
        return cls._of(folder.load(LocalStorage(), _local(path)))

    @classmethod
    def _of(cls, saved: folder.SavedModel) -> LocalModel:
        state, params = saved.model.state, saved.model.params
        # A text file has no types.
        kind = None if saved.table.separator else saved.labels.type
        fields = {
            "model": state,
            "encoding": None if saved.is_bare else saved.encoding.to_json(),
            "classes": saved.labels.classes,
            "thresholds": params.get("thresholds"),
            "featuresCol": params.get("featuresCol", "features"),
            "labelType": state.get("labelType") if saved.is_bare else kind,
        }
        model = cls(fields)
        model._saved = saved
        return model

    def predict(self, rows: Any) -> np.ndarray:
        """(n,) labels. They follow the model's `thresholds`, if it has any."""
        return self._predicted(self._scores(rows))

    def predict_proba(self, rows: Any) -> np.ndarray:
        """(n, classes)."""
        return probabilities(self._scores(rows))

    def evaluate(self, rows: Any, labels: Any) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve, given a label for each row.

        Rows whose label is missing are left out, and counted in `numSkipped`.
        """
        scores, classes = self._scores(rows), self._fields["classes"]
        cells = from_pandas(
            labels if isinstance(labels, pd.Series) else pd.Series(np.asarray(labels, object))
        )
        indices = inputs.class_indices(cells, classes, self._saved.labels.above)
        if len(indices) != len(scores):
            raise ValueError(f"There are {len(scores)} rows and {len(indices)} labels. Match them.")
        sums = grouped(scores, indices, np.ones(len(scores)), self._shifts)
        return evaluation_of(sums, len(classes), True, self._saved.model.record)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a local folder that every later release opens, with Spark or without."""
        folder.save(LocalStorage(), self._saved, _local(path), overwrite)

    def _described(self) -> FittedModel:
        return self._saved.model

    def contributions(self, rows: Any) -> pd.DataFrame:
        """Each column's part in each row's log odds, against the mean training row.

        With the last column, `(constant)`, a row adds up to the log odds of the second class; or,
        with more than two classes, to those of the predicted class against the next.
        """
        x, is_selected = self._features(rows)
        if not is_selected and x.shape[1] != self._scorer.width:
            raise ValueError(wrong_width(self._scorer.width, x.shape[1]))
        table = self._parts(x if is_selected else x[:, self._scorer.rule.features])
        return table.set_axis(rows.index) if isinstance(rows, pd.DataFrame) else table

    def _parts(self, selected: Any) -> pd.DataFrame:
        dense = selected if isinstance(selected, np.ndarray) else selected.toarray()
        parts, constants = self._scorer.contributions(dense, self._shifts)
        # A category's dummies lie together, and add up to one part.
        owners = np.array([*self._column_of, CONSTANT], object)
        starts = np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))
        sums = np.add.reduceat(np.c_[parts, constants], starts, axis=1)
        return pd.DataFrame(sums, columns=owners[starts].tolist())

    def to_sql(self, table: str, dialect: str = "spark", prefix: str = "") -> str:
        """A query that adds `prediction` and each `probability_CLASS` to the rows of `table`.

        `dialect` is "spark", "postgres", "duckdb" or "sqlite". The table needs all of `columns`.
        `prefix` goes before the added names, for a table that has such columns already.
        """
        labels = dict(zip(self._fields["classes"], self.classes.tolist(), strict=True))
        return query(self._scorer, self._whole, labels, self._shifts, table, dialect, prefix)

    def to_mlflow(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a folder that MLflow serves with no Java. It needs the `mlflow` extra."""
        from pyspark_dslda._local import pyfunc

        pyfunc.save(
            self._fields, self._encoding, self._scorer, self._table, os.fspath(path), overwrite
        )

    def _table(self, rows: Any) -> pd.DataFrame:
        """The columns that `dslda predict` adds."""
        scores, names = self._scores(rows), [f"probability_{c}" for c in self._fields["classes"]]
        index = rows.index if isinstance(rows, pd.DataFrame) else None
        table = pd.DataFrame(probabilities(scores), index, names)
        table.insert(0, "prediction", self._predicted(scores))
        return table

    def _predicted(self, scores: np.ndarray) -> np.ndarray:
        return self.classes[(class_scores(scores) + self._shifts).argmax(axis=1)]

    def _scores(self, rows: Any) -> np.ndarray:
        return self._scorer.scores(*self._features(rows))

    def _features(self, rows: Any) -> tuple[Any, bool]:
        """An array or a CSR matrix, and whether it holds only the selected features."""
        if hasattr(rows, "sparkSession"):
            raise TypeError("LocalModel scores rows in memory. Call toPandas(), or use transform.")
        if (table := inputs.as_table(rows)) is not None:
            # Only pandas marks columns as having no names. Other libraries make some up.
            is_unnamed = not (self._has_names or isinstance(rows, pd.DataFrame | Mapping))
            return self._table_features(table, is_unnamed and not self._is_named_in(table))
        if hasattr(rows, "tocsr"):
            return rows.tocsr(), False
        x = np.atleast_2d(rows.toArray() if hasattr(rows, "toArray") else rows)
        if x.ndim != 2 or x.dtype.kind not in "biuf":
            raise TypeError("Expected an (n, d) array of numbers. For text, pass a table.")
        if self._whole and self._encoding and x.shape[1] == len(self._whole.features):
            return self._table_features(pd.DataFrame(x, columns=self._whole.columns))
        return x, False

    def _table_features(self, table: inputs.Table, by_position: bool = False) -> tuple[Any, bool]:
        if self._encoding:
            return inputs.encoded(table, self._encoding)[:, self._places], True
        names, width = inputs.names_of(table), self._scorer.width
        if self._vector_column in names:
            vectors = inputs.vectors(table, self._vector_column, width)
            if vectors is not None:
                return vectors, False
        if by_position or (len(names) == width and names == [*map(str, range(width))]):
            return inputs.numbers(inputs.taken(table, range(len(names)))), False
        values = inputs.numbers(inputs.columns_of(table, self.columns))
        if len(self.columns) < len(self._column_of):  # A curve has several terms.
            values = values[:, [*map(self.columns.index, self._column_of)]]
        return values, True

    @property
    def _has_names(self) -> bool:
        """Whether training named the features, which else are features_0, features_1 and so on."""
        made_up = pick_names(self._vector_column or "features", self._scorer.rule.features)
        return bool(self._encoding) or self._scorer.names != made_up

    def _is_named_in(self, table: inputs.Table) -> bool:
        """Whether the table has any column that the model reads."""
        columns = Columns(inputs.names_of(table))
        return any(columns.get(name) is not None for name in self.columns)

    def __repr__(self) -> str:
        return f"LocalModel: {len(self.classes)} classes, {len(self.columns)} columns in use"


def _local(path: str | os.PathLike[str]) -> str:
    if (plain := local_path(os.fspath(path))) is None:
        raise ValueError(
            f"LocalModel takes local folders. Copy {path} to this machine, or from it."
        )
    return plain


def label_type(labels: np.ndarray) -> str:
    """Spark's name for the type of these labels."""
    names = {"boolean": "boolean", "integer": "bigint", "floating": "double"}
    return names.get(pd.api.types.infer_dtype(labels), "string")


def _labels(names: list[str], kind: str | None) -> np.ndarray:
    """In Spark's type `kind`. Where that is unknown, only whole numbers become numbers."""
    if kind == "boolean":
        return np.array([name.lower() == "true" for name in names])
    if kind and re.match("double|float|decimal", kind):
        return np.array(names, float)
    if kind != "string" and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names):
        return np.array(names, np.int64)
    return np.array(names, object)
