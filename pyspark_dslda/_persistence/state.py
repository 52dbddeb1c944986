"""A model as plain JSON values: the `model` field of its document. docs/format.md has each."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.schema import Labels, TrainingTable
from pyspark_dslda._messages import from_json, to_json
from pyspark_dslda._model.terms import KINDS, Term
from pyspark_dslda._settings.features import Features
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import SummaryData

State = dict[str, Any]


def state_of(model: FittedModel) -> State:
    summary = _plain(model.record.settled()) | {"notes": [*map(to_json, model.record.notes)]}
    del summary["pending"]
    return {
        "inputs": _plain(model.inputs) | {"features": [*map(_plain, model.inputs.features)]},
        "features": _plain(model.features),
        "terms": [{"kind": type(term).__name__, **_plain(term)} for term in model.terms],
        "intercepts": model.intercepts.tolist(),
        "labels": _plain(model.labels),
        "axes": model.axes.tolist(),
        "summary": summary,
        "table": model.table and _plain(model.table),
    }


def model_of(state: State) -> FittedModel:
    """With no Params."""
    summary = state["summary"]
    return FittedModel(
        encoding_of(state["inputs"]),
        Features(**state["features"]),
        [_term(**each) for each in state["terms"]],
        np.array(state["intercepts"]),
        Labels(**state["labels"]),
        np.array(state["axes"]),
        SummaryData(**summary | {"notes": [*map(from_json, summary["notes"])]}),
        table=state["table"] and TrainingTable(**state["table"]),
    )


def encoding_of(state: State) -> Encoding:
    return replace(Encoding(**state), features=[Feature(**each) for each in state["features"]])


def _term(kind: str, **values: Any) -> Term:
    arrays = {name: np.array(v) for name, v in values.items() if isinstance(v, list)}
    return KINDS[kind](**values | arrays)


def _plain(value: Any) -> State:
    """The fields of a dataclass."""
    found = {field.name: getattr(value, field.name) for field in fields(value)}
    return {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in found.items()}
