"""Files wherever Spark can reach: through Hadoop's FileSystem, or on Connect through DataFrames."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._io.storage import (
    OPENERS,
    Folders,
    LocalStorage,
    Storage,
    TextFolders,
    base_name,
)

#: Where a rename may replace a file. Elsewhere, as on S3, writing an object is the one step.
_RENAMES_OVER = ("hdfs", "viewfs", "webhdfs", "swebhdfs")


def storage_of(spark: SparkSession) -> Folders:
    return HadoopStorage(spark) if "_jsparkSession" in vars(spark) else ConnectStorage(spark)


def literal(path: str) -> str:
    """The path for Spark's readers, which take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class HadoopStorage(Storage):
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._gateway: Any = spark.sparkContext._gateway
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
        if plain := self.on_disk(path):
            return [f"file:{child}" for child in LocalStorage().children(plain)]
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
        # Hadoop would add a checksum file, and Spark then refuses the output once it is edited.
        if plain := self.on_disk(path):
            return LocalStorage().write(plain, content, then)
        system, location = self._locate(path)
        stream = system.create(location)
        stream.write(bytearray(content))
        for part in then:
            source = system.open(self._path(part))
            try:
                self._apache.commons.io.IOUtils.copyLarge(source, stream)
            finally:
                source.close()
        stream.close()  # Not after a failure, as this is what publishes an object.

    def make_folder(self, path: str, is_private: bool = False) -> None:
        if plain := self.on_disk(path):
            return LocalStorage().make_folder(plain, is_private)
        system, location = self._locate(path)
        mode = self._apache.hadoop.fs.permission.FsPermission("700" if is_private else "777")
        system.mkdirs(location, mode)

    def delete(self, path: str) -> None:
        system, location = self._locate(path)
        system.delete(location, True)

    def rename(self, source: str, target: str) -> None:
        system, location = self._locate(source)
        # Hadoop would move the source into a folder that is in the way.
        if self.exists(target) or not system.rename(location, self._path(target)):
            raise OSError(f"could not move {source} to {target}")

    def replace_file(self, source: str, target: str) -> None:
        fs, uri = self._apache.hadoop.fs, self._locate(target)[0].getUri()
        if plain := self.on_disk(target):
            LocalStorage().replace_file(source, plain)
        elif uri.getScheme() in _RENAMES_OVER:
            options = self._gateway.new_array(fs.Options.Rename, 1)
            options[0] = fs.Options.Rename.OVERWRITE
            context = fs.FileContext.getFileContext(uri, self._conf)
            context.rename(self._path(source), self._path(target), options)
        elif self.exists(target):
            self.write(target, b"", [source])
        else:
            self.rename(source, target)

    def copy_permissions(self, source: str, target: str) -> None:
        system, location = self._locate(source)
        if plain := self.on_disk(target):
            LocalStorage().copy_permissions(source, plain)
        elif system.getUri().getScheme() in _RENAMES_OVER:
            system.setPermission(self._path(target), system.getFileStatus(location).getPermission())


class ConnectStorage(TextFolders):
    """It sees no empty file or folder, and none whose name starts with a dot or an underscore."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def _files(self, path: str) -> DataFrame | None:
        reader = self._spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:  # The path goes twice, as Spark logs a Java trace when a lone one does not exist.
            files = reader.load([literal(path)] * 2).where("length > 0")
            return files if files.columns else None
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return None

    def exists(self, path: str) -> bool:
        return self._files(path) is not None

    def is_folder(self, path: str) -> bool:
        return self.exists(path) and self._names(path) != [""]

    def children(self, path: str) -> list[str]:
        return sorted({f"{path}/{name.partition('/')[0]}" for name in self._names(path)})

    def files_under(self, folder: str) -> Iterator[str]:
        return iter(self._names(folder))

    def _names(self, path: str) -> list[str]:
        """Spark gives whole URIs, and `path` may be relative, so its end is found by its name."""
        files = self._files(path)
        uris = sorted({unquote(row[0]) for row in files.select("path").collect()} if files else ())
        if not uris:
            return []
        pairs = zip(uris[0].split("/"), uris[-1].split("/"), strict=False)
        shared = [one for one, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
        depths = range(len(shared), 0, -1)
        named = [depth for depth in depths if shared[depth - 1] == base_name(path)] or depths
        choices = ([*("/".join(uri.split("/")[depth:]) for uri in uris)] for depth in named)
        # The longest names that are really there.
        return next(
            names
            for names in reversed([*choices])
            if len(named) == 1 or not names[0] or self.exists(f"{path}/{names[0]}")
        )

    def read(self, path: str, limit: int) -> bytes:
        files = self._files(path)
        try:
            rows = files.select(F.substring("content", 1, limit)).take(1) if files else []
        except Exception as error:  # A local file system's own checksums have no Python class.
            if "ChecksumException" in str(error):
                return b""
            if not re.search("FileNotFound|FILE_NOT_EXIST", str(error)):
                raise
            rows = []
        if not rows:
            raise FileNotFoundError(path)
        return bytes(rows[0][0])

    def write_lines(self, folder: str, content: bytes, replace: bool) -> None:
        lines = content.decode().split("\n")[:-1]
        if len(lines) > 1:
            rows = [(line,) for line in lines]
            frame = self._spark.createDataFrame(rows, "value string").coalesce(1)
        else:  # A literal starts no Python worker.
            frame = self._spark.range(len(lines), numPartitions=1).select(F.lit("".join(lines)))
        mode = "overwrite" if replace else "append"
        frame.write.mode(mode).option("compression", "none").text(folder)
