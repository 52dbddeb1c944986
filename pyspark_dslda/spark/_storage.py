"""Files wherever Spark can reach: through Hadoop's FileSystem, or on Connect through DataFrames."""

import random
import re
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._io.storage import OPENERS, Folders, Storage, base_name
from pyspark_dslda._io.writer import ATTEMPTS

#: Where a rename may replace a file. Elsewhere, as on S3, writing an object is the one step.
_RENAMES_OVER = ("hdfs", "viewfs", "webhdfs", "swebhdfs")


def storage_of(spark: SparkSession) -> Folders:
    return HadoopStorage(spark) if "_jsparkSession" in vars(spark) else ConnectStorage(spark)


def literal(path: str) -> str:
    """The path for Spark's readers, which take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class HadoopStorage(Storage):
    """Python still handles this machine's files: bytes cross slowly from the JVM, and Hadoop
    would add a checksum file, by which Spark refuses an output once it is edited.
    """

    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._gateway: Any = spark.sparkContext._gateway
        self._hadoop, self._io = jvm.org.apache.hadoop, jvm.org.apache.commons.io
        self._path = self._hadoop.fs.Path
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def _call(self, method: str, path: str, *arguments: Any) -> Any:
        """A method of the path's FileSystem."""
        location = self._path(path)
        return getattr(location.getFileSystem(self._conf), method)(location, *arguments)

    def absolute(self, path: str) -> str:
        return self._call("makeQualified", path).toString()

    def exists(self, path: str) -> bool:
        return self._call("exists", path)

    def is_folder(self, path: str) -> bool:
        return self._call("isDirectory", path)

    def size(self, path: str) -> int:
        return self._call("getFileStatus", path).getLen()

    def children(self, path: str) -> list[str]:
        return super().children(path) if self.on_disk(path) else self._listed("listStatus", path)

    def glob(self, pattern: str) -> list[str]:
        return self._listed("globStatus", pattern)

    def _listed(self, method: str, path: str) -> list[str]:
        return sorted(entry.getPath().toString() for entry in self._call(method, path) or [])

    def read(self, path: str, limit: int, start: int = 0) -> bytes:
        codec = self._hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(
            self._path(path)
        )
        if self.on_disk(path) and (not codec or codec.getDefaultExtension() in OPENERS):
            return super().read(path, limit, start)
        if not self.exists(path):
            raise FileNotFoundError(path)
        with closing(self._call("open", path)) as stream:
            stream.seek(start)
            plain = codec.createInputStream(stream) if codec else stream
            return bytes(
                self._io.IOUtils.toByteArray(self._io.input.BoundedInputStream(plain, limit))
            )

    def write(self, path: str, content: bytes, then: Sequence[str] = ()) -> None:
        if self.on_disk(path):
            return super().write(path, content, then)
        stream = self._call("create", path)
        stream.write(bytearray(content))
        for part in then:
            with closing(self._call("open", part)) as source:
                self._io.IOUtils.copyLarge(source, stream)
        stream.close()  # Not after a failure, as this is what publishes an object.

    def make_folder(self, path: str, mode: int = 0o777) -> None:
        if self.on_disk(path):
            return super().make_folder(path, mode)
        self._call("mkdirs", path, self._hadoop.fs.permission.FsPermission(f"{mode:o}"))

    def delete(self, path: str) -> None:
        self._call("delete", path, True)

    def move(self, source: str, target: str) -> None:
        fs = self._hadoop.fs
        if self.on_disk(target):
            super().move(source, target)
        elif self.absolute(target).partition(":")[0] in _RENAMES_OVER:
            options = self._gateway.new_array(fs.Options.Rename, 1)
            options[0] = fs.Options.Rename.OVERWRITE
            context = fs.FileContext.getFileContext(self._path(target).toUri(), self._conf)
            context.rename(self._path(source), self._path(target), options)
        elif self.exists(target):  # A rename would refuse a file, and move into a folder.
            self.write(target, b"", [source])
        elif not self._call("rename", source, self._path(target)):
            raise OSError(f"could not move {source} to {target}")

    def copy_permissions(self, source: str, target: str) -> None:
        if self.on_disk(target):
            super().copy_permissions(source, target)
        elif self.absolute(target).partition(":")[0] in _RENAMES_OVER:
            self._call("setPermission", target, self._call("getFileStatus", source).getPermission())


class ConnectStorage:
    """It sees no empty file or folder, and none whose name starts with a dot or an underscore."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def _of_files(self, path: str, column: Column | str) -> list[Any] | None:
        """None if there is no such path."""
        reader = self._spark.read.options(recursiveFileLookup=True, ignoreMissingFiles=True)
        try:  # The path goes twice, as Spark logs a Java trace when a lone one does not exist.
            files = reader.load([literal(path)] * 2, "binaryFile").where("length > 0")
            return [row[0] for row in files.select(column).collect()]
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return None

    def exists(self, path: str) -> bool:
        return self._of_files(path, "path") is not None

    def is_folder(self, path: str) -> bool:
        return any(self.files_under(path))

    def files_under(self, folder: str) -> list[str]:
        """Spark gives whole URIs, and `folder` may be relative, so its end is found by its name."""
        uris = [
            unquote(uri).split("/") for uri in sorted(set(self._of_files(folder, "path") or ()))
        ]
        deepest = max(uris, key=len, default=[])
        ends = range(1, len(deepest) + 1)
        *doubts, last = [at for at in ends if deepest[at - 1] == base_name(folder)] or ends or [0]
        end = next((at for at in doubts if self.exists("/".join([folder, *deepest[at:]]))), last)
        return ["/".join(uri[end:]) for uri in uris]

    def read(self, path: str, limit: int) -> bytes:
        try:
            contents = self._of_files(path, F.substring("content", 1, limit))
        except Exception as error:  # A local file system's own checksums have no Python class.
            if "ChecksumException" not in str(error):
                raise
            return b""
        if not contents:
            raise FileNotFoundError(path)
        return bytes(contents[0])

    def write_lines(self, folder: str, content: bytes, replace: bool) -> None:
        """Two jobs that fill one folder delete each other's unfinished files, so it tries again."""
        lines = content.decode().split("\n")[:-1]
        if len(lines) > 1:
            rows = [(line,) for line in lines]
            frame = self._spark.createDataFrame(rows, "value string").coalesce(1)
        else:  # A literal starts no Python worker.
            frame = self._spark.range(len(lines), numPartitions=1).select(F.lit("".join(lines)))
        for attempt in range(1, ATTEMPTS + 1):
            try:
                frame.write.mode("overwrite" if replace else "append").text(folder, "none")
                if not (lines and replace) or self.files_under(folder):
                    return
            except Exception:
                if attempt == ATTEMPTS:
                    raise
            time.sleep(random.uniform(0, attempt))
        raise OSError(f"{folder} is emptied as often as it is written; is another save running?")
