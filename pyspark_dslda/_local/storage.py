"""Files, wherever they are, and replacing a result so that no failure loses the old one."""

import bz2
import glob
import gzip
import os
import re
import shutil
import uuid
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_ASIDE = ".dslda-previous"
# On an object store a folder moves file by file, so this file says which move may be half done.
_MOVING, _OLD, _NEW = ".dslda-moving", b"old", b"new"
OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
#: The names that Spark gives the files of a table that it writes, with their checksum files.
SPARK_FILES = r"\.?(_SUCCESS|_(started|committed)_[^/]*|part-\d[^/]*)(\.crc)?"


@dataclass(frozen=True)
class Target:
    """A kind of result: one file, or a folder known by a `marker` file. The rest are patterns."""

    name: str
    marker: str = ""
    marker_text: bytes = b""
    files: str = ""


def base_name(path: str) -> str:
    return path.rstrip("/").rsplit("/", 1)[-1]


def local_path(path: str) -> str | None:
    """None for a URI of another file system."""
    plain = re.sub("^file:(//(localhost)?(?=/))?", "", path)
    return None if re.match(r"[A-Za-z][\w+.-]+:/", plain) else plain


class Storage(ABC):
    """Safe replacement, on top of what any file system does."""

    @abstractmethod
    def absolute(self, path: str) -> str: ...

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abstractmethod
    def children(self, path: str) -> list[str]: ...

    @abstractmethod
    def glob(self, pattern: str) -> list[str]: ...

    @abstractmethod
    def size(self, path: str) -> int: ...

    @abstractmethod
    def read(self, path: str, limit: int) -> bytes:
        """The first `limit` bytes, decompressed as the name says."""

    @abstractmethod
    def read_end(self, path: str, count: int) -> bytes:
        """The last `count` bytes."""

    @abstractmethod
    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        """Write `content`, followed by the files `then`."""

    @abstractmethod
    def delete(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """It refuses a target that exists."""

    def _keeps_checksums(self, path: str) -> bool:
        """Whether Hadoop does so there, as on a local disk. Spark may open any result later."""
        return True

    def files_under(self, folder: str) -> Iterator[str]:
        """At any depth, as paths from `folder`."""
        for child in self.children(folder):
            inside = self.files_under(child) if self.is_folder(child) else [""]
            yield from (f"{base_name(child)}/{name}".rstrip("/") for name in inside)

    def check_target(self, path: str, overwrite: bool, kind: Target) -> None:
        """Refuse to replace anything unasked, or a folder with a file that dslda did not write."""
        aside, name = self.absolute(path) + _ASIDE, base_name(self.absolute(path))
        if ":" in name and self._keeps_checksums(path):
            raise ValueError(f"Hadoop can't keep checksums for {name!r}; leave the colon out of it")
        if self.exists(aside) and not self.exists(self.absolute(path) + _MOVING):
            self._holds_result(aside, kind)
        self.recover(path)
        if self.exists(path) and self._holds_result(path, kind) and not overwrite:
            raise ValueError(f"{path} already exists; pass --overwrite to replace it")

    def _holds_result(self, path: str, kind: Target) -> bool:
        """False for an empty folder. Refuses whatever is not a result of this kind."""
        if self.is_folder(path) != bool(kind.marker):
            found, wanted = ("file", "folder") if kind.marker else ("folder", "file")
            raise ValueError(f"{path} is a {found}, and the {kind.name} is a {wanted}; rename one")
        if not kind.marker:
            return True
        files, marker, seen = self.files_under(path), f"{path}/{kind.marker}", False
        marked = self.is_folder(marker) or (
            self.exists(marker) and re.match(kind.marker_text, self.read(marker, 100))
        )
        for name in (name for name in files if base_name(name) != ".DS_Store"):
            if not marked or not re.fullmatch(f"{kind.marker}|{kind.files}", name):
                raise ValueError(
                    f"{path} holds files that are not part of a dslda {kind.name}, such as "
                    f"{name}, so it is never replaced; choose another path"
                )
            seen = True
        return seen

    def recover(self, path: str) -> None:
        """Put back the result that a replacement had moved aside before it failed or was killed."""
        path = self.absolute(path)
        aside, flag = path + _ASIDE, path + _MOVING
        moving = self.read(flag, 10) if self.exists(flag) else b""
        if moving == _NEW and self.exists(path):
            self.rename(path, self._unused(path))
        if moving == _NEW:
            self.write(flag, _OLD)
        if self.exists(aside) and not self.exists(path):
            self.rename(aside, path)
        elif self.exists(aside) and moving in (_OLD, _NEW):
            for name in list(self.files_under(aside)) if self.is_folder(aside) else []:
                if not self.exists(f"{path}/{name}"):
                    self.write(f"{path}/{name}", b"", [f"{aside}/{name}"])
            self.delete(aside)
        if moving in (_OLD, _NEW):
            self.delete(flag)

    def _unused(self, path: str) -> str:
        return f"{self.absolute(path)}.dslda-new-{uuid.uuid4().hex[:8]}"

    @contextmanager
    def scratch(self, path: str) -> Iterator[str]:
        """An unused name beside `path`, which is deleted afterwards."""
        name = self._unused(path)
        try:
            yield name
        finally:
            self.delete(name)

    @contextmanager
    def replacing(self, path: str, check: Callable[[], None]) -> Iterator[str]:
        """A name to write to, which takes the place of `path` only once it is complete."""
        path = self.absolute(path)
        aside, flag = path + _ASIDE, path + _MOVING
        with self.scratch(path) as fresh:
            yield fresh
            check()  # Again, since a long job leaves time for something else to appear there.
            try:
                if self.exists(path):
                    self.delete(aside)
                    self.write(flag, _OLD)
                    self.rename(path, aside)
                self.write(flag, _NEW)
                try:
                    self.rename(fresh, path)
                except BaseException:
                    self.delete(path)
                    raise
                self.delete(flag)
            finally:
                self.recover(path)
            self.delete(aside)


class LocalStorage(Storage):
    """This machine's files, as Hadoop shows them, with no Java."""

    def absolute(self, path: str) -> str:
        return Path(os.path.abspath(local_path(path) or path)).as_posix()

    def exists(self, path: str) -> bool:
        return os.path.exists(self.absolute(path))

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(self.absolute(path))

    def children(self, path: str) -> list[str]:
        found = Path(self.absolute(path)).iterdir()
        return sorted(each.as_posix() for each in found if not each.match(".*.crc"))

    def glob(self, pattern: str) -> list[str]:
        if choice := re.fullmatch(r"(.*)\{([^{}]*)\}(.*)", pattern):
            patterns = (choice[1] + each + choice[3] for each in choice[2].split(","))
            return sorted({path for each in patterns for path in self.glob(each)})
        found = glob.glob((local_path(pattern) or pattern).replace("[^", "[!"))
        return sorted(map(self.absolute, found))

    def size(self, path: str) -> int:
        return os.path.getsize(self.absolute(path))

    def read(self, path: str, limit: int) -> bytes:
        opener = OPENERS.get(Path(path).suffix)
        try:
            with (opener or open)(self.absolute(path), "rb") as file:
                return file.read(limit if opener else min(limit, self.size(path)))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError(
                f"{base_name(path)} is cut short, or is not compressed as its name says"
            ) from None

    def read_end(self, path: str, count: int) -> bytes:
        with open(self.absolute(path), "rb") as file:
            file.seek(max(self.size(path) - count, 0))
            return file.read()

    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        (target := Path(self.absolute(path))).parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            file.write(content)
            for part in then:
                with open(self.absolute(part), "rb") as source:
                    shutil.copyfileobj(source, file)

    def delete(self, path: str) -> None:
        if (target := Path(self.absolute(path))).is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        elif os.path.lexists(target):
            target.unlink()

    def rename(self, source: str, target: str) -> None:
        if self.exists(target):
            raise OSError(f"could not move {source} to {target}")
        os.rename(self.absolute(source), self.absolute(target))
