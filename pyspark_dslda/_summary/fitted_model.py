"""The additive model with what its fit found. The Spark models and `LocalModel` wrap it."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.schema import Labels, Schema, TrainingTable
from pyspark_dslda._inference.contrasts import discriminant_axes, reported_contrasts
from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.assembly import terms_of, terms_on_columns
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.option import NOT_NEGATIVE, Option, list_of, number
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.curves import curve_table
from pyspark_dslda._summary.drift import pending_bins
from pyspark_dslda._summary.record import SummaryData, describe, training_means
from pyspark_dslda._summary.scorecard import card_of_vectors, scorecard_table
from pyspark_dslda._summary.summary import Summary
from pyspark_dslda.core._ways.result import Fit

_THRESHOLDS = Option(None, list_of(number), "", NOT_NEGATIVE)
_ALWAYS = 1e29  # the shift of a threshold of 0


@dataclass(frozen=True, eq=False)
class FittedModel(AdditiveModel):
    axes: np.ndarray  # (K − 1, 1 + M): each discriminant coordinate's offset and weights
    record: SummaryData
    #: The Params that are set, of the Spark model that wraps it.
    params: dict[str, Any] = field(default_factory=dict)
    #: None unless it was fitted on a raw table.
    table: TrainingTable | None = None
    uid: str = field(default_factory=lambda: f"SparseLDA_{uuid.uuid4().hex[-12:]}")

    @classmethod
    def of(
        cls,
        fit: Fit,
        settings: Settings,
        features: Features,
        declared_classes: list[str],
        remarks: Sequence[str] = (),
        has_rows: bool = True,
        encoding: Encoding | None = None,
    ) -> FittedModel:
        """A model of vectors, which issues the fit's warnings.

        `remarks` are further notes, and `has_rows` is that of `describe`. With the `encoding` of a
        table, bins and card are counted on its own columns, and not here.
        """
        names = class_names(declared_classes, fit.marginals.rows.tolist())
        fills = encoding.fills if encoding else {}
        record, alarms = describe(fit, settings, features, len(names), has_rows, fills)
        record.notes += remarks
        for alarm in alarms:
            warnings.warn(alarm, stacklevel=6)
        model, contrasts = fit.model.padded(len(names)), reported_contrasts(len(names))
        fisher = fit.logistic.start if fit.logistic else fit.model
        axes = discriminant_axes(fisher.padded(len(names)), fit.marginals.padded(len(names)))
        transform = fit.view.narrowed(fit.selected).transform
        made = cls(
            Encoding(vector="features"),
            features,
            terms_of(fit.sources, contrasts @ model.coefficients, training_means(fit), transform),
            contrasts @ model.intercepts,
            Labels("label", names, type=""),
            np.c_[axes.intercepts, axes.coefficients],
            record,
        )
        if encoding and not encoding.vector:
            return made
        if made.terms and fit.selection and fit.selection.sample:
            record.pending = {**record.pending, "bins": pending_bins(made.for_scoring(), fit)}
        if made.has_card:
            record.card = card_of_vectors(made, fit, record.positive)
        return made

    def on_table(
        self, schema: Schema, params: Mapping[str, Any], average: np.ndarray | None = None
    ) -> FittedModel:
        """The model of the table whose features it was fitted on, with these `params`.

        `average` is as in `terms_on_columns`, and by default that of the training rows.
        """
        encoding, terms, features = schema.encoding, self.terms, self.features
        if not encoding.vector:
            terms = terms_on_columns(terms, encoding, self.means if average is None else average)
            features = replace(features, categories=encoding.categories)
        model = replace(self, inputs=encoding, features=features, terms=terms, table=schema.table)
        if params.get("positiveLabel") is not None:
            model = replace(model, record=replace(self.record, positive=1))
        own = {**params, **self.summary.chosenParams, "weightCol": schema.weight}
        # The fit's lists are of features, and a table's would be of columns.
        own |= {"labelCol": schema.labels.column, "forcedFeatures": None, "featureGroups": None}
        for name in filter(own.get, ("increasingFeatures", "decreasingFeatures")):
            own[name] = [j if isinstance(j, str) else features.named([j])[0] for j in own[name]]
        return replace(model, labels=schema.labels).with_params(own)

    def with_params(self, params: Mapping[str, Any]) -> FittedModel:
        """These replace its own. They may rename the label's column, and that of the vectors."""
        params = {name: value for name, value in params.items() if value is not None}
        labels = replace(self.labels, column=params.get("labelCol", self.labels.column))
        inputs = replace(self.inputs, vector=params.get("featuresCol", "features"))
        inputs = self.inputs if self.table else inputs
        checked_thresholds(params.get("thresholds"))
        _shifts(params.get("thresholds"), self.record.classRows)
        return replace(self, inputs=inputs, labels=labels, params=params)

    def with_thresholds(self, thresholds: list[float] | None) -> FittedModel:
        return self.with_params(self.params | {"thresholds": thresholds})

    def for_scoring(self) -> AdditiveModel:
        """What a worker needs to score values: no summary, and no names."""
        features = Features("features", self.features.width)
        inputs = Encoding(vector=self.inputs.vector)
        return AdditiveModel(inputs, features, self.terms, self.intercepts, self.labels)

    @property
    def schema(self) -> Schema:
        """A model of vectors reads a column for each feature if those have names of their own."""
        encoding, table = self.inputs, self.table
        if not table and self.features.names != encoding.vector:
            columns = [*map(Feature, self.features.all_names)]
            encoding = replace(encoding, features=columns, vector=None)
        table = table or TrainingTable([*encoding.columns, self.labels.column])
        width, weight = self.features.width, self.params.get("weightCol")
        return Schema(encoding, self.labels, table, width, weight)

    @property
    def schema_in_use(self) -> Schema:
        """With only the columns that it reads."""
        return replace(schema := self.schema, encoding=schema.encoding.only(self.in_use))

    @property
    def classNames(self) -> list[str]:
        return self.labels.classes

    @property
    def numClasses(self) -> int:
        return len(self.labels.classes)

    @property
    def shifts(self) -> list[float]:
        """What the thresholds add to each class's score."""
        return _shifts(self.params.get("thresholds"), self.record.classRows)

    @property
    def shard_kind(self) -> str:
        """It is "site" if `siteCol` or the sites' files made the shards, or else "shard"."""
        is_of_sites = self.params.get("siteCol") or (self.record.cohort or {}).get("fromFiles")
        return "site" if is_of_sites else "shard"

    @property
    def skips_invalid(self) -> bool:
        return self.params.get("handleInvalid") == "skip"

    @property
    def summary(self) -> Summary:
        return Summary(self, self.record, self.coefficients(self.record.kept))

    def curve_table(self) -> pd.DataFrame:
        return curve_table(self, self.record.curves)

    @property
    def has_card(self) -> bool:
        return self.record.featureTransform == "steps" and self.numClasses == 2

    def scorecard_table(
        self, points: float = 600, odds: float = 50, doubling: float = 20
    ) -> pd.DataFrame:
        return scorecard_table(self, self.record, points, odds, doubling)

    def coefficients(self, features: np.ndarray | None = None) -> np.ndarray:
        """(scores, d), with zeros; or on some rising `features` that hold the selected ones."""
        at = self.selected if features is None else features.searchsorted(self.selected)
        width = self.features.width if features is None else len(features)
        dense = np.zeros((len(self.intercepts), width))
        dense[:, at] = self.record.curves["slopes"] if self.record.curves else self.weights
        return dense

    @property
    def reported_intercepts(self) -> np.ndarray:
        """Those that go with `coefficients`. A curve's own basis functions are 0 at 0."""
        return np.array((self.record.curves or {}).get("intercepts", self.intercepts))

    def _described(self) -> FittedModel:
        """Every kind of model has this method, and so a report."""
        return self


def _shifts(thresholds: Sequence[float] | None, class_rows: list[int]) -> list[float]:
    """Spark predicts the largest probability / threshold: the largest score − log threshold."""
    classes = len(class_rows)
    given = list(thresholds or [1.0] * classes)
    if len(given) > classes or any(class_rows[len(given) :]):
        text = (
            "{@thresholds} has {given} values, but there are {classes} classes. Give one for each."
        )
        raise ValueError(Message(text, given=len(given), classes=classes))
    given += [1.0] * (classes - len(given))
    return [-float(np.log(value)) if value else _ALWAYS for value in given]


def checked_thresholds(thresholds: Any) -> None:
    if (_THRESHOLDS.checked("thresholds", thresholds) or ()).count(0) > 1:
        raise ValueError("At most one of the thresholds may be 0. Raise the others.")


def class_names(declared: list[str], rows: list[int]) -> list[str]:
    """A name for each class that is declared, or has `rows`."""
    # StringIndexer adds this one for labels that it may meet later, so it is no class by itself.
    count = max(len(rows), len(declared) - (declared[-1:] == ["__unknown"]))
    return [declared[k] if k < len(declared) else str(k) for k in range(count)]
