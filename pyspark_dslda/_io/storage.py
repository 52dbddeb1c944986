"""Files, wherever they are. `writer.py` builds safe replacement on these operations."""

import bz2
import ctypes
import glob
import gzip
import os
import re
import shutil
import stat
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

TABLE_PREFIX = "table:"  # before the name of a table in Spark's catalog
OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


def base_name(path: str) -> str:
    return path.rstrip("/").rsplit("/", 1)[-1]


def local_path(path: str) -> str | None:
    """None for a URI of another file system."""
    plain = re.sub("^file:(//(localhost)?(?=/))?", "", path)
    return None if re.match(r"[A-Za-z][\w+.-]+:/", plain) else plain


class Folders(ABC):
    """What even Spark Connect can do, which has only the DataFrame reader and writer."""

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abstractmethod
    def children(self, path: str) -> list[str]: ...

    @abstractmethod
    def read(self, path: str, limit: int) -> bytes:
        """The first `limit` bytes, decompressed as the name says."""

    def files_under(self, folder: str) -> Iterator[str]:
        """At any depth, as paths from `folder`."""
        for child in self.children(folder):
            with suppress(FileNotFoundError):  # Another save may be clearing up.
                inside = self.files_under(child) if self.is_folder(child) else [""]
                yield from (f"{base_name(child)}/{name}".rstrip("/") for name in inside)


class TextFolders(Folders):
    """A file system where the one way to write is to fill a folder with a text file."""

    @abstractmethod
    def write_lines(self, folder: str, content: bytes, replace: bool) -> None: ...


class Storage(Folders):
    """A whole file system."""

    @abstractmethod
    def absolute(self, path: str) -> str: ...

    @abstractmethod
    def glob(self, pattern: str) -> list[str]: ...

    @abstractmethod
    def size(self, path: str) -> int: ...

    @abstractmethod
    def read_end(self, path: str, count: int) -> bytes:
        """The last `count` bytes."""

    @abstractmethod
    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        """Write `content`, followed by the files `then`."""

    @abstractmethod
    def make_folder(self, path: str, is_private: bool = False) -> None: ...

    @abstractmethod
    def delete(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """It refuses a target that exists."""

    @abstractmethod
    def replace_file(self, source: str, target: str) -> None:
        """In one step, so that a reader finds the old file or the new one."""

    @abstractmethod
    def copy_permissions(self, source: str, target: str) -> None: ...

    def on_disk(self, path: str) -> str | None:
        """The path on this machine, if it is there."""
        return local_path(self.absolute(path))

    def resolved(self, path: str) -> str:
        """Absolute, and with links followed."""
        path, plain = self.absolute(path), self.on_disk(path)
        return (
            path.removesuffix(plain) + Path(os.path.realpath(plain)).as_posix() if plain else path
        )

    def exchange(self, one: str, other: str) -> bool:
        """Swap two folders in one step. Only Linux can, and not on every file system."""
        here, there = self.on_disk(one), self.on_disk(other)
        if sys.platform != "linux" or not here or not there:
            return False
        call = getattr(ctypes.CDLL(None), "renameat2", None)
        paths = _AT_FDCWD, os.fsencode(here), _AT_FDCWD, os.fsencode(there)
        return call is not None and call(*paths, _RENAME_EXCHANGE) == 0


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
                return file.read(limit if opener else min(limit, os.fstat(file.fileno()).st_size))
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
            file.flush()
            os.fsync(file.fileno())  # Or a power cut after the rename could leave it empty.

    def make_folder(self, path: str, is_private: bool = False) -> None:
        os.makedirs(self.absolute(path), 0o700 if is_private else 0o777, exist_ok=True)

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            if (target := Path(self.absolute(path))).is_dir() and not target.is_symlink():
                shutil.rmtree(target)
            else:
                _checksum_of(target).unlink(missing_ok=True)
                target.unlink()

    def rename(self, source: str, target: str) -> None:
        if self.exists(target):
            raise OSError(f"could not move {source} to {target}")
        os.rename(self.absolute(source), self.absolute(target))

    def replace_file(self, source: str, target: str) -> None:
        _checksum_of(Path(self.absolute(target))).unlink(missing_ok=True)
        os.replace(self.absolute(source), self.absolute(target))

    def copy_permissions(self, source: str, target: str) -> None:
        old, target = os.stat(source := self.absolute(source)), self.absolute(target)
        if sys.platform != "win32":
            for owner in (old.st_uid, -1):  # Only root may give a file away.
                with suppress(OSError):
                    os.chown(target, owner, old.st_gid)
                    break
        with suppress(PermissionError):  # as on FAT and some mounts, which have none
            os.chmod(target, stat.S_IMODE(old.st_mode))
        if sys.platform == "linux":
            with suppress(OSError):  # There may be no access list.
                name = "system.posix_acl_access"
                os.setxattr(target, name, os.getxattr(source, name))


def _checksum_of(file: Path) -> Path:
    """Hadoop's, by which Spark would refuse the file's next content."""
    return file.with_name(f".{file.name}.crc")
