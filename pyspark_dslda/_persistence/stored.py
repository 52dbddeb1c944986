"""A saved stage as one JSON document in a folder. docs/format.md describes the files."""

import hashlib
import json
import time
from functools import partial
from typing import Any

from pyspark_dslda._io.storage import Folders
from pyspark_dslda._io.writer import CURRENT, MAX_BYTES, read_model, read_part
from pyspark_dslda._persistence.upgrade import FORMAT_VERSION, Document, is_ours, upgrade

_CHECKED = ("uid", "paramMap", "defaultParamMap", "model")
_PIECE = 2**22  # A longer model is cut into lines of this length, as one line must fit the heap.
_SPARK_VERSION = "3.5.0"  # Spark's readers want one, and this is the oldest that is supported.
# With these, `PipelineModel.load` opens a table model as a Pipeline of one stage.
_AS_PIPELINE, _STAGE = {"stageUids": ["model"], "language": "Python"}, "stages/0_model"

_compact = partial(json.dumps, separators=(",", ":"), allow_nan=False)


def new_document(kind: str, uid: str, params: Document, defaults: Document, model: Any) -> Document:
    """Of a stage of the class `kind`. An estimator has no `model`."""
    return {
        "class": kind,
        "formatVersion": FORMAT_VERSION,
        "timestamp": round(time.time() * 1000),
        "sparkVersion": _SPARK_VERSION,
        "uid": uid,
        "paramMap": params,
        "defaultParamMap": defaults,
        "model": model,
    }


def parts_of(document: Document) -> dict[str, list[str]]:
    """The lines of each of the folder's subfolders."""
    parts, model = {}, document["model"]
    if model and model["table"]:
        document = document | {"paramMap": document["paramMap"] | _AS_PIPELINE}
        link = {"class": document["class"], "sparkVersion": _SPARK_VERSION}
        parts[f"{_STAGE}/{CURRENT}"] = [_compact(link)]
    document = document | {"checksum": _checksum(document)}
    if len(text := _compact(model)) <= _PIECE:
        return parts | {CURRENT: [_compact(document)]}
    starts = range(0, len(text), _PIECE)
    pieces = [f"{n}\t{text[start : start + _PIECE]}" for n, start in enumerate(starts)]
    return parts | {CURRENT: [_compact(document | {"model": None, "pieces": len(pieces)}), *pieces]}


def read_document(storage: Folders, path: str) -> Document:
    """Checked, and in the present format. Of another library's stage, only class and Params."""

    path = path.rstrip("/").removesuffix(f"/{_STAGE}")  # That stage only stands for the model.

    def part(name: str) -> Document:
        place = f"{path}/{name}"  # Spark Connect writes a folder in place of a lone file.
        is_file = storage.exists(place) and not storage.is_folder(place)
        return _checked(storage.read(place, MAX_BYTES) if is_file else read_part(storage, place))

    def parse(content: bytes) -> Document:
        try:
            document = _checked(content)
            if not is_ours(document):
                return {"class": document["class"], "paramMap": document["paramMap"]}
            document = upgrade(document, part)
        except _NewerFormat as error:
            raise ValueError(
                f"The model at {path} has format version {error}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pyspark-dslda to a newer version."
            ) from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(
                f"The model at {path} is damaged, or is not a saved model. Restore it, or fit it "
                "again."
            ) from error
        params = {n: v for n, v in document["paramMap"].items() if n not in _AS_PIPELINE}
        return document | {"paramMap": params}

    return read_model(storage, path, parse)


def check_class(document: Document, path: str, *expected: str) -> None:
    if (found := document["class"]) not in expected:
        is_pipeline = str(found).endswith("PipelineModel")
        stage = ", or name the stage's own folder, under stages" * is_pipeline
        raise ValueError(
            f"{path} holds a {found}, not a {expected[0]}. Load it with that class{stage}."
        )


class _NewerFormat(Exception):
    pass


def _checked(content: bytes) -> Document:
    """JSON, and perhaps the numbered pieces of a long model, in any order."""
    lines = content.decode().strip("\n").split("\n")
    pieces = dict(line.split("\t", 1) for line in lines if line[:1].isdecimal())
    document = json.loads("\n".join(line for line in lines if not line[:1].isdecimal()))
    if pieces:
        document["model"] = json.loads("".join(pieces[str(n)] for n in range(len(pieces))))
    if document.get("formatVersion", 0) > FORMAT_VERSION:
        raise _NewerFormat(document["formatVersion"])
    is_stage = "class" in document and "formatVersion" in document
    if is_stage and document["checksum"] != _checksum(document):
        raise ValueError("the checksum differs")
    return document


def _checksum(document: Document) -> str:
    content = json.dumps([document.get(key) for key in _CHECKED], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()
