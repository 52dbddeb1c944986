"""A saved stage as lines of JSON, wherever its bytes are. docs/format.md describes the files."""

import hashlib
import json
import re
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Protocol

FORMAT_VERSION = 4
CURRENT, PREVIOUS = "metadata", "previous"
MODEL_CLASS = "pyspark_dslda.DistributedSparseLDAModel"
_CHECKED = ("uid", "paramMap", "defaultParamMap", "model")
MAX_BYTES = 2**30
_PIECE = 2**22  # A longer model is cut into lines of this length, as one line must fit the heap.

Document = dict[str, Any]


class Files(Protocol):
    def exists(self, path: str) -> bool: ...

    def is_folder(self, path: str) -> bool: ...

    def children(self, path: str) -> list[str]: ...

    def read(self, path: str, limit: int) -> bytes: ...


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


def stage_document(
    read: Callable[[str], list[str] | None], exists: Callable[[], bool], path: str, expected: str
) -> Document:
    """A saved stage of the class `expected`, checked. `read` gives the lines in a subfolder."""
    damaged = ValueError(
        f"The model at {path} is damaged, or is not a saved model. Restore it, or fit it again."
    )
    lines = read(CURRENT)
    if lines is None and (lines := read(PREVIOUS)):
        warnings.warn(
            f"The last save to {path} did not finish. Loading the one before it.", stacklevel=4
        )
    if lines is None and not exists():
        raise FileNotFoundError(f"There is no model at {path}. Check the path.")
    try:
        first, *pieces = lines or [""]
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


def read_model(files: Files, path: str) -> Document:
    """What `DistributedSparseLDAModel.save` wrote."""
    return stage_document(
        lambda folder: read_lines(files, f"{path}/{folder}"),
        lambda: files.exists(path),
        path,
        MODEL_CLASS,
    )


def read_lines(files: Files, folder: str) -> list[str] | None:
    """Those of a folder that Spark wrote as text."""
    children = files.children(folder) if files.is_folder(folder) else []
    parts = [each for each in children if each.rpartition("/")[2].startswith("part-")]
    texts = (files.read(part, MAX_BYTES).decode(errors="replace") for part in parts)
    return in_order({line for text in texts for line in text.split("\n") if line}) or None
