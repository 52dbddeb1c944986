"""A model as it is saved or shown to others: it names no level that it must not."""

import re
from dataclasses import replace
from typing import Any

from pyspark_dslda._messages import from_json, to_json
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.curves import trimmed
from pyspark_dslda._summary.fitted_model import FittedModel

_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


def shareable(model: FittedModel) -> FittedModel:
    """Rare levels, and those of a column that it does not use, are numbered and not named.

    A study's plan has shown its own.
    """
    model = _checked(model) if model.record.unchecked else model
    in_use, rare = {*model.in_use.tolist()}, {*model.record.settled().rareLevels}
    inputs, features, cells = model.inputs, list(model.inputs.features), {}
    for at, (own, entries) in enumerate(zip(inputs.features, inputs.places.values(), strict=True)):
        levels = [
            level if at in in_use and entries[0] + n not in rare else f"#{n + 1}"
            for n, level in enumerate(own.levels or ())
        ]
        if hidden := set(own.levels or ()) - {*levels}:
            features[at] = replace(own, levels=levels, has_rare_levels=True)
            cells[repr(own.column)] = {*map(repr, hidden)}
    if not cells or (model.record.cohort or {}).get("fromFiles"):
        return model
    numbered = replace(inputs, features=features)

    # The summary and its notes name features. A note on how a column was read quotes its cells.
    names = {old: new for old, new in zip(inputs.names, numbered.names, strict=True) if "=" in old}
    notes = [to_json(note) for note in model.record.notes if not _quotes(note, cells)]
    record = _renamed({**vars(model.record), "notes": notes, "rareLevels": ()}, names)
    record["notes"] = [*map(from_json, record["notes"])]
    return replace(
        model,
        inputs=numbered,
        features=replace(model.features, names=numbered.names),
        record=replace(model.record, **record),
    )


def _checked(model: FittedModel) -> FittedModel:
    """An old model, less the histograms' ends, groups and sites' means that may be a few rows'."""
    old, is_weighted = model.record, bool(model.params.get("weightCol"))
    rows = {shard["shard"]: shard["rows"] for shard in old.shards}
    # A group's size was not saved. But unless it is a site, only its error can rule out two rows.
    groups = old.groupErrors and {
        name: error
        for name, error in old.groupErrors.items()
        if not (is_small(rows[name]) if name in rows else is_weighted or 2 * error % 1 == 0)
    }
    cohort = old.cohort and old.cohort | {"sites": [*map(_site, old.cohort["sites"])]}
    curves = old.curves and trimmed(old.curves, model, sum(old.classRows))
    shards = [each | {"distance": 0.0} if is_small(each["rows"]) else each for each in old.shards]
    record = replace(old, groupErrors=groups, cohort=cohort, curves=curves, shards=shards)
    return replace(model, record=replace(record, unchecked=False))


def _site(old: dict[str, Any]) -> dict[str, Any]:
    rows = sum(old["classRows"])

    def is_shown(mean: float | None) -> bool:
        count = round(min(mean, 1 - mean) * rows, 6) if mean else 0  # if it is a flag
        return not is_small(rows) and not (count % 1 == 0 and is_small(count))

    return old | {"means": [each if is_shown(each) else None for each in old["means"]]}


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
    found = sorted((each for each in names if each in value), key=len, reverse=True)
    return re.sub("|".join(map(re.escape, found)), lambda old: names.get(old[0], ""), value)
