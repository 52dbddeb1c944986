"""A fitted model as a value. The Spark models, `LocalModel` and `SparseLDA` wrap it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._results.contrasts import discriminant_axes, reported_contrasts
from pyspark_dslda._results.curves import curve_table
from pyspark_dslda._results.record import SummaryData, describe
from pyspark_dslda._results.scorer import Scorer
from pyspark_dslda._results.summary import Summary
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.option import NOT_NEGATIVE, Option, list_of, number
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._ways.result import Fit

_THRESHOLDS = Option(None, list_of(number), "", NOT_NEGATIVE)


class FittedModel:
    """`state` is the `model` field of a saved model, of any format version.

    `params` are those that were set, by their names on Spark. The report reads a few of them.
    """

    def __init__(self, state: dict[str, Any], params: Mapping[str, Any] | None = None) -> None:
        self._state, self.scorer, self.params = state, Scorer.of(state), dict(params or {})
        self.record = SummaryData(**state["summary"])
        axes = np.array(state["axes"]), np.array(state["axisOffsets"])
        self.axes = LinearModel(self.scorer.rule.features, *axes)

    @classmethod
    def of(
        cls,
        fit: Fit,
        settings: Settings,
        features: Features,
        declared_classes: list[str],
        remarks: Sequence[str] = (),
        has_rows: bool = True,
    ) -> "FittedModel":
        """It issues the fit's warnings. `remarks` are further notes; `has_rows` is `describe`'s."""
        names = class_names(declared_classes, fit.marginals.rows.tolist())
        record, alarms = describe(fit, settings, features, names, has_rows)
        record.notes += remarks
        for alarm in alarms:
            warnings.warn(alarm, stacklevel=6)
        model, contrasts = fit.model.padded(len(names)), reported_contrasts(len(names))
        fisher = fit.logistic.start if fit.logistic else fit.model
        axes = discriminant_axes(fisher.padded(len(names)), fit.marginals.padded(len(names)))
        transform = fit.view.narrowed(fit.selected).transform
        return cls(
            {
                "selectedFeatures": fit.sources.tolist(),
                "coefficients": (contrasts @ model.coefficients).tolist(),
                "intercepts": (contrasts @ model.intercepts).tolist(),
                "axes": axes.coefficients.tolist(),
                "axisOffsets": axes.intercepts.tolist(),
                "transform": {name: np.asarray(v).tolist() for name, v in vars(transform).items()},
                "summary": vars(record),
            }
        )

    @property
    def state(self) -> dict[str, Any]:
        return {**self._state, "summary": dict(vars(self.record))}

    @property
    def classNames(self) -> list[str]:
        return self.record.classNames

    @property
    def numClasses(self) -> int:
        return len(self.record.classNames)

    @property
    def shifts(self) -> list[float]:
        """What the thresholds add to each class's score."""
        return self.scorer.shifts(self.params.get("thresholds"))

    def _described(self) -> "FittedModel":
        """Every kind of model has this method, and so a report."""
        return self

    @property
    def summary(self) -> Summary:
        screening = self.record.screening
        kept = screening["features"] if screening else range(self.scorer.width)
        return Summary(self.record, self.coefficients(kept), self.scorer.transform.kind)

    def curve_table(self) -> pd.DataFrame:
        return curve_table(self.scorer, self.record.curves, self.classNames)

    def coefficients(self, features: Sequence[int] | None = None) -> np.ndarray:
        """(1 or K, d), with zeros; or on some rising `features` that hold the selected ones."""
        model = self.scorer.rule
        if curves := self.record.curves:
            model = LinearModel(np.unique(model.features), curves["slopes"], model.intercepts)
        at = model.features if features is None else np.searchsorted(features, model.features)
        dense = np.zeros(
            (len(model.intercepts), self.scorer.width if features is None else len(features))
        )
        dense[:, at] = model.coefficients
        return dense


def checked_thresholds(thresholds: Any) -> None:
    if (_THRESHOLDS.checked("thresholds", thresholds) or ()).count(0) > 1:
        raise ValueError("At most one of the thresholds may be 0. Raise the others.")


def class_names(declared: list[str], rows: list[int]) -> list[str]:
    """A name for each class that is declared, or has `rows`."""
    # StringIndexer adds this one for labels that it may meet later, so it is no class by itself.
    count = max(len(rows), len(declared) - (declared[-1:] == ["__unknown"]))
    return [declared[k] if k < len(declared) else str(k) for k in range(count)]
