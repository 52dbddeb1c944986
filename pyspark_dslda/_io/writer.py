"""The one way to write a result: complete it under another name, then move it into place.

A file is replaced in one step, and a model is one file in its folder. So saves at one time, a kill
and a reader in between need no lock and no recovery.
"""

import os
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from pyspark_dslda._io.storage import TABLE_PREFIX, Folders, Storage, base_name
from pyspark_dslda._messages import Message, by_interface

#: Where a model's folder has its document. On Connect, an overwrite first puts it in the second.
CURRENT, SPARE = "metadata", "previous"
PART = "part-00000"
MAX_BYTES = 2**30
#: The names that Spark gives the files of a table that it writes, with their checksum files.
SPARK_FILES = r"\.?(_SUCCESS|_(started|committed)_[^/]*|part-\d[^/]*)(\.crc)?"
_COPY = "save-"
_OWN = rf"({CURRENT}|{SPARE}(/{_COPY}[\w-]+)?)"
_SCRATCH = ".dslda-new-"
_IGNORED = re.compile(rf"(^|/)(\.DS_Store$|{re.escape(_SCRATCH)}|_temporary/)")
_SPARKS = re.compile(rb'\{"class": ?"(org\.apache|pyspark)\.')
ATTEMPTS = 5

_Parsed = TypeVar("_Parsed")


@dataclass(frozen=True)
class Kind:
    """What may be replaced, as patterns.

    A folder has only `files`, of which each `marker` has the `start`. With no marker, it is a file.
    """

    name: str
    start: bytes = b""
    marker: str = ""
    files: str = ""
    sparks_files: str = ""  # further ones, where the folder holds one of Spark's own stages


MODEL = Kind(
    "model",
    rb'\{"class": ?"[^"]+",.{0,80}"sparkVersion":(?!.*\n\{)|\{\s*"formatVersion"|\d+\t',
    rf"(stages/0_\w+/)?{_OWN}/part-[^/]*|dslda\.json",
    rf"((stages/\d_\w+/)?{_OWN}|dslda\.json)/{SPARK_FILES}",
)
#: As in Spark ML, a model may also replace one of Spark's own stages, which have more folders.
_ANY_STAGE = replace(
    MODEL,
    sparks_files=r"(data|stages|treesMetadata|\w+Factors|estimator|evaluator|classifier"
    rf"|\w*[mM]odel\w*)(/.*)?/{SPARK_FILES}",
)
MLFLOW = Kind(
    "MLflow model",
    marker="MLmodel",
    files=r"(code|data)/.*|(conda|python_env)\.yaml|requirements\.txt|\w*input_example\.json",
)


@dataclass(frozen=True)
class Output:
    """Where a result goes. Making one refuses, before any work is done, what writing would.

    `inputs` are paths or globs, of which no file is ever replaced.
    """

    storage: Storage
    path: str
    kind: Kind
    overwrite: bool
    inputs: Sequence[str | None] = ()

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        storage, path = self.storage, self.path
        if plain := storage.on_disk(path):
            if ":" in (name := base_name(plain)):  # Spark may open any result later.
                raise ValueError(f"Hadoop can't keep checksums for {name!r}; leave the colon out")
            if os.path.exists(plain) and not (os.path.isfile(plain) or os.path.isdir(plain)):
                raise ValueError(f"{path} is a device or a pipe; name a file")
        if storage.exists(path):
            for source in self.inputs:
                if source and not source.startswith(TABLE_PREFIX):
                    _check_apart(storage, path, source)
        _check_replaceable(storage, path, self.kind, self.overwrite)

    def write(self, content: bytes) -> None:
        with self.replacing() as fresh:
            self.storage.write(fresh, content)

    @contextmanager
    def replacing(self) -> Iterator[str]:
        """An unused name for the file or folder. Any other name that starts with it is scratch."""
        storage, path = self.storage, self.storage.resolved(self.path)
        with _scratch(storage, path.rpartition("/")[0], storage.exists(path)) as fresh:
            yield fresh
            self._check()  # A long job leaves time for something else to appear there.
            if storage.exists(path):
                _keep_permissions(storage, path, fresh)
            if storage.is_folder(path):
                _replace_folder(storage, fresh, path)
            else:
                storage.move(fresh, path)


def write_model(
    storage: Folders, path: str, parts: Mapping[str, Sequence[str]], overwrite: bool
) -> None:
    """`parts` are lines by subfolder. All but `CURRENT` must be the same in every save."""
    contents = {name: "".join(f"{line}\n" for line in parts[name]).encode() for name in parts}
    contents[CURRENT] = contents.pop(CURRENT)  # It goes last.
    if not isinstance(storage, Storage):
        old = _check_replaceable(storage, path, _ANY_STAGE, overwrite)
        return _write_without_moving(storage, path, contents, old)
    path = storage.resolved(Output(storage, path, _ANY_STAGE, overwrite).path)
    old = _parts_of(storage, f"{path}/{CURRENT}")
    storage.make_folder(path)
    with _scratch(storage, path, bool(old)) as fresh:
        for name, content in contents.items():
            if name != CURRENT and _start(storage, path, f"{name}/{PART}") == content:
                continue
            storage.write(fresh, content)
            for like in old[:1]:
                with suppress(FileNotFoundError):
                    storage.copy_permissions(like, fresh)
            storage.make_folder(f"{path}/{name}")
            storage.move(fresh, f"{path}/{name}/{PART}")
    _delete_others(storage, path, [f"{path}/{name}/{PART}" for name in contents])


def _write_without_moving(
    storage: Any, path: str, contents: dict[str, bytes], old: list[str]
) -> None:
    """For `ConnectStorage`, which empties a folder before it fills it. `old` are the files there.

    So each overwrite first writes a numbered copy, for readers in between. It empties only copies
    of lower numbers, and thus the highest is always whole, whatever other saves do.
    """
    folders = {name.rpartition("/")[0] for name in old}
    if old:
        numbers = re.findall(rf"{_COPY}(\d+)-", " ".join(folders))
        copy = f"{SPARE}/{_COPY}{1 + max(map(int, numbers), default=0):09}-{uuid.uuid4().hex[:12]}"
        storage.write_lines(f"{path}/{copy}", contents[CURRENT], False)
    for name, content in contents.items():
        if name == CURRENT or name not in folders:
            storage.write_lines(f"{path}/{name}", content, bool(old))
    for folder in folders - {"", SPARE, *contents}:
        storage.write_lines(f"{path}/{folder}", b"", True)


def read_model(storage: Folders, path: str, parse: Callable[[bytes], _Parsed]) -> _Parsed:
    """`parse` gets the document, or b"". It runs again if it fails while a save replaces that."""
    document = _document(storage, path)
    if not document and not storage.exists(path):
        raise FileNotFoundError(f"There is no model at {path}. Check the path.")
    for _ in range(ATTEMPTS):
        try:
            return parse(document)
        except (ValueError, OSError):
            if document == (document := _document(storage, path)):
                raise
    return parse(document)


def read_part(storage: Folders, folder: str) -> bytes:
    """The one text file of a folder, whether we named it or Spark did; b"" if there is none."""
    for _ in range(ATTEMPTS):
        with suppress(FileNotFoundError):  # A save came between the listing and the reading.
            contents = (storage.read(part, MAX_BYTES) for part in _parts_of(storage, folder))
            return next(filter(None, contents), b"")
    return b""


def _document(storage: Folders, path: str) -> bytes:
    """A save on Connect may empty a copy just after we have listed it, and found no other."""
    parts = (read_part(storage, f"{path}/{name}") for name in (CURRENT, SPARE) * 2)
    return next(filter(None, parts), b"")


def _parts_of(storage: Folders, folder: str) -> list[str]:
    """The newest first: the highest copy, or `PART` before the longer names of Spark's."""
    names = [name for name in storage.files_under(folder) if re.match(f"part-|{_COPY}", name)]
    parts = [name for name in names if "part-" in name and not _IGNORED.search(name)]
    return [f"{folder}/{name}" for name in sorted(parts, reverse=base_name(folder) == SPARE)]


def _delete_others(storage: Storage, folder: str, kept: list[str]) -> None:
    """What is left of an earlier format, or of another kind of stage."""
    for name in map(base_name, storage.children(folder)):
        if any(each.startswith(f"{folder}/{name}/") for each in kept):
            _delete_others(storage, f"{folder}/{name}", kept)
        elif f"{folder}/{name}" not in kept and not _IGNORED.search(name):
            storage.delete(f"{folder}/{name}")


@contextmanager
def _scratch(storage: Storage, parent: str, is_private: bool) -> Iterator[str]:
    """A name in a hidden folder. What replaces a file is private until it has its permissions."""
    folder = f"{parent}/{_SCRATCH}{uuid.uuid4().hex[:12]}"
    try:
        storage.make_folder(folder, 0o700 if is_private else 0o777)
    except OSError as error:
        raise OSError(f"can't write in {parent}: {error.strerror or error}") from None
    try:
        yield f"{folder}/new"
    finally:
        storage.delete(folder)


def _keep_permissions(storage: Storage, old: str, fresh: str) -> None:
    """Spark names its parts anew each time, so a folder's files all take those of an old one."""
    for like in sorted(filter(None, storage.files_under(old)))[-1:]:
        for name in storage.files_under(fresh):
            storage.copy_permissions(f"{old}/{like}", f"{fresh}/{name}")
    storage.copy_permissions(old, fresh)


def _replace_folder(storage: Storage, fresh: str, path: str) -> None:
    if storage.exchange(fresh, path):
        return
    # Outside the scratch folder, so that the old result outlives any failure.
    aside = f"{path}.dslda-old-{uuid.uuid4().hex[:12]}"
    storage.move(path, aside)
    try:
        storage.move(fresh, path)
    except BaseException:
        with suppress(OSError):
            storage.move(aside, path)
        raise
    storage.delete(aside)


def _check_replaceable(storage: Folders, path: str, kind: Kind, overwrite: bool) -> list[str]:
    """The files of the result at `path`, if there is one. Anything else there is refused."""
    if not kind.marker and storage.is_folder(path):
        raise FileExistsError(f"{path} is a folder, and the {kind.name} is a file; rename one")
    if not (names := [name for name in storage.files_under(path) if not _IGNORED.search(name)]):
        return []
    markers = [name for name in names if re.fullmatch(kind.marker, name)]
    starts = {name: kind.start and _start(storage, path, name) for name in markers}
    is_sparks = any(_SPARKS.match(starts[name]) for name in starts if name.startswith(CURRENT))
    others = f"{kind.files}|{kind.sparks_files}" if is_sparks else kind.files
    for name in names:
        if name in starts:
            is_ours = bool(not starts[name] or re.match(kind.start, starts[name]))
        else:
            is_ours = bool(starts and re.fullmatch(others, name))
        if not is_ours:
            what = f"holds {name}, which is not part of" if name else "is a file, and not"
            raise FileExistsError(
                f"{path} {what} a saved {kind.name}, so it is never replaced; choose another path"
            )
    if not overwrite:
        python = "pass overwrite=True, or in Spark use write().overwrite(),"
        how = by_interface(python, flags="pass --overwrite")
        raise FileExistsError(
            Message("{path} already exists; {how} to replace it", path=path, how=how)
        )
    return names


def _start(storage: Folders, path: str, name: str) -> bytes:
    with suppress(FileNotFoundError):  # Another save may be clearing up.
        return storage.read(f"{path}/{name}".rstrip("/"), 1000)
    return b""


def _check_apart(storage: Storage, path: str, source: str) -> None:
    """Refuse an output that would replace the input, by whatever link either is reached."""
    target = _lineage(storage, path)
    for name in [source] if storage.exists(source) else storage.glob(source):
        own = _lineage(storage, name)
        inside = storage.files_under(name) if storage.on_disk(name) else ()  # Any may be a link.
        files = (f"{name}/{file}" for file in inside)
        if own[0] in target[1:]:
            raise ValueError(f"{path} is inside the input {source}; choose another path")
        if target[0] in own or any(target[0] in _lineage(storage, file) for file in files):
            raise ValueError(f"{path} is, or holds, the input {source}; choose another path")


def _lineage(storage: Storage, path: str) -> list[object]:
    """What tells a file from all others, and then the same of each folder above it."""
    path = storage.resolved(path)
    if not (plain := storage.on_disk(path)) or not os.path.exists(plain):
        return [path.rsplit("/", up)[0] for up in range(path.count("/"))]
    stats = {each: each.stat() for each in (Path(plain), *Path(plain).parents)}
    return [(own.st_dev, own.st_ino or each) for each, own in stats.items()]
