"""A model as it is saved or shown to others: with no cell of a column that it does not use."""

import re
from dataclasses import replace
from typing import Any

from pyspark_dslda._messages import from_json, to_json
from pyspark_dslda._summary.fitted_model import FittedModel

_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


def shareable(model: FittedModel) -> FittedModel:
    """Such a column's levels are numbered, and not named. A study's plan has shown its own."""
    model.record.settled()
    in_use, inputs = set(model.in_use.tolist()), model.inputs
    hidden = {at: f for at, f in enumerate(inputs.features) if f.levels and at not in in_use}
    if not hidden or (model.record.cohort or {}).get("fromFiles"):
        return model
    features = list(inputs.features)
    for at, feature in hidden.items():
        numbers = [f"#{n}" for n, _ in enumerate(feature.levels or (), 1)]
        features[at] = replace(feature, levels=numbers)
    numbered = replace(inputs, features=features)

    # The summary and its notes name features. A note on how a column was read quotes its cells.
    names = {old: new for old, new in zip(inputs.names, numbered.names, strict=True) if old != new}
    cells = {repr(f.column): {*map(repr, f.levels or ())} for f in hidden.values()}
    notes = [to_json(note) for note in model.record.notes if not _quotes(note, cells)]
    record = _renamed({**vars(model.record), "notes": notes}, names)
    record["notes"] = [*map(from_json, record["notes"])]
    return replace(
        model,
        inputs=numbered,
        features=replace(model.features, names=numbered.names),
        record=replace(model.record, **record),
    )


def _quotes(note: str, cells: dict[str, set[str]]) -> bool:
    quoted = {*_QUOTED.findall(note)}
    return any(quoted & cells[column] for column in quoted & cells.keys())


def _renamed(value: Any, names: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(each, names) for key, each in value.items()}
    if isinstance(value, list):
        return [_renamed(each, names) for each in value]
    if not isinstance(value, str) or "=" not in value:
        return value
    if value in names:
        return names[value]
    # One name may begin with another, so the longest go first.
    for old in sorted((each for each in names if each in value), key=len, reverse=True):
        value = value.replace(old, names[old])
    return value
