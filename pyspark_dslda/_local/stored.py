"""A saved stage as lines of JSON, wherever its bytes are. docs/format.md describes the files."""

import hashlib
import json
import re
import time
from collections.abc import Iterable
from functools import partial
from typing import Any

from pyspark_dslda._local.storage import Folders
from pyspark_dslda._local.writer import read_model

FORMAT_VERSION = 4
MODEL_CLASS = "pyspark_dslda.DistributedSparseLDAModel"
_CHECKED = ("uid", "paramMap", "defaultParamMap", "model")
_PIECE = 2**22  # A longer model is cut into lines of this length, as one line must fit the heap.

Document = dict[str, Any]


def checksum(document: Document) -> str:
    content = json.dumps([document.get(key) for key in _CHECKED], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()


def stage_lines(
    kind: str, uid: str, params: Document, defaults: Document, model: Any, spark_version: str
) -> list[str]:
    """Of a stage of the class `kind`. An estimator has no `model`."""
    document = {
        "class": kind,
        "formatVersion": FORMAT_VERSION,
        "timestamp": round(time.time() * 1000),
        "sparkVersion": spark_version,
        "uid": uid,
        "paramMap": params,
        "defaultParamMap": defaults,
        "model": model,
    }
    document["checksum"] = checksum(document)
    compact = partial(json.dumps, separators=(",", ":"), allow_nan=False)
    if len(text := compact(model)) <= _PIECE:
        return [compact(document)]
    starts = range(0, len(text), _PIECE)
    pieces = [f"{n}\t{text[start : start + _PIECE]}" for n, start in enumerate(starts)]
    return [compact({**document, "model": None, "pieces": len(pieces)}), *pieces]


def in_order(lines: Iterable[str]) -> list[str]:
    """The stage's line, and then the numbered pieces of a long model."""
    return sorted(lines, key=lambda line: int(n[0]) if (n := re.match("[0-9]+\t", line)) else -1)


def read_stage(storage: Folders, path: str, expected: str = MODEL_CLASS) -> Document:
    return read_model(storage, path, partial(stage_document, path=path, expected=expected))


def stage_document(content: bytes, path: str, expected: str) -> Document:
    """A saved stage of the class `expected`, checked."""
    damaged = ValueError(
        f"The model at {path} is damaged, or is not a saved model. Restore it, or fit it again."
    )
    try:
        first, *pieces = in_order(content.decode(errors="replace").strip("\n").split("\n"))
        document = json.loads(first)
        found = document["class"]
        if pieces:
            document["model"] = json.loads("".join(p.partition("\t")[2] for p in pieces))
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if found != expected:
        stage = ", or name the stage's own folder, under stages" * str(found).endswith(
            "PipelineModel"
        )
        raise ValueError(
            f"{path} holds a {found}, not a {expected}. Load it with that class{stage}."
        )
    version = document.get("formatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"The model at {path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pyspark-dslda to a newer version."
        )
    is_known = version in range(1, FORMAT_VERSION + 1)
    if not is_known or document.get("checksum") != checksum(document):
        raise damaged
    return document
