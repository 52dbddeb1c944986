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
from typing import TypeVar

from pyspark_dslda._io.storage import TABLE_PREFIX, Folders, Storage, TextFolders, base_name
from pyspark_dslda._messages import Message, by_interface

#: A model's folder has its document in the first. On Connect, the second has it during a save.
CURRENT, SPARE = "metadata", "previous"
PART = "part-00000"
MAX_BYTES = 2**30
#: The names that Spark gives the files of a table that it writes, with their checksum files.
SPARK_FILES = r"\.?(_SUCCESS|_(started|committed)_[^/]*|part-\d[^/]*)(\.crc)?"
_SCRATCH = ".dslda-new-"
_IGNORED = re.compile(rf"(^|/)(\.DS_Store$|{re.escape(_SCRATCH)}|_temporary/)")
_ATTEMPTS = 5

_Parsed = TypeVar("_Parsed")


@dataclass(frozen=True)
class Kind:
    """What may be replaced, as patterns.

    A file must have the `start`. A folder has only `files`, of which each `marker` has the `start`.
    """

    name: str
    start: bytes = b""
    marker: str = ""
    files: str = ""


MODEL = Kind(
    "model",
    rb'\{"class": ?"[^"]+",.{0,80}"sparkVersion":(?!.*\n\{)|\{\s*"formatVersion"|\d+\t',
    rf"(stages/0_\w+/)?({CURRENT}|{SPARE})/part-[^/]*|dslda\.json",
    rf"((stages/\d_\w+/)?({CURRENT}|{SPARE})|dslda\.json)/{SPARK_FILES}",
)
#: As in Spark ML, a model may also replace one of Spark's own stages, which have more folders.
_SPARK_STAGE = replace(
    MODEL,
    files=rf"{MODEL.files}|(data|stages|treesMetadata|\w+Factors|estimator|evaluator|classifier"
    rf"|\w*[mM]odel\w*)(/.*)?/{SPARK_FILES}",
)
MLFLOW = Kind(
    "MLflow model",
    marker="MLmodel",
    files=r"(code|data)/.*|(conda|python_env)\.yaml|requirements\.txt|\w*input_example\.json",
)


@dataclass(frozen=True)
class Output:
    """Where a result goes. `inputs` are paths or globs, of which no file is ever replaced."""

    storage: Storage
    path: str
    kind: Kind
    overwrite: bool
    inputs: Sequence[str | None] = ()

    def check(self) -> None:
        """Refuse, before any work is done, what writing would refuse."""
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
        self.check()
        storage, path = self.storage, self.storage.resolved(self.path)
        with _scratch(storage, path.rpartition("/")[0], storage.exists(path)) as fresh:
            yield fresh
            self.check()  # A long job leaves time for something else to appear there.
            if storage.exists(path):
                _keep_permissions(storage, path, fresh)
            if storage.is_folder(fresh):
                _replace_folder(storage, fresh, path)
            else:
                storage.replace_file(fresh, path)


def write_model(
    storage: Folders,
    path: str,
    parts: Mapping[str, Sequence[str]],
    overwrite: bool,
) -> None:
    """`parts` are lines by subfolder. All but `CURRENT` must be the same in every save."""
    contents = {name: "".join(f"{line}\n" for line in parts[name]).encode() for name in parts}
    contents[CURRENT] = contents.pop(CURRENT)  # It goes last.
    is_sparks = re.match(
        rb'\{"class": ?"(org\.apache|pyspark)\.', read_part(storage, f"{path}/{CURRENT}")
    )
    kind = _SPARK_STAGE if is_sparks else MODEL
    if isinstance(storage, TextFolders):
        is_replaced = _check_replaceable(storage, path, kind, overwrite)
        return _write_without_renaming(storage, path, contents, is_replaced)
    assert isinstance(storage, Storage)
    Output(storage, path, kind, overwrite).check()
    path, old = storage.resolved(path), _parts_of(storage, f"{path}/{CURRENT}")
    storage.make_folder(path)
    with _scratch(storage, path, bool(old)) as fresh:
        for name, content in contents.items():
            storage.write(fresh, content)
            for like in old[:1]:
                with suppress(FileNotFoundError):
                    storage.copy_permissions(like, fresh)
            if storage.exists(f"{path}/{name}") and not storage.is_folder(f"{path}/{name}"):
                storage.delete(f"{path}/{name}")
            storage.make_folder(f"{path}/{name}")
            storage.replace_file(fresh, f"{path}/{name}/{PART}")
    _delete_leftovers(storage, path, kind, [f"{name}/{PART}" for name in contents])


def read_model(storage: Folders, path: str, parse: Callable[[bytes], _Parsed]) -> _Parsed:
    """`parse` gets the document, or b"". It runs again if it fails while a save replaces that."""
    document = _document(storage, path)
    if not document and not storage.exists(path):
        raise FileNotFoundError(f"There is no model at {path}. Check the path.")
    for _ in range(_ATTEMPTS):
        try:
            return parse(document)
        except (ValueError, OSError):
            if document == (document := _document(storage, path)):
                raise
    return parse(document)


def read_part(storage: Folders, folder: str) -> bytes:
    """The one text file of a folder, whether we named it or Spark did; b"" if there is none."""
    for _ in range(_ATTEMPTS):
        with suppress(FileNotFoundError):  # A save came between the listing and the reading.
            contents = (storage.read(part, MAX_BYTES) for part in _parts_of(storage, folder))
            return next(filter(None, contents), b"")
    return b""


def _document(storage: Folders, path: str) -> bytes:
    """A save on Connect may empty the spare folder just after we found the current one empty."""
    parts = (read_part(storage, f"{path}/{name}") for name in (CURRENT, SPARE, CURRENT))
    return next(filter(None, parts), b"")


def _parts_of(storage: Folders, folder: str) -> list[str]:
    """`PART` sorts before the longer names of Spark's, which are left from an earlier save."""
    children = storage.children(folder) if storage.is_folder(folder) else []
    return [child for child in children if base_name(child).startswith("part-")]


def _write_without_renaming(
    storage: TextFolders, path: str, contents: dict[str, bytes], is_replaced: bool
) -> None:
    """A folder is emptied before it is filled, so a spare copy serves readers in between."""
    document = contents.pop(CURRENT)
    for name, content in contents.items():
        if read_part(storage, f"{path}/{name}") != content:
            storage.write_lines(f"{path}/{name}", content, is_replaced)
    if is_replaced:
        has_current = bool(_parts_of(storage, f"{path}/{CURRENT}"))
        storage.write_lines(f"{path}/{SPARE}", document, replace=has_current)
    storage.write_lines(f"{path}/{CURRENT}", document, is_replaced)
    if is_replaced:
        names = (name.rpartition("/")[0] for name in storage.files_under(path))
        for folder in set(names) - {"", CURRENT, *contents}:
            storage.write_lines(f"{path}/{folder}", b"", replace=True)


def _delete_leftovers(storage: Storage, folder: str, kind: Kind, kept: list[str]) -> None:
    """Of an earlier format, or of another kind of stage. Any file of the user's stays."""
    for name in set(storage.files_under(folder)) - set(kept):
        if re.fullmatch(f"{kind.marker}|{kind.files}", name) and not _IGNORED.search(name):
            storage.delete(f"{folder}/{name}")
            for parent in Path(name).parents[:-1]:
                emptied = f"{folder}/{parent.as_posix()}"
                is_needed = any(each.startswith(f"{parent.as_posix()}/") for each in kept)
                with suppress(OSError):
                    if not is_needed and not storage.children(emptied):
                        storage.delete(emptied)


@contextmanager
def _scratch(storage: Storage, parent: str, is_private: bool) -> Iterator[str]:
    """A name in a hidden folder. What replaces a file is private until it has its permissions."""
    folder = f"{parent}/{_SCRATCH}{uuid.uuid4().hex[:12]}"
    try:
        storage.make_folder(folder, is_private)
    except OSError as error:
        raise OSError(f"can't write in {parent}: {error.strerror or error}") from None
    try:
        yield f"{folder}/new"
    finally:
        storage.delete(folder)


def _keep_permissions(storage: Storage, old: str, fresh: str) -> None:
    """Spark names its parts anew each time, so a folder's files all take those of an old one."""
    if storage.is_folder(fresh):
        for like in sorted(storage.files_under(old))[-1:]:
            for name in storage.files_under(fresh):
                storage.copy_permissions(f"{old}/{like}", f"{fresh}/{name}")
    storage.copy_permissions(old, fresh)


def _replace_folder(storage: Storage, fresh: str, path: str) -> None:
    if not storage.exists(path):
        return storage.rename(fresh, path)
    if storage.exchange(fresh, path):
        return
    # Outside the scratch folder, so that the old result outlives any failure.
    aside = f"{path}.dslda-old-{uuid.uuid4().hex[:12]}"
    storage.rename(path, aside)
    try:
        storage.rename(fresh, path)
    except BaseException:
        with suppress(OSError):
            storage.rename(aside, path)
        raise
    storage.delete(aside)


def _check_replaceable(storage: Folders, path: str, kind: Kind, overwrite: bool) -> bool:
    """Whether there is a result at `path`. Anything else there is refused."""
    if not storage.exists(path):
        return False
    if storage.is_folder(path) != bool(kind.marker):
        found, wanted = ("file", "folder") if kind.marker else ("folder", "file")
        raise FileExistsError(f"{path} is a {found}, and the {kind.name} is a {wanted}; rename one")
    if not kind.marker:
        if not _starts_as(kind, storage, path):
            raise FileExistsError(f"{path} exists, and is not a {kind.name}; choose another path")
    else:
        names = [name for name in storage.files_under(path) if not _IGNORED.search(name)]
        markers = [name for name in names if re.fullmatch(kind.marker, name)]
        strangers = [name for name in markers if not _starts_as(kind, storage, f"{path}/{name}")]
        strangers += [
            name
            for name in names
            if name not in markers and not (markers and re.fullmatch(kind.files, name))
        ]
        if strangers:
            raise FileExistsError(
                f"{path} holds files that are not part of a saved {kind.name}, such as "
                f"{strangers[0]}, so it is never replaced; choose another path"
            )
        if not names:
            return False
    if not overwrite:
        python = "pass overwrite=True, or in Spark use write().overwrite(),"
        how = by_interface(python, flags="pass --overwrite")
        raise FileExistsError(
            Message("{path} already exists; {how} to replace it", path=path, how=how)
        )
    return True


def _starts_as(kind: Kind, storage: Folders, path: str) -> bool:
    try:
        start = storage.read(path, 1000) if kind.start else b""
    except FileNotFoundError:
        return True
    return not start or bool(re.match(kind.start, start))


def _check_apart(storage: Storage, path: str, source: str) -> None:
    """Refuse an output that would replace the input, by whatever link either is reached."""
    target = _lineage(storage, path)
    for name in [source] if storage.exists(source) else storage.glob(source):
        own = _lineage(storage, name)
        is_walked = storage.on_disk(name) and storage.is_folder(name)  # Any file may be a link.
        files = (f"{name}/{file}" for file in storage.files_under(name)) if is_walked else ()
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
