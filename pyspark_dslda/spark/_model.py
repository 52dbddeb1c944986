"""The fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from pyspark.ml.classification import ProbabilisticClassificationModel
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.monitoring import monitor
from pyspark_dslda._tables.sentences import errors_in_python
from pyspark_dslda.spark import _columns, _scoring
from pyspark_dslda.spark._base_model import ModelMembers, shown
from pyspark_dslda.spark._evaluation import evaluate
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._score_udf import Outputs
from pyspark_dslda.spark._tables.rows import from_frame


class DistributedSparseLDAModel(ModelMembers, SparseLDAParams, ProbabilisticClassificationModel):
    """A sparse linear classifier, with the interface of `LogisticRegressionModel`.

    It comes from `DistributedSparseLDA.fit`, `DistributedSparseLDACV.fit` or `load`.
    """

    @classmethod
    def _of(cls, fitted: FittedModel, params: SparseLDAParams) -> DistributedSparseLDAModel:
        model = cls()
        model._fitted = fitted
        # With another uid, CrossValidator's overrides for `transform` would be ignored.
        params._copyValues(model._resetUid(params.uid))
        model._fitted = model._set(**model.summary.chosenParams)._described()
        return model

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve on labelled rows."""
        label, weight = F.expr(_columns.number(dataset, self.getLabelCol(), "labelCol")), F.lit(1.0)
        if (weight_name := self.getWeightCol()) and _columns.lookup(dataset, weight_name):
            weight = F.expr(_columns.number(dataset, weight_name, "weightCol"))
        model = self._described()
        scored = self._with_scores(dataset, Outputs.of(model), skips=True)
        return evaluate(scored, label, weight, model.shifts, model.skips_invalid, model.record)

    def driftTable(self, dataset: DataFrame) -> pd.DataFrame:
        """The population stability index, `psi`, of each selected feature and of `(score)`.

        It compares these rows with the training rows: under 0.1 is stable, and over 0.25 a shift.
        """
        model, field = self._described(), _columns.features_field(dataset, self.getFeaturesCol())
        table = from_frame(dataset.select(_columns.column(field).alias("features")))
        schema = replace(model.schema, encoding=Encoding(vector="features"))
        with errors_in_python():
            return monitor(Source(table), model, schema=schema)[0][0].drift

    def _transform(self, dataset: DataFrame) -> DataFrame:
        model, classes = self._described(), self.numClasses
        projects, explains = bool(self.getDiscriminantCol()), bool(self.getContributionCol())
        outputs = self._usual_outputs(model.shifts, {"num_vals": classes})
        start = len(model.intercepts)
        if projects:
            coordinates = array_to_vector(F.slice(_scoring.SCORES, start + 1, classes - 1))
            outputs.append(("discriminantCol", coordinates, {"num_attrs": classes - 1}))
            start += classes - 1
        if explains:
            parts = _scoring.as_features(start, model)
            outputs.append(("contributionCol", parts, {"num_attrs": self.numFeatures}))
        skips = model.skips_invalid
        scored = self._with_scores(dataset, Outputs.of(model, projects, explains), skips)
        scored = scored.where(f"{_scoring.SCORES} IS NOT NULL") if skips else scored
        return self._with_outputs(scored, outputs)

    def _with_scores(self, dataset: DataFrame, outputs: Outputs, skips: bool) -> DataFrame:
        field = _columns.features_field(dataset, self.getFeaturesCol())
        scored = _scoring.score_vectors(dataset, field, outputs, skips)
        for mismatch in self._mismatches(dataset, field):
            warnings.warn(mismatch, stacklevel=4)
        return scored

    def _mismatches(self, dataset: DataFrame, field: StructField) -> Iterator[str]:
        """Where the columns' metadata contradict the names that the model was fitted with."""
        at = self.selectedFeatures
        found = _columns.features(field, self.numFeatures).named(at)
        for j, own, other in zip(at, self._fitted.columns, found, strict=True):
            # A name that ends in its own index was made up, and says nothing.
            if own != other and not any(name.endswith(f"_{j}") for name in (own, other)):
                yield (
                    f"Feature {j} was {own!r} in training, but is {other!r} here. Assemble the "
                    "columns in the order of model.featureNames."
                )
                break
        label = _columns.lookup(dataset, self.getLabelCol())
        classes = label.metadata.get("ml_attr", {}).get("vals", []) if label else []
        for k, (own, other) in enumerate(zip(self.classNames, classes, strict=False)):
            if own not in (other, str(k)) or (own != other and own in classes):
                yield (
                    f"Label {k} was {own!r} in training, but is {other!r} here. Index the labels "
                    "with the StringIndexerModel of training."
                )
                break

    def _described(self) -> FittedModel:
        self._check_outputs()
        return super()._described()

    def __repr__(self) -> str:
        if not hasattr(self, "_fitted"):
            return self.uid
        names = self._fitted.columns
        return (
            f"DistributedSparseLDAModel: uid={self.uid}, numClasses={self.numClasses}, "
            f"numFeatures={self.numFeatures}, {len(names)} selected [{shown(names)}]"
        )
