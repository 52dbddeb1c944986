"""A fitted model that scores with no Spark and no Java."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.arrays import from_pandas
from pyspark_dslda._cells.encoding import Feature, plain
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._export.sql import query
from pyspark_dslda._io.storage import Storage, local_path
from pyspark_dslda._local import inputs
from pyspark_dslda._model.additive import (
    CONSTANT,
    all_scored,
    predictions,
    probabilities,
    wrong_width,
)
from pyspark_dslda._persistence import folder
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.drift import counted, drift_table, saved_bins, variables
from pyspark_dslda._summary.evaluation import Evaluation, evaluation_of, grouped
from pyspark_dslda._summary.fitted_model import FittedModel


class LocalModel:
    """It comes from `LocalModel.load`, or from a Spark model's `toLocal()`.

    Its methods take `rows` as a table (pandas, Arrow, Polars and the like) or dictionaries, whose
    columns are matched by name; or as an (n, d) array or SciPy sparse matrix of all the features.
    A model that was fitted on a raw table fills gaps and reads categories as `dslda predict` does.

    - `classes`: the labels, in the order of the columns of `predict_proba`.
    - `columns`: the names of the columns that the model uses. It needs no others.
    """

    def __init__(self, model: FittedModel) -> None:
        """Not for users."""
        self._model, self._shifts = model, model.shifts
        self._encoding = model.inputs.only(model.in_use)
        if model.inputs.vector:  # A table may have a column for each of the features.
            self._encoding = replace(
                model.inputs, features=[*map(Feature, model.columns)], vector=None
            )
        self.columns: list[str] = model.columns_read
        is_text = model.table and model.table.separator  # Such a file has no types.
        self.classes: np.ndarray = _labels(model.classNames, "" if is_text else model.labels.type)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> LocalModel:
        """From a local folder that any model's `save`, or `dslda train`, wrote in any release."""
        return cls(folder.load(Storage(), _local(path)))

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
        scores, classes = self._scores(rows), self._model.classNames
        cells = from_pandas(
            labels if isinstance(labels, pd.Series) else pd.Series(np.asarray(labels, object))
        )
        indices = inputs.class_indices(cells, classes, self._model.labels.above)
        if len(indices) != len(scores):
            raise ValueError(f"There are {len(scores)} rows and {len(indices)} labels. Match them.")
        sums = grouped(scores, indices, np.ones(len(scores)), self._shifts)
        return evaluation_of(sums, len(classes), True, self._model.record)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a local folder that every later release opens, with Spark or without."""
        folder.save(Storage(), self._model, _local(path), overwrite)

    def _described(self) -> FittedModel:
        return self._model

    def contributions(self, rows: Any) -> pd.DataFrame:
        """Each column's part in each row's log odds, against the mean training row.

        With the last column, `(constant)`, a row adds up to the log odds of the second class; or,
        with more than two classes, to those of the predicted class against the next.
        """
        model, (x, is_read) = self._model, self._read(rows)
        scored = model if is_read else model.on_features
        values = x if is_read else scored.select(x)
        all_scored(scored.scores(values))
        parts = scored.contributions(values, self._shifts)
        if scored is not model:  # A category's dummies lie together, and add up to one part.
            starts = model.inputs.starts[[*model.in_use, -1]]
            parts = np.add.reduceat(parts, model.selected.searchsorted(starts), axis=1)
        index = rows.index if isinstance(rows, pd.DataFrame) else None
        return pd.DataFrame(parts, index, [*model.columns, CONSTANT])

    def scorecardTable(
        self, points: float = 600, odds: float = 50, doubling: float = 20
    ) -> pd.DataFrame:
        """That of the Spark models: each `column`'s `bin`s, with their counts and `points`."""
        return self._model.scorecard_table(points, odds, doubling)

    def driftTable(self, rows: Any) -> pd.DataFrame:
        """The population stability index, `psi`, of each `column` in use and of `(score)`.

        It compares these rows with the training rows: under 0.1 is stable, and over 0.25 a shift.
        """
        bins, (values, is_read) = (
            saved_bins(self._model.record.settled("bins").bins),
            self._read(rows),
        )
        if not (is_read or self._model.inputs.vector):
            raise TypeError("Drift is measured on a table that has the model's own columns.")
        values = values if is_read else self._model.select(values)
        counts = counted(bins, variables(plain(values, len(bins) - 1), self._model.scores(values)))
        return drift_table(self._model.columns, bins, counts)

    def to_sql(
        self, table: str, dialect: str = "spark", prefix: str = "", any_types: bool = False
    ) -> str:
        """A query that adds `prediction` and each `probability_CLASS` to the rows of `table`.

        `dialect` is "spark", "postgres", "duckdb" or "sqlite". The table needs all of `columns`.
        `prefix` goes before the added names, for a table that has such columns already.
        With `any_types` the query is far longer, and also reads numbers that come as text.
        """
        labels = dict(zip(self._model.classNames, self.classes.tolist(), strict=True))
        return query(self._model, labels, self._shifts, table, dialect, prefix, any_types)

    def to_mlflow(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a folder that MLflow serves with no Java. It needs the `mlflow` extra."""
        from pyspark_dslda._local import pyfunc

        pyfunc.save(self._model, self._table, os.fspath(path), overwrite)

    def _table(self, rows: Any) -> pd.DataFrame:
        """The columns that `dslda predict` adds."""
        scores, names = self._scores(rows), [f"probability_{c}" for c in self._model.classNames]
        index = rows.index if isinstance(rows, pd.DataFrame) else None
        table = pd.DataFrame(probabilities(scores), index, names)
        table.insert(0, "prediction", self._predicted(scores))
        return table

    def _predicted(self, scores: np.ndarray) -> np.ndarray:
        return self.classes[predictions(scores, self._shifts)]

    def _scores(self, rows: Any) -> np.ndarray:
        x, is_read = self._read(rows)
        return all_scored(self._model.scores(x) if is_read else self._model.score_features(x))

    def _read(self, rows: Any) -> tuple[Any, bool]:
        """An array or a CSR matrix; and whether it has the inputs in use, or else all features."""
        if hasattr(rows, "sparkSession"):
            raise TypeError("LocalModel scores rows in memory. Call toPandas(), or use transform.")
        if (table := inputs.as_table(rows)) is not None:
            # Only pandas marks columns as having no names. Other libraries make some up.
            is_unnamed = not (self._has_names or isinstance(rows, pd.DataFrame | Mapping))
            return self._read_table(table, is_unnamed and not self._is_named_in(table))
        if hasattr(rows, "tocsr"):
            return rows.tocsr(), False
        x = np.atleast_2d(rows.toArray() if hasattr(rows, "toArray") else rows)
        if x.ndim != 2 or x.dtype.kind not in "biuf":
            raise TypeError("Expected an (n, d) array of numbers. For text, pass a table.")
        if x.shape[1] == len(self._model.inputs.features) > 0:
            return self._read_table(pd.DataFrame(x, columns=self._model.inputs.columns))
        return x, False

    def _read_table(self, table: inputs.Table, by_position: bool = False) -> tuple[Any, bool]:
        model, names = self._model, inputs.names_of(table)
        vector, width = model.inputs.vector, model.features.width
        if vector in names and (x := inputs.vectors(table, vector, width)) is not None:
            return x, False
        is_numbered = vector and len(names) == width and names == [*map(str, range(width))]
        if by_position and len(names) != width:
            raise ValueError(wrong_width(width, len(names)))
        by_position = by_position or bool(is_numbered)
        table = inputs.with_entries(table, self.columns)
        places = model.in_use.tolist() if by_position else inputs.places_of(table, self.columns)
        return inputs.values_of(table, places, self._encoding), True

    @property
    def _has_names(self) -> bool:
        """Whether training named the features, which else are features_0, features_1 and so on."""
        vector = self._model.inputs.vector
        return not vector or self.columns != Features(vector, 0).named(self._model.in_use)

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


def _labels(names: list[str], kind: str) -> np.ndarray:
    """In Spark's type `kind`. Where that is unknown, only whole numbers become numbers."""
    if kind == "boolean":
        return np.array([name.lower() == "true" for name in names])
    if re.match("double|float|decimal", kind):
        return np.array(names, float)
    if kind != "string" and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names):
        return np.array(names, np.int64)
    return np.array(names, object)
