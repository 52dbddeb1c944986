"""Turns a document of any earlier format into the present one. Nothing else knows those formats.

Up to format 4, a model was a matrix of coefficients on features. That of a table was a Pipeline,
with the table's encoding in its first stage and the labels in the file dslda.json.
"""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.schema import Labels, Schema, TrainingTable
from pyspark_dslda._messages import Message
from pyspark_dslda._model.assembly import terms_of
from pyspark_dslda._persistence.state import State, encoding_of, state_of
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import ON_P_VALUES, SummaryData
from pyspark_dslda.core._moments.transform import Transform

FORMAT_VERSION = 5
VECTOR_MODEL, TABLE_MODEL = "pyspark_dslda.DistributedSparseLDAModel", "pyspark_dslda.TableLDAModel"
Document = dict[str, Any]

_UNBOUNDED = 1e300  # the knots of a column that stayed straight
_ON_P_VALUES = ("Do not rely on p-values or intervals", "debiasedPValue is only a rough guide")


def is_ours(document: Document) -> bool:
    """Whether this package wrote the stage, or the Pipeline."""
    first, *others = document["paramMap"].get("stageUids") or [""]
    return "formatVersion" in document or (first.startswith("TableEncoder_") and len(others) == 2)


def upgrade(document: Document, read: Callable[[str], Document] | None = None) -> Document:
    """Of an estimator or a model, which may be MLflow's. `read` gives other parts of its folder."""
    if document.get("formatVersion") == FORMAT_VERSION:
        return document
    if "paramMap" not in document:
        document = _from_mlflow(document)
    elif read and "formatVersion" not in document:
        document = _from_pipeline(document, read)
    # Defaults were listed for Params that have none, and those never were in force.
    unset = {name for name, option in OPTIONS.items() if option.default is None}
    defaults = {n: v for n, v in document.get("defaultParamMap", {}).items() if n not in unset}
    present = {"formatVersion": FORMAT_VERSION, "defaultParamMap": defaults}
    if not document["model"]:
        if document["class"] == "pyspark_dslda.TableLDA":  # Curves were not yet its default.
            present["paramMap"] = {"featureTransform": "none"} | document["paramMap"]
        return document | present
    model = _of_vectors(document).with_params(document["paramMap"])
    if pipeline := document.get("pipeline"):
        model = _of_table(model, pipeline)
        present |= {"class": TABLE_MODEL, "uid": pipeline["uid"], "defaultParamMap": {}}
    return document | present | {"paramMap": model.params, "model": state_of(model)}


def encoding_in(spec: str) -> Encoding:
    """That of a `TableEncoder`. Each of its versions only added fields."""
    fields = {name: v for name, v in json.loads(spec).items() if name != "formatVersion"}
    return encoding_of(fields | {"counts_durations": True})


def _from_pipeline(outer: Document, read: Callable[[str], Document]) -> Document:
    """The fit's stage, with the other parts as its `pipeline`."""
    manifest, stages = read("dslda.json"), enumerate(outer["paramMap"]["stageUids"])
    encoder, fit, _ = (read(f"stages/{at}_{uid}/metadata") for at, uid in stages)
    parts = {"manifest": manifest, "spec": encoder["paramMap"]["spec"]}
    return fit | {"pipeline": outer | parts}


def _from_mlflow(fields: Document) -> Document:
    params = {name: fields[name] for name in ("thresholds", "featuresCol")}
    state, kind = fields["model"], fields["labelType"] or ""
    document = {"formatVersion": 4, "uid": "MLflow", "paramMap": params}
    if fields["encoding"]:
        labels = {"column": "label", "classes": fields["classes"], "type": kind}
        manifest = {"labels": labels, "table": {"columns": []}}
        document["pipeline"] = document | {"manifest": manifest, "spec": fields["encoding"]}
    return document | {"model": state | {"labelType": kind}}


def _of_vectors(document: Document) -> FittedModel:
    state = document["model"]
    summary: State = {"means": None, "screening": None, **state["summary"]}
    names, classes, means = map(summary.pop, ("featureNames", "classNames", "means"))
    width = len(names)
    if summary["screening"]:
        screening = summary["screening"] = dict(summary["screening"])
        names, width = screening.pop("allNames"), screening.pop("numFeatures")
    tables = state.get("transform", {"kind": "none"})
    arrays = [np.array(tables[k]) for k in ("knots", "scores") if tables.get(k) is not None]
    if tables["kind"] == "curves":
        arrays[0] = np.where(np.abs(arrays[0]) == _UNBOUNDED, np.inf, arrays[0])
    terms = terms_of(
        np.array(state["selectedFeatures"], int),
        np.array(state["coefficients"]),
        None if means is None else np.array(means),
        Transform(tables["kind"], *arrays),
    )
    is_stretched = document["formatVersion"] == 4
    record = SummaryData(**summary, featureTransform=tables["kind"], stretched=is_stretched)
    record.notes, record.unchecked = [*map(_with_code, record.notes)], True
    if record.settings is None:  # Only those that were given or tuned are known.
        given = {n: v for n, v in document["paramMap"].items() if n in ("aggregation", "refine")}
        record.settings = given | (record.tuning["chosen"] if record.tuning else {})
    return FittedModel(
        Encoding(vector="features", counts_durations=True),
        Features(names, width, categories=_named_categories(names)),
        terms,
        np.array(state["intercepts"]),
        Labels("label", classes, type=state.get("labelType", "")),
        np.c_[state["axisOffsets"], np.array(state["axes"])],
        record,
    )


def _with_code(note: str) -> str:
    return Message("{note}", code=ON_P_VALUES, note=note) if note.startswith(_ON_P_VALUES) else note


def _named_categories(names: list[str] | str) -> list[list[int]]:
    """The odds ratios of these models took features called COLUMN=LEVEL for one category."""
    columns = defaultdict(list)
    for at, name in enumerate([] if isinstance(names, str) else names):
        if "=" in name[1:]:
            columns[name.partition("=")[0]].append(at)
    return [levels for levels in columns.values() if len(levels) > 1]


def _of_table(model: FittedModel, pipeline: State) -> FittedModel:
    encoding, manifest = encoding_in(pipeline["spec"]), pipeline["manifest"]
    labels, own = Labels(**manifest["labels"]), pipeline["paramMap"]
    if len(labels.classes) != model.numClasses:
        raise ValueError("its parts do not belong together")
    if model.record.featureTransform == "none":  # Encoders 1 and 2 have no spreads.
        scales = dict(
            zip(model.features.named(model.record.kept), model.record.scales, strict=True)
        )
        features = [replace(f, spread=f.spread or scales.get(f.column)) for f in encoding.features]
        encoding = replace(encoding, features=features)
    # A gap was filled with the mean, and an unseen category's dummies with the shares.
    shares = np.zeros((1, model.features.width))
    for feature, entries in zip(encoding.features, encoding.places.values(), strict=True):
        shares[0, entries] = feature.shares or feature.mean or 0.0
    table = TrainingTable(**manifest["table"])
    schema = Schema(encoding, labels, table, model.features.width, own.get("weightCol"))
    average, thresholds = model.basis(model.select(shares))[0], model.params.get("thresholds")
    model = model.on_table(schema, model.params, average)
    model.record.rareLevels = _rare_levels(model)
    return model.with_params(
        model.params | own | {"thresholds": thresholds, "labelCol": labels.column}
    )


def _rare_levels(model: FittedModel) -> list[int]:
    """These releases named every level. Before format 4, only its variance tells how rare it is."""
    shares = np.zeros(model.features.width)
    shares[model.record.kept] = np.square(model.record.scales)
    shares[model.selected] = 0  # So small a variance may also be that of the commonest level.
    inputs, rows, rare = model.inputs, sum(model.record.classRows), list[int]()
    for feature, entries in zip(inputs.features, inputs.places.values(), strict=True):
        counts = np.round(rows * np.array(feature.shares or shares[entries]))
        rare += np.array(entries)[is_small(counts)].tolist() if feature.levels else []
    return rare
