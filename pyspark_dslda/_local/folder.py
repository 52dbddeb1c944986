"""The folder of a model that reads a table: a Spark PipelineModel, with dslda.json beside it.

It is written and read as plain text, so neither needs Java. docs/format.md describes it.
"""

import json
import time
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._local import stored
from pyspark_dslda._local.storage import Folders, Storage
from pyspark_dslda._local.writer import (
    CURRENT,
    MAX_BYTES,
    MODEL,
    Output,
    read_model,
    read_part,
    write_model,
)
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._settings.features import pick_names
from pyspark_dslda._settings.settings import OPTIONS

FORMAT_VERSION, MANIFEST = 3, "dslda.json"
_SPARK_VERSION = "3.5.0"  # Spark's readers want one, and this is the oldest that is supported.


@dataclass(frozen=True)
class Labels:
    column: str
    classes: list[str]
    #: Numeric labels above this are the second class, and the others the first.
    above: float | None = None
    #: The Spark type of the training labels, which predictions get too.
    type: str = "string"


@dataclass(frozen=True)
class TrainingTable:
    """How the training input was written, which settles what later inputs leave open."""

    columns: list[str]
    has_header: bool = True
    separator: str | None = None
    #: Only if a flag or the cells showed it.
    decimal: str | None = None
    #: Whether a LIBSVM file counted from 0; None for other formats. Version 1 does not say.
    zero_based: bool | None = None


@dataclass(frozen=True)
class Schema:
    """What a model, or a plan, expects of a table."""

    encoding: Encoding
    labels: Labels
    table: TrainingTable
    width: int
    weight: str | None = None  # the column


@dataclass(frozen=True)
class SavedModel:
    encoding: Encoding
    model: FittedModel
    labels: Labels
    table: TrainingTable
    #: Those of `TableLDAModel`, which name the user's columns. The fit's own are in `model`.
    params: dict[str, Any] = field(default_factory=dict)
    #: The lowest hashes of the training rows, by their kind: `rowKeys`, or formerly `rowHashes`.
    hashes: dict[str, list[int]] = field(default_factory=dict)
    uid: str = field(default_factory=lambda: new_uid("TableLDA"))
    #: It was saved with no encoding, and reads a column for each of its features.
    is_bare: bool = False

    @property
    def schema(self) -> Schema:
        width, weight = self.model.scorer.width, self.params.get("weightCol")
        return Schema(self.encoding, self.labels, self.table, width, weight)

    def with_thresholds(self, thresholds: list[float] | None) -> "SavedModel":
        params = {name: v for name, v in self.model.params.items() if name != "thresholds"}
        params |= {"thresholds": thresholds} if thresholds else {}
        return replace(self, model=FittedModel(self.model.state, params))

    @classmethod
    def bare(cls, model: FittedModel) -> "SavedModel":
        """Of a model that was fitted on vectors or arrays. With no means, it fills no gaps."""
        scorer, vector = model.scorer, model.params.get("featuresCol", "features")
        names = pick_names(
            scorer.all_names, range(scorer.width if scorer.all_names != vector else 0)
        )
        encoding = Encoding([*map(Feature, names)]) if names else Encoding(vector=vector)
        kind = model.state.get("labelType", "string")
        labels = Labels(model.params.get("labelCol", "label"), model.classNames, type=kind)
        table = TrainingTable([*encoding.columns, labels.column])
        return cls(encoding, model, labels, table, is_bare=True)


def new_uid(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex[-12:]}"


def check_model_path(storage: Storage, path: str, overwrite: bool, *inputs: str | None) -> None:
    Output(storage, path, MODEL, overwrite, inputs).check()


def save(storage: Folders, saved: SavedModel, path: str, overwrite: bool) -> None:
    write_model(storage, path, contents(saved), overwrite)


def contents(saved: SavedModel) -> dict[str, list[str]]:
    """The lines of each of the folder's parts. The one that marks it as whole comes last."""
    uid = new_uid("DistributedSparseLDA")
    defaults = {n: o.default for n, o in OPTIONS.items() if o.scope != "tuning" and n != "tune"}
    defaults = {name: value for name, value in defaults.items() if value is not None}
    about = saved.model.params, defaults, saved.model.state, _SPARK_VERSION
    model = stored.stage_lines(stored.MODEL_CLASS, uid, *about)
    if saved.is_bare:
        return {CURRENT: model}
    uids = [new_uid("TableEncoder"), uid, new_uid("IndexToString")]
    names = {
        "inputCol": "prediction",
        "outputCol": "predictedLabel",
        "labels": saved.labels.classes,
    }
    stages = [
        _stage("pyspark_dslda.cli.TableEncoder", uids[0], {"spec": saved.encoding.to_json()}),
        model,
        _stage("org.apache.spark.ml.feature.IndexToString", uids[2], names),
    ]
    # Under this class it is a stage of the user's own Pipeline. `PipelineModel.load` ignores it.
    whole = {**saved.params, "stageUids": uids, "language": "Python"}
    manifest = {"formatVersion": FORMAT_VERSION, "labels": vars(saved.labels)}
    manifest |= {"table": vars(saved.table), **saved.hashes}
    return {
        **{f"stages/{at}_{uids[at]}/{CURRENT}": lines for at, lines in enumerate(stages)},
        CURRENT: _stage("pyspark_dslda.TableLDAModel", saved.uid, whole),
        MANIFEST: [json.dumps(manifest)],
    }


def _stage(kind: str, uid: str, params: dict[str, Any]) -> list[str]:
    head = {"class": kind, "timestamp": round(time.time() * 1000), "sparkVersion": _SPARK_VERSION}
    return [json.dumps({**head, "uid": uid, "paramMap": params, "defaultParamMap": {}})]


def load(files: Folders, path: str) -> SavedModel:
    """Any saved model of this package; also one that is the only stage of a Pipeline."""
    if files.exists(f"{path}/{MANIFEST}"):
        return _load_whole(files, path)
    if not files.exists(f"{path}/stages"):
        return SavedModel.bare(_fitted(stored.read_stage(files, path)))
    stages = files.children(f"{path}/stages")
    if len(stages) == 1:
        return load(files, stages[0])
    if any(stage.rpartition("/")[2].startswith("0_TableEncoder_") for stage in stages):
        raise ValueError(f"{path} has no {MANIFEST}: it is damaged; restore it, or fit it again")
    raise ValueError(
        f"{path} is a Pipeline of {len(stages)} stages, and only Spark can run those before the "
        "last\nFit TableLDA on the raw columns instead, or name the model's own folder, under "
        "stages."
    )


def _load_whole(files: Folders, path: str) -> SavedModel:
    def stage(folder: str) -> Any:
        return read_model(files, folder, json.loads)

    try:
        # Spark Connect can only write folders.
        name = f"{path}/{MANIFEST}"
        manifest = json.loads(read_part(files, name) or files.read(name, MAX_BYTES))
        if (version := manifest["formatVersion"]) <= FORMAT_VERSION:
            whole = stage(path)
            params = {name: v for name, v in whole["paramMap"].items() if name != "language"}
            uids = enumerate(params.pop("stageUids"))
            encoder, fit, decoder = (f"{path}/stages/{index}_{uid}" for index, uid in uids)
            stage(decoder)  # This stage is not needed here, but its loss is damage.
            encoding = Encoding.from_json(stage(encoder)["paramMap"]["spec"])
            model, labels = _fitted(stored.read_stage(files, fit)), Labels(**manifest["labels"])
            if len(labels.classes) != model.numClasses:
                raise ValueError("its parts do not belong together")
            hashes = {kind: manifest[kind] for kind in ("rowKeys", "rowHashes") if kind in manifest}
            table = TrainingTable(**manifest["table"])
            return SavedModel(encoding, model, labels, table, params, hashes, whole["uid"])
    except (ValueError, LookupError, TypeError, OSError) as error:
        raise ValueError(
            f"the model at {path} is damaged, or from a newer version: {error}"
        ) from error
    raise ValueError(
        f"the model at {path} has format {version}, newer than this version's "
        f"{FORMAT_VERSION}; upgrade pyspark-dslda"
    )


def _fitted(document: stored.Document) -> FittedModel:
    return FittedModel(document["model"], document["paramMap"])
