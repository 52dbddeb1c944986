"""Reading saved models, from wherever their bytes are. docs/format.md describes the files."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

from pyspark_dslda._cells.encoding import Encoding

FORMAT_VERSION, COMMAND_LINE_VERSION = 4, 2
CURRENT, PREVIOUS, MANIFEST = "metadata", "previous", "dslda.json"
MODEL_CLASS = "pyspark_dslda.DistributedSparseLDAModel"
_CHECKED = ("uid", "paramMap", "defaultParamMap", "model")
_MAX_BYTES = 2**30

Document = dict[str, Any]


class Files(Protocol):
    def exists(self, path: str) -> bool: ...

    def children(self, path: str) -> list[str]: ...

    def read(self, path: str, limit: int) -> bytes: ...


class LocalFiles:
    def exists(self, path: str) -> bool:
        return Path(path).exists()

    def children(self, path: str) -> list[str]:
        return sorted(child.as_posix() for child in Path(path).iterdir())

    def read(self, path: str, limit: int) -> bytes:
        with open(path, "rb") as file:
            return file.read(min(limit, Path(path).stat().st_size))


def checksum(document: Document) -> str:
    content = json.dumps([document.get(key) for key in _CHECKED], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()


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
        lambda folder: _lines(files, f"{path}/{folder}"),
        lambda: files.exists(path),
        path,
        MODEL_CLASS,
    )


def read_command_line_model(files: Files, path: str) -> tuple[Document, Encoding, Document]:
    """The manifest, the encoding and the model's stage of what `dslda train` wrote."""

    def params(folder: str) -> Any:
        if not (lines := _lines(files, f"{folder}/{CURRENT}")):
            raise ValueError(f"{folder.rpartition('/')[2]}/{CURRENT} is missing")
        return json.loads(lines[0])["paramMap"]

    try:
        manifest = json.loads(files.read(f"{path}/{MANIFEST}", _MAX_BYTES))
        if (version := manifest["formatVersion"]) <= COMMAND_LINE_VERSION:
            uids = enumerate(params(path)["stageUids"])
            encoder, model, decoder = (f"{path}/stages/{index}_{uid}" for index, uid in uids)
            params(decoder)  # This stage is not needed here, but its loss is damage.
            encoding, document = (
                Encoding.from_json(params(encoder)["spec"]),
                read_model(files, model),
            )
            if len(manifest["labels"]["classes"]) != len(
                document["model"]["summary"]["classNames"]
            ):
                raise ValueError("its parts do not belong together")
            return manifest, encoding, document
    except (ValueError, LookupError, TypeError, OSError) as error:
        raise ValueError(
            f"the model at {path} is damaged, or from a newer version: {error}"
        ) from error
    raise ValueError(
        f"the model at {path} has format {version}, newer than this version's "
        f"{COMMAND_LINE_VERSION}; upgrade pyspark-dslda"
    )


def _lines(files: Files, folder: str) -> list[str] | None:
    children = files.children(folder) if files.exists(folder) else []
    parts = [each for each in children if each.rpartition("/")[2].startswith("part-")]
    texts = (files.read(part, _MAX_BYTES).decode(errors="replace") for part in parts)
    return in_order({line for text in texts for line in text.split("\n") if line}) or None
