"""Files through Hadoop's FileSystem, so that every path may be a URI."""

import os
from collections.abc import Sequence
from typing import Any

from pyspark.sql import SparkSession

from pyspark_dslda._local.storage import OPENERS, LocalStorage, Storage


class HadoopStorage(Storage):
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
        system, location = self._locate(path)
        codec = self._apache.hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(
            location
        )
        is_known = os.name == "posix" and (not codec or codec.getDefaultExtension() in OPENERS)
        if is_known and (local := self.absolute(path)).startswith("file:"):
            return LocalStorage().read(local, limit)  # Bytes cross slowly from the JVM.
        stream = system.open(location)
        try:
            if codec is not None:
                stream = codec.createInputStream(stream)
            io = self._apache.commons.io
            return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, limit)))
        finally:
            stream.close()

    def read_end(self, path: str, count: int) -> bytes:
        system, location = self._locate(path)
        stream = system.open(location)
        try:
            stream.seek(max(self.size(path) - count, 0))
            return bytes(self._apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        system, location = self._locate(path)
        # A checksum file beside the output would make it unreadable to Spark once it is edited.
        raw = system.getRawFileSystem() if self._keeps_checksums(path) else system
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

    def _keeps_checksums(self, path: str) -> bool:
        return "getRawFileSystem" in dir(self._locate(path)[0])
