"""The fitted model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml.classification import ProbabilisticClassificationModel
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector, Matrix, Vector
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from pyspark_dslda._local.folder import SavedModel
from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._results.evaluation import Evaluation
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.record import SummaryData
from pyspark_dslda._results.scorer import Scorer, class_scores, probabilities
from pyspark_dslda._results.summary import Summary
from pyspark_dslda._settings.features import pick_names
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.spark import _columns, _scoring
from pyspark_dslda.spark._evaluation import evaluate
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._persistence import Persistent


class DistributedSparseLDAModel(SparseLDAParams, ProbabilisticClassificationModel, Persistent):
    """A sparse linear classifier, with the interface of `LogisticRegressionModel`.

    It comes from `DistributedSparseLDA.fit`, `DistributedSparseLDACV.fit` or `load`.
    """

    _fitted: FittedModel

    @classmethod
    def _of(cls, fitted: FittedModel, params: SparseLDAParams) -> DistributedSparseLDAModel:
        model = cls()
        model._fitted = fitted
        # With another uid, CrossValidator's overrides for `transform` would be ignored.
        params._copyValues(model._resetUid(params.uid))
        model._set(**model.summary.chosenParams)
        model._threshold_shifts()  # Refuses `thresholds` of the wrong length now, not later.
        return model

    @property
    def _scorer(self) -> Scorer:
        return self._fitted.scorer

    @property
    def _record(self) -> SummaryData:
        return self._fitted.record

    @property
    def _rule(self) -> LinearModel:
        return self._scorer.rule

    @property
    def numFeatures(self) -> int:
        return self._scorer.width

    @property
    def numClasses(self) -> int:
        return len(self._record.classNames)

    @property
    def featureNames(self) -> list[str]:
        """Of all the features, from the column's metadata where it has them."""
        return self._names(range(self.numFeatures))

    @property
    def classNames(self) -> list[str]:
        return list(self._record.classNames)

    @property
    def selectedFeatures(self) -> list[int]:
        """The indices of the features that the model uses, in rising order."""
        return np.unique(self._rule.features).tolist()

    @property
    def coefficients(self) -> Vector:
        """For two classes. A positive score means label 1."""
        return DenseVector(self._of_two_classes(self._fitted.coefficients(), "coefficientMatrix"))

    @property
    def intercept(self) -> float:
        return float(self._of_two_classes(self._rule.intercepts, "interceptVector"))

    @property
    def coefficientMatrix(self) -> Matrix:
        """One row for two classes, and otherwise a row a class."""
        dense = self._fitted.coefficients()
        return DenseMatrix(len(dense), self.numFeatures, dense.ravel(), isTransposed=True)

    @property
    def interceptVector(self) -> Vector:
        return DenseVector(self._rule.intercepts.copy())

    @property
    def contributionBase(self) -> Vector:
        """The mean training row's scores, laid out as `interceptVector` is.

        With two classes, this and a row's `contributionCol` add up to its log odds. With more, the
        constant is the predicted class's entry less that of the next class.
        """
        rule = self._rule
        return DenseVector(rule.coefficients @ self._scorer.known_means() + rule.intercepts)

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def summary(self) -> Summary:
        return self._fitted.summary

    def predictRaw(self, value: Vector) -> Vector:
        (scores,) = self._scores(value)
        return DenseVector(np.r_[-scores, scores] if self.numClasses == 2 else scores)

    def predictProbability(self, value: Vector) -> Vector:
        return DenseVector(probabilities(self._scores(value))[0])

    def predict(self, value: Vector) -> float:
        return float(np.argmax(class_scores(self._scores(value)) + self._threshold_shifts()))

    def curveTable(self) -> pd.DataFrame:
        """Each `column`'s `logOdds` of a `class` at each `knot`, against the mean row.

        It needs `featureTransform="curves"`. A curve is straight between its knots.
        """
        return self._fitted.curve_table()

    def toLocal(self) -> LocalModel:
        """This model with its present `thresholds`, to score arrays and tables with no Spark."""
        return LocalModel._of(SavedModel.bare(self._described()))

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve on labelled rows."""
        label, weight = _columns.number(dataset, self.getLabelCol(), "labelCol"), F.lit(1.0)
        if (weight_name := self.getWeightCol()) and _columns.lookup(dataset, weight_name):
            weight = _columns.number(dataset, weight_name, "weightCol")
        skip = self.getHandleInvalid() == "skip"
        scored = self._with_scores(dataset, self._rule, strict=False)
        return evaluate(scored, label, weight, self._threshold_shifts(), skip, self._record)

    def _transform(self, dataset: DataFrame, keeps_parts: bool = False) -> DataFrame:
        rule, axes, classes = self._rule, self._fitted.axes, self.numClasses
        sized, nominal = {"num_attrs": classes}, {"type": "nominal", "num_vals": classes}
        outputs: list[tuple[str, Column, dict[str, Any]]] = [
            (self.getRawPredictionCol(), array_to_vector(_scoring.raw_prediction(classes)), sized),
            (self.getProbabilityCol(), array_to_vector(_scoring.probability(classes)), sized),
            (self.getPredictionCol(), _scoring.prediction(self._threshold_shifts()), nominal),
        ]
        if name := self.getDiscriminantCol():
            coordinates = F.slice(_scoring.SCORES, len(rule.intercepts) + 1, classes - 1)
            outputs.append((name, array_to_vector(coordinates), {"num_attrs": classes - 1}))
            coefficients = np.vstack([rule.coefficients, axes.coefficients])
            rule = LinearModel(
                rule.features, coefficients, np.append(rule.intercepts, axes.intercepts)
            )
        skip = self.getHandleInvalid() == "skip"
        scored = self._with_scores(dataset, rule, strict=not skip)
        if name := self.getContributionCol():
            outputs.append(
                (name, _scoring.contributions(self._scorer), {"num_attrs": self.numFeatures})
            )
        taken = {name.lower() for name in dataset.columns}
        if clashes := [name for name, *_ in outputs if name.lower() in taken]:
            raise ValueError(
                f"Column {clashes[0]!r} already exists. Drop it, or give the output another name."
            )
        checked = scored.where(f"{_scoring.SCORES} IS NOT NULL") if skip else scored
        if keeps_parts or self.getContributionCol():
            field = _columns.features_field(dataset, self.getFeaturesCol())
            checked = _scoring.with_parts(checked, field, self._scorer, self._threshold_shifts())
        added = [
            sql.alias(name, metadata={"ml_attr": about}) for name, sql, about in outputs if name
        ]
        return checked.select("*", *added).drop(
            _scoring.SCORES, *[_scoring.PARTS] * (not keeps_parts)
        )

    def _with_scores(self, dataset: DataFrame, rule: LinearModel, strict: bool) -> DataFrame:
        field = _columns.features_field(dataset, self.getFeaturesCol())
        scored = _scoring.with_scores(
            dataset, field, self.numFeatures, rule, self._scorer.transform, strict
        )
        for mismatch in self._mismatches(dataset, field):
            warnings.warn(mismatch, stacklevel=4)
        return scored

    def _mismatches(self, dataset: DataFrame, field: StructField) -> Iterator[str]:
        """Where the columns' metadata contradict the names that the model was fitted with."""
        found = _columns.feature_names(field, self.numFeatures)
        at = self.selectedFeatures
        for j, own, other in zip(at, self._names(at), pick_names(found, at), strict=True):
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

    def _scores(self, value: Any) -> np.ndarray:
        x = np.asarray(value.toArray() if hasattr(value, "toArray") else value, dtype=float)
        return self._scorer.scores(x.reshape(1, -1))

    def _threshold_shifts(self) -> list[float]:
        self._check_outputs()
        return self._scorer.shifts(self.getThresholds())

    def _names(self, features: Iterable[int]) -> list[str]:
        return pick_names(self._scorer.all_names, features)

    def _of_two_classes(self, rows: np.ndarray, alternative: str) -> Any:
        """Further classes that the label's metadata declares, but that had no rows, don't count."""
        if any(self._record.classRows[2:]):
            raise ValueError(f"This model has {self.numClasses} classes. Use {alternative}.")
        return rows[0] if self.numClasses == 2 else rows[1] - rows[0]

    def _described(self) -> FittedModel:
        self._check_outputs()
        return FittedModel(self._saved_state(), {p.name: v for p, v in self._paramMap.items()})

    def _saved_state(self) -> dict[str, Any]:
        return self._fitted.state

    def _restore(self, state: dict[str, Any]) -> None:
        self._fitted = FittedModel(state)

    def __repr__(self) -> str:
        if not hasattr(self, "_fitted"):
            return self.uid
        names = self._names(self.selectedFeatures)
        shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        return (
            f"DistributedSparseLDAModel: uid={self.uid}, numClasses={self.numClasses}, "
            f"numFeatures={self.numFeatures}, {len(names)} selected [{shown}]"
        )

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()
