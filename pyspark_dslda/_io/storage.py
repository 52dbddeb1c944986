"""Files, wherever they are. `writer.py` builds safe replacement on these operations."""

import bz2
import ctypes
import glob
import gzip
import os
import re
import shutil
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

TABLE_PREFIX = "table:"  # before the name of a table in Spark's catalog
OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


def base_name(path: str) -> str:
    return path.rstrip("/").rsplit("/", 1)[-1]


def local_path(path: str) -> str | None:
    """None for a URI of another file system."""
    plain = re.sub("^file:(//(localhost)?(?=/))?", "", path)
    return None if re.match(r"[A-Za-z][\w+.-]+:/", plain) else plain


class Folders(Protocol):
    """The part of `Storage` that even Spark Connect has."""

    def exists(self, path: str) -> bool: ...
    def is_folder(self, path: str) -> bool: ...
    def files_under(self, folder: str) -> list[str]: ...
    def read(self, path: str, limit: int) -> bytes: ...


class Storage:
    """This machine's files, as Hadoop shows them. `HadoopStorage` adds other file systems."""

    def absolute(self, path: str) -> str:
        return os.path.abspath(local_path(path) or path).replace(os.sep, "/")

    def on_disk(self, path: str) -> str:
        """The path on this machine, or "" if it is elsewhere."""
        return local_path(self.absolute(path)) or ""

    def resolved(self, path: str) -> str:
        """Absolute, and with links followed."""
        path, plain = self.absolute(path), self.on_disk(path)
        return path.removesuffix(plain) + (plain and Path(os.path.realpath(plain)).as_posix())

    def exists(self, path: str) -> bool:
        return os.path.exists(self.on_disk(path))

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(self.on_disk(path))

    def size(self, path: str) -> int:
        return os.path.getsize(self.on_disk(path))

    def children(self, path: str) -> list[str]:
        folder, names = self.absolute(path), sorted(os.listdir(self.on_disk(path)))
        return [f"{folder}/{name}" for name in names if not re.fullmatch(r"\..*\.crc", name)]

    def files_under(self, folder: str) -> list[str]:
        """At any depth, as paths from `folder`; a file has one, which is empty."""
        with suppress(FileNotFoundError):  # Another save may be clearing up.
            if self.is_folder(folder):
                return [
                    f"{base_name(child)}/{name}".rstrip("/")
                    for child in self.children(folder)
                    for name in self.files_under(child)
                ]
            return [""] if self.exists(folder) else []
        return []

    def glob(self, pattern: str) -> list[str]:
        if choice := re.fullmatch(r"(.*)\{([^{}]*)\}(.*)", pattern):
            patterns = (choice[1] + each + choice[3] for each in choice[2].split(","))
            return sorted({path for each in patterns for path in self.glob(each)})
        found = glob.glob((local_path(pattern) or pattern).replace("[^", "[!"))
        return sorted(map(self.absolute, found))

    def read(self, path: str, limit: int, start: int = 0) -> bytes:
        """At most `limit` bytes, decompressed as the name says."""
        opener = OPENERS.get(Path(path).suffix)
        try:
            with (opener or open)(self.on_disk(path), "rb") as file:
                file.seek(start)
                return file.read(limit if opener else min(limit, os.fstat(file.fileno()).st_size))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise ValueError(
                f"{base_name(path)} is cut short, or is not compressed as its name says"
            ) from None

    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        """Write `content`, followed by the files `then`."""
        (target := Path(self.on_disk(path))).parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            file.write(content)
            for part in then:
                with open(self.on_disk(part), "rb") as source:
                    shutil.copyfileobj(source, file)
            file.flush()
            os.fsync(file.fileno())  # Or a power cut after the rename could leave it empty.

    def make_folder(self, path: str, mode: int = 0o777) -> None:
        os.makedirs(self.on_disk(path), mode, exist_ok=True)

    def delete(self, path: str) -> None:
        if (target := Path(self.on_disk(path))).is_dir() and not target.is_symlink():
            shutil.rmtree(target, ignore_errors=True)
        else:
            _checksum_of(target).unlink(missing_ok=True)
            target.unlink(missing_ok=True)

    def move(self, source: str, target: str) -> None:
        """In one step, so that a reader finds the old file or the new one. No folder gives way."""
        _checksum_of(Path(self.on_disk(target))).unlink(missing_ok=True)
        os.replace(self.on_disk(source), self.on_disk(target))

    def exchange(self, one: str, other: str) -> bool:
        """Swap two folders in one step. Only Linux can, and not on every file system."""
        here, there = (os.fsencode(self.on_disk(path)) for path in (one, other))
        call = sys.platform == "linux" and getattr(ctypes.CDLL(None), "renameat2", None)
        return bool(call and call(_AT_FDCWD, here, _AT_FDCWD, there, _RENAME_EXCHANGE) == 0)

    def copy_permissions(self, source: str, target: str) -> None:
        old, target = os.stat(source := self.on_disk(source)), self.on_disk(target)
        for owner in (-1, old.st_uid) if os.name == "posix" else ():
            with suppress(OSError):  # Only root may give a file away.
                os.chown(target, owner, old.st_gid)
        with suppress(PermissionError):  # as on FAT and some mounts, which have none
            shutil.copystat(source, target)  # with any access list
            os.utime(target)


def _checksum_of(file: Path) -> Path:
    """Hadoop's, by which Spark would refuse the file's next content."""
    return file.with_name(f".{file.name}.crc")
