"""What MLflow loads. Exported models name this module, so it must never move."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from pyspark_dslda._local.model import LocalModel


class _Served:
    def __init__(self, model: LocalModel) -> None:
        self._model = model

    def predict(self, model_input: Any, params: Any = None) -> pd.DataFrame:
        return self._model._table(model_input)


def _load_pyfunc(path: str) -> _Served:
    return _Served(LocalModel(json.loads(Path(path).read_text())))
