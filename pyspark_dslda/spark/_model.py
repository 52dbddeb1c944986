"""The fitted model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyspark.ml.classification import ProbabilisticClassificationModel
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector, Matrix, Vector
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy.special import softmax

from pyspark_dslda.core._algorithm.rule import Rule, reported_contrasts
from pyspark_dslda.core._fitting.findings import SummaryData
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.spark import _columns, _scoring
from pyspark_dslda.spark._evaluation import Evaluation, evaluate
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._persistence import Persistent
from pyspark_dslda.spark._recipes import check_ranges
from pyspark_dslda.spark._summary import Summary


class DistributedSparseLDAModel(SparseLDAParams, ProbabilisticClassificationModel, Persistent):
    """A sparse linear classifier, with the interface of `LogisticRegressionModel`.

    It comes from `DistributedSparseLDA.fit`, `DistributedSparseLDACV.fit` or `load`.
    """

    _rule: Rule  # one row for two classes, and otherwise a row a class
    _axes: Rule
    _feature_map: Transform  # of the selected features only
    _record: SummaryData

    @classmethod
    def _fitted(
        cls, rule: Rule, axes: Rule, record: SummaryData, transform: Transform
    ) -> DistributedSparseLDAModel:
        model, contrasts = cls(), reported_contrasts(len(rule.intercepts))
        model._rule = Rule(
            rule.features, contrasts @ rule.coefficients, contrasts @ rule.intercepts
        )
        model._axes, model._record = axes, record
        model._feature_map = transform
        return model

    @property
    def numFeatures(self) -> int:
        screening = self._record.screening
        return screening["numFeatures"] if screening else len(self._record.featureNames)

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
        return self._rule.features.tolist()

    @property
    def coefficients(self) -> Vector:
        """For two classes. A positive score means label 1."""
        return DenseVector(self._of_two_classes(self._dense(), "coefficientMatrix"))

    @property
    def intercept(self) -> float:
        return float(self._of_two_classes(self._rule.intercepts, "interceptVector"))

    @property
    def coefficientMatrix(self) -> Matrix:
        """One row for two classes, and otherwise a row a class."""
        dense = self._dense()
        return DenseMatrix(len(dense), self.numFeatures, dense.ravel(), isTransposed=True)

    @property
    def interceptVector(self) -> Vector:
        return DenseVector(self._rule.intercepts.copy())

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def summary(self) -> Summary:
        screening, rule = self._record.screening, self._rule
        kept = screening["features"] if screening else range(self.numFeatures)
        coefficients = np.zeros((len(rule.intercepts), len(kept)))
        coefficients[:, np.searchsorted(kept, rule.features)] = rule.coefficients
        return Summary(self._record, coefficients, self._feature_map.kind)

    def predictRaw(self, value: Vector) -> Vector:
        scores = self._class_scores(value)
        return DenseVector([-scores[1], scores[1]] if self.numClasses == 2 else scores)

    def predictProbability(self, value: Vector) -> Vector:
        return DenseVector(softmax(self._class_scores(value)))

    def predict(self, value: Vector) -> float:
        return float(np.argmax(self._class_scores(value) + self._threshold_shifts()))

    def evaluate(self, dataset: DataFrame) -> Evaluation:
        """The error, log loss, confusion matrix and ROC curve on labelled rows."""
        label, weight = _columns.number(dataset, self.getLabelCol(), "labelCol"), F.lit(1.0)
        if (weight_name := self.getWeightCol()) and _columns.lookup(dataset, weight_name):
            weight = _columns.number(dataset, weight_name, "weightCol")
        skip = self.getHandleInvalid() == "skip"
        scored = self._with_scores(dataset, self._rule, strict=False)
        return evaluate(scored, label, weight, self._threshold_shifts(), skip, self._record)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        rule, axes, classes = self._rule, self._axes, self.numClasses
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
            rule = Rule(rule.features, coefficients, np.append(rule.intercepts, axes.intercepts))
        skip = self.getHandleInvalid() == "skip"
        scored = self._with_scores(dataset, rule, strict=not skip)
        taken = {name.lower() for name in dataset.columns}
        if clashes := [name for name, *_ in outputs if name.lower() in taken]:
            raise ValueError(
                f"Column {clashes[0]!r} already exists. Drop it, or give the output another name."
            )
        checked = scored.where(f"{_scoring.SCORES} IS NOT NULL") if skip else scored
        added = [
            sql.alias(name, metadata={"ml_attr": about}) for name, sql, about in outputs if name
        ]
        return checked.select("*", *added).drop(_scoring.SCORES)

    def _with_scores(self, dataset: DataFrame, rule: Rule, strict: bool) -> DataFrame:
        field = _columns.features_field(dataset, self.getFeaturesCol())
        return _scoring.with_scores(
            dataset, field, self.numFeatures, rule, self._feature_map, strict
        )

    def _class_scores(self, value: Any) -> np.ndarray:
        x = np.asarray(value.toArray() if hasattr(value, "toArray") else value, dtype=float)
        if x.shape != (self.numFeatures,):
            raise ValueError(_scoring.wrong_width(self.numFeatures, x.size))
        if not np.isfinite(x[self._rule.features]).all():
            raise ValueError("A selected feature is NaN or infinite. Fill it first.")
        selected = self._feature_map.apply(x[None, self._rule.features])[0]
        scores = self._rule.coefficients @ selected + self._rule.intercepts
        return np.append(0.0, scores) if self.numClasses == 2 else scores

    def _threshold_shifts(self) -> list[float]:
        """Spark predicts the largest probability / threshold: the largest score − log threshold."""
        check_ranges(self)
        thresholds = self.getThresholds() or [1.0] * self.numClasses
        if len(thresholds) > self.numClasses or any(self._record.classRows[len(thresholds) :]):
            raise ValueError(
                f"thresholds has {len(thresholds)} values, but there are {self.numClasses} "
                "classes. Give one for each class."
            )
        thresholds = thresholds + [1.0] * (self.numClasses - len(thresholds))
        return [-float(np.log(value)) if value else 1e29 for value in thresholds]

    def _names(self, features: Iterable[int]) -> list[str]:
        screening = self._record.screening
        return _columns.pick_names(
            screening["allNames"] if screening else self._record.featureNames, features
        )

    def _dense(self) -> np.ndarray:
        dense = np.zeros((len(self._rule.intercepts), self.numFeatures))
        dense[:, self._rule.features] = self._rule.coefficients
        return dense

    def _of_two_classes(self, rows: np.ndarray, alternative: str) -> Any:
        """Further classes that the label's metadata declares, but that had no rows, don't count."""
        if any(self._record.classRows[2:]):
            raise ValueError(f"This model has {self.numClasses} classes. Use {alternative}.")
        return rows[0] if self.numClasses == 2 else rows[1] - rows[0]

    def _saved_state(self) -> dict[str, Any]:
        transform = {
            name: np.asarray(part).tolist() for name, part in vars(self._feature_map).items()
        }
        return {
            "selectedFeatures": self.selectedFeatures,
            "coefficients": self._rule.coefficients.tolist(),
            "intercepts": self._rule.intercepts.tolist(),
            "axes": self._axes.coefficients.tolist(),
            "axisOffsets": self._axes.intercepts.tolist(),
            "transform": transform,
            "summary": dict(vars(self._record)),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        features = np.array(state["selectedFeatures"], dtype=np.int64)
        self._rule = Rule(features, np.array(state["coefficients"]), np.array(state["intercepts"]))
        self._axes = Rule(features, np.array(state["axes"]), np.array(state["axisOffsets"]))
        self._record = SummaryData(**state["summary"])
        saved = state.get("transform", {"kind": "none"})  # Version 1 has none.
        tables = [
            np.array(saved[name]) for name in ("knots", "scores") if saved["kind"] == "normal"
        ]
        self._feature_map = Transform(saved["kind"], *tables)

    def __repr__(self) -> str:
        if not hasattr(self, "_record"):
            return self.uid
        names = self._names(self.selectedFeatures)
        shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        return (
            f"DistributedSparseLDAModel: uid={self.uid}, numClasses={self.numClasses}, "
            f"numFeatures={self.numFeatures}, {len(names)} selected [{shown}]"
        )

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()
