"""Writes a model in MLflow's pyfunc flavour."""

import json
import re
from collections.abc import Callable
from importlib.metadata import requires, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.encoding import Feature
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import MLFLOW, Output
from pyspark_dslda._persistence.folder import document_of
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.fitted_model import FittedModel

try:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature, infer_signature
    from mlflow.types.schema import AnyType, ColSpec, Schema, TensorSpec
except ImportError as error:
    raise ImportError(
        "An MLflow model needs the `mlflow` extra (pip install 'mlflow-skinny>=2.19')."
    ) from error

#: What MLflow's reader of CSV, which is that of pandas, takes for no value.
LOST_IN_CSV = {"None", "NULL", "null", "NA", "N/A", "n/a", "<NA>", "#N/A", "#NA", "NaN", "nan"}
_NEEDED = ("numpy", "scipy", "pandas", "pyarrow")
_OLDER_SERVER = ["flask", "gunicorn; platform_system != 'Windows'"]  # which skinny left out


def save(
    model: FittedModel,
    predict: Callable[[Any], pd.DataFrame],
    path: str,
    overwrite: bool,
) -> None:
    """The folder carries this package's code, which is on no index, and needs no pyspark."""
    example, inputs = _example(model)
    with Output(Storage(), path, MLFLOW, overwrite).replacing() as fresh:
        data = Path(fresh).with_name("model.json")
        data.write_text(json.dumps(document_of(model)))
        mlflow.pyfunc.save_model(
            fresh,
            loader_module="pyspark_dslda._local.serving",
            data_path=str(data),
            code_paths=[str(Path(__file__).parents[1])],
            pip_requirements=_requirements(),
            signature=ModelSignature(inputs, infer_signature(None, predict(example)).outputs),
            input_example=example,
        )


def _requirements() -> list[str]:
    """Unless one names it, MLflow adds the full `mlflow`, which allows only older libraries."""
    pins = [f"mlflow-skinny=={mlflow.__version__}", *(f"{n}=={version(n)}" for n in _NEEDED)]
    if not any(re.fullmatch("uvicorn[^;]*", each) for each in requires("mlflow-skinny") or []):
        pins += _OLDER_SERVER
    return pins


def _example(model: FittedModel) -> tuple[Any, Schema]:
    """One made-up row, and the inputs' types. Features without names are one array."""
    width, vector = model.features.width, model.inputs.vector
    is_numbered = vector and model.columns == Features(vector, width).named(model.in_use)
    if is_numbered or (model.table and model.table.zero_based is not None):
        return np.zeros((1, width)), Schema([TensorSpec(np.dtype(float), (-1, width))])
    features = model.inputs.only(model.in_use).features or [*map(Feature, model.columns)]
    if not features:
        raise ValueError("This model uses no columns, and MLflow's signature needs one.")
    row = {each.column: each.levels[0] if each.levels else each.mean or 0.0 for each in features}
    row |= {each.column: "2000-01-01" for each in features if each.kind in ("age", "time")}
    return pd.DataFrame([row]), Schema([ColSpec(_type_of(each), each.column) for each in features])


def _type_of(feature: Feature) -> Any:
    """Under "double" MLflow would refuse whole numbers, and under "string" codes that are numbers.

    But under "any" it reads CSV by guessing types: a code loses its zeros or its last digits, and
    nothing shows that a category such as None was taken for a gap.
    """
    levels = feature.levels or ()
    has_codes = any(re.fullmatch(r"0\d+|\d{16,}", level) for level in levels)
    return "string" if has_codes or LOST_IN_CSV.intersection(levels) else AnyType()
