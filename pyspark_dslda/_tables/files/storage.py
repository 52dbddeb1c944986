"""Files through Hadoop's FileSystem, so that every path may be a URI."""

import bz2
import gzip
import os
import re
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

_ASIDE = ".dslda-previous"
# On an object store a folder moves file by file, so this file says which move may be half done.
_MOVING, _OLD, _NEW = ".dslda-moving", b"old", b"new"
_OPENERS: dict[str, Any] = {"": open, ".gz": gzip.open, ".bz2": bz2.open}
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


class Storage:
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._apache = jvm.org.apache
        self._path = self._apache.hadoop.fs.Path
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def _locate(self, path: str) -> tuple[Any, Any]:
        location = self._path(path)
        return location.getFileSystem(self._conf), location

    def absolute(self, path: str) -> str:
        system, location = self._locate(path)
        return system.makeQualified(location).toString()

    def exists(self, path: str) -> bool:
        system, location = self._locate(path)
        return system.exists(location)

    def is_folder(self, path: str) -> bool:
        system, location = self._locate(path)
        return system.isDirectory(location)

    def children(self, path: str) -> list[str]:
        system, location = self._locate(path)
        return sorted(entry.getPath().toString() for entry in system.listStatus(location))

    def glob(self, pattern: str) -> list[str]:
        system, location = self._locate(pattern)
        return sorted(entry.getPath().toString() for entry in system.globStatus(location) or [])

    def size(self, path: str) -> int:
        system, location = self._locate(path)
        return system.getFileStatus(location).getLen()

    def read(self, path: str, limit: int) -> bytes:
        """The first `limit` bytes, decompressed as Spark would."""
        system, location = self._locate(path)
        codec = self._apache.hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(
            location
        )
        opener = _OPENERS.get(codec.getDefaultExtension() if codec else "")
        if opener and os.name == "posix" and (local := self.absolute(path)).startswith("file:"):
            try:  # Bytes cross slowly from the JVM.
                with opener(local.removeprefix("file:"), "rb") as file:
                    return file.read(limit)
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise ValueError(
                    f"{base_name(path)} is cut short, or is not compressed as its name says"
                ) from None
        stream = system.open(location)
        try:
            if codec is not None:
                stream = codec.createInputStream(stream)
            io = self._apache.commons.io
            return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, limit)))
        finally:
            stream.close()

    def read_end(self, path: str, count: int) -> bytes:
        """The last `count` bytes."""
        system, location = self._locate(path)
        stream = system.open(location)
        try:
            stream.seek(max(self.size(path) - count, 0))
            return bytes(self._apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        """Write `content`, followed by the files `then`."""
        system, location = self._locate(path)
        # A checksum file beside the output would make it unreadable to Spark once it is edited.
        raw = system.getRawFileSystem() if "getRawFileSystem" in dir(system) else system
        stream = raw.create(location)
        try:
            stream.write(bytearray(content))
            for part in then:
                source = system.open(self._path(part))
                try:
                    self._apache.commons.io.IOUtils.copyLarge(source, stream)
                finally:
                    source.close()
        finally:
            stream.close()

    def delete(self, path: str) -> None:
        system, location = self._locate(path)
        system.delete(location, True)

    def rename(self, source: str, target: str) -> None:
        system, location = self._locate(source)
        # Hadoop would move the source into a folder that is in the way.
        if self.exists(target) or not system.rename(location, self._path(target)):
            raise OSError(f"could not move {source} to {target}")

    def files_under(self, folder: str) -> Iterator[str]:
        """At any depth, as paths from `folder`."""
        for child in self.children(folder):
            inside = self.files_under(child) if self.is_folder(child) else [""]
            yield from (f"{base_name(child)}/{name}".rstrip("/") for name in inside)

    def check_target(self, path: str, overwrite: bool, kind: Target) -> None:
        """Refuse to replace anything unasked, or a folder with a file that dslda did not write."""
        aside, name = self.absolute(path) + _ASIDE, base_name(self.absolute(path))
        if ":" in name and "getRawFileSystem" in dir(self._locate(path)[0]):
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
        marked = self.exists(marker) and re.match(kind.marker_text, self.read(marker, 100))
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
