"""The Params of `TableLDA` and its model: the fit's, and those that name a table's columns."""

from typing import Any

import numpy as np
from pyspark.ml.param.shared import (
    HasLabelCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasSeed,
)

from pyspark_dslda._settings.option import Option, list_of, text
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.spark._params import FitParams, with_params, with_setters


def _label(value: Any) -> str:
    return str(value) if isinstance(value, int | float | np.generic) else text(value)


_NAMES = list_of(text)
_OWN = {
    "inputCols": Option(None, _NAMES, "the columns to choose from. Unset, all that can be used."),
    "dropCols": Option(None, _NAMES, "columns to leave out."),
    "categoricalCols": Option(None, _NAMES, "columns of categories, even where they are numbers."),
    "textCols": Option(None, _NAMES, "columns of free text, whose words are candidates."),
    "positiveLabel": Option(None, _label, "of two labels, the one that is class 1."),
    "predictedLabelCol": Option(None, text, "output column for the predicted label itself."),
    "indexedLabelCol": Option(
        None, text, "output column for the label's class, as evaluators want it. Unset, none."
    ),
}
# Gaps are filled, and there is no vector to project.
_OF_THE_FIT = [name for name in OPTIONS if name not in ("handleInvalid", "discriminantCol")]
NAMES = [*_OF_THE_FIT, *_OWN, "weightCol", "thresholds"]
OUTPUTS = [
    "predictedLabelCol",
    "predictionCol",
    "probabilityCol",
    "rawPredictionCol",
    "indexedLabelCol",
    "contributionCol",
]


@with_params([*_OF_THE_FIT, *_OWN], OPTIONS | _OWN)
@with_setters([*OUTPUTS, "labelCol", "thresholds"])
class TableParams(
    HasProbabilityCol, FitParams, HasRawPredictionCol, HasLabelCol, HasPredictionCol, HasSeed
):
    def __init__(self) -> None:
        super().__init__()
        self._setDefault(predictedLabelCol="predictedLabel")

    def _given(self) -> dict[str, Any]:
        """The Params that are set, and the label."""
        return {"labelCol": self.getLabelCol(), **{p.name: v for p, v in self._paramMap.items()}}
