"""What the model of vectors and that of raw tables have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector, Matrix, Vector
from pyspark.sql import Column, DataFrame

from pyspark_dslda._local.model import LocalModel
from pyspark_dslda._model.additive import predictions, probabilities
from pyspark_dslda._persistence.folder import model_in
from pyspark_dslda._persistence.state import state_of
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.shareable import shareable
from pyspark_dslda._summary.summary import Summary
from pyspark_dslda.spark import _scoring
from pyspark_dslda.spark._params import FitParams
from pyspark_dslda.spark._persistence import Persistent

#: An output column: the Param that names it, its value, and any ML attribute.
Output = tuple[str, Column, dict[str, Any]]


class ModelMembers(FitParams, Persistent):
    _fitted: FittedModel

    @property
    def numFeatures(self) -> int:
        return self._fitted.features.width

    @property
    def numClasses(self) -> int:
        return self._fitted.numClasses

    @property
    def featureNames(self) -> list[str]:
        """Of all the features. A table's category has one for each level, called COLUMN=LEVEL."""
        return self._fitted.features.all_names

    @property
    def classNames(self) -> list[str]:
        return list(self._fitted.classNames)

    @property
    def selectedFeatures(self) -> list[int]:
        """The indices of the features that the model uses, in rising order."""
        return self._fitted.selected.tolist()

    @property
    def coefficients(self) -> Vector:
        """For two classes. A positive score means the second."""
        return DenseVector(self._of_two_classes(self._fitted.coefficients(), "coefficientMatrix"))

    @property
    def intercept(self) -> float:
        return float(self._of_two_classes(self._fitted.reported_intercepts, "interceptVector"))

    @property
    def coefficientMatrix(self) -> Matrix:
        """One row for two classes, and otherwise a row a class."""
        dense = self._fitted.coefficients()
        return DenseMatrix(len(dense), self.numFeatures, dense.ravel(), isTransposed=True)

    @property
    def interceptVector(self) -> Vector:
        return DenseVector(self._fitted.reported_intercepts)

    @property
    def contributionBase(self) -> Vector:
        """The mean training row's scores, laid out as `interceptVector` is.

        With two classes, this and the features' contributions add up to a row's log odds. With
        more, the constant is the predicted class's entry less that of the next class.
        """
        return DenseVector(self._fitted.mean_scores)

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def summary(self) -> Summary:
        return self._fitted.summary

    def predictRaw(self, value: Any) -> Vector:
        """For one row: a vector of the features, or a `Row` or dictionary of a table's columns."""
        (scores,) = self._scores(value)
        return DenseVector(np.r_[-scores, scores] if self.numClasses == 2 else scores)

    def predictProbability(self, value: Any) -> Vector:
        return DenseVector(probabilities(self._scores(value))[0])

    def predict(self, value: Any) -> float:
        return float(predictions(self._scores(value), self._described().shifts)[0])

    def curveTable(self) -> pd.DataFrame:
        """Each `column`'s `logOdds` of a `class` at each `knot`, against the mean row.

        It needs curves, which a raw table gets by default. A curve is straight between its knots.
        """
        return self._fitted.curve_table()

    def scorecardTable(
        self, points: float = 600, odds: float = 50, doubling: float = 20
    ) -> pd.DataFrame:
        """Each `column`'s `bin`s, with their training `rows`, `events`, `logOdds` and `points`.

        It needs two classes and `featureTransform="steps"`. The event, named in `attrs["event"]`,
        is the second class; or the first, if that is rare and no `positiveLabel` is set.
        A row's points add up to `points` where the odds against the event are `odds` to 1, and to
        `doubling` more for each doubling of those. `logOdds` are against the mean row. Counts that
        would single out one or two rows are missing.
        """
        return self._fitted.scorecard_table(points, odds, doubling)

    def toLocal(self) -> LocalModel:
        """This model with its present `thresholds`, to score arrays and tables with no Spark."""
        return LocalModel(self._described())

    def _scores(self, value: Any) -> np.ndarray:
        return LocalModel(self._fitted)._scores(value)

    def _of_two_classes(self, rows: np.ndarray, alternative: str) -> Any:
        """Further classes that the label's metadata declares, but that had no rows, don't count."""
        if any(self._fitted.record.classRows[2:]):
            raise ValueError(f"This model has {self.numClasses} classes. Use {alternative}.")
        return rows[0] if self.numClasses == 2 else rows[1] - rows[0]

    def _usual_outputs(self, shifts: Sequence[float], nominal: dict[str, Any]) -> list[Output]:
        classes = self.numClasses
        sized = {"num_attrs": classes}
        return [
            ("rawPredictionCol", array_to_vector(_scoring.raw_prediction(classes)), sized),
            ("probabilityCol", array_to_vector(_scoring.probability(classes)), sized),
            ("predictionCol", _scoring.prediction(shifts), {"type": "nominal", **nominal}),
        ]

    def _with_outputs(self, scored: DataFrame, outputs: Sequence[Output]) -> DataFrame:
        """In place of the scores, the outputs that have a name."""
        taken, added = {name.lower() for name in scored.columns}, []
        for param, value, attribute in outputs:
            if not (name := self._optional(param)):
                continue
            if name.lower() in taken:
                raise ValueError(
                    f"Column {name!r} already exists. Drop it, or give the output another name."
                )
            taken.add(name.lower())
            added.append(value.alias(name, metadata={"ml_attr": attribute} if attribute else {}))
        return scored.select("*", *added).drop(_scoring.SCORES)

    def _described(self) -> FittedModel:
        """With the Params as they are now."""
        return replace(self._fitted.with_params(self._saved_params()), uid=self.uid)

    def _saved_params(self) -> dict[str, Any]:
        """The command line can set some that this class lacks."""
        others = {n: v for n, v in self._fitted.params.items() if not self.hasParam(n)}
        return others | super()._saved_params()

    def _saved_state(self) -> dict[str, Any]:
        return state_of(shareable(self._described()))

    def _restore(self, document: dict[str, Any]) -> None:
        self._fitted = model_in(document)

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()


def shown(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
