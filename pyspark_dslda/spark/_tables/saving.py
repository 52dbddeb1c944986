"""Saves and loads a `TableLDAModel`'s folder on any file system that Spark can reach."""

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReader, MLWriter
from pyspark.sql import SparkSession

from pyspark_dslda._local import folder
from pyspark_dslda._local.folder import MANIFEST, TARGET, SavedModel
from pyspark_dslda._local.stored import CURRENT, Files
from pyspark_dslda.spark._persistence import _files, _paths, _write_lines
from pyspark_dslda.spark._tables.storage import HadoopStorage


def _is_classic(spark: SparkSession) -> bool:
    return "_jsparkSession" in vars(spark)


class FolderWriter(MLWriter):
    def __init__(self, saved: SavedModel) -> None:
        super().__init__()
        self._saved = saved

    def save(self, path: str) -> None:
        spark, path = self.sparkSession, os.fspath(path)
        storage = HadoopStorage(spark) if _is_classic(spark) else None
        old = list(storage.files_under(path)) if storage and storage.is_folder(path) else []
        if (old := old if storage else _files(spark, path) or []) and not self.shouldOverwrite:
            raise FileExistsError(f"{path} already exists. Use write().overwrite().save(path).")
        if storage:
            return folder.save(storage, self._saved, path, self.shouldOverwrite)
        # Connect has only the DataFrame writer, which makes folders and cannot rename them.
        if old:
            names = _FrameFiles(spark, path).names
            is_ours = any(name.startswith(MANIFEST) for name in names)
            if not is_ours or not all(re.fullmatch(f"{MANIFEST}|{TARGET.files}", n) for n in names):
                raise FileExistsError(
                    f"{path} holds files that are not a saved TableLDAModel, so it is not "
                    "overwritten. Choose another path, or delete it yourself."
                )
            _write_lines(spark, path, [], "overwrite")
        for name, lines in folder.contents(self._saved).items():
            _write_lines(spark, f"{path}/{name}", lines, "append")


class FolderReader(MLReader[Any]):
    def __init__(self, make: Callable[[SavedModel], Any]) -> None:
        super().__init__()
        self._make = make

    def load(self, path: str) -> Any:
        spark, path = self.sparkSession, os.fspath(path).rstrip("/")
        files: Files = HadoopStorage(spark) if _is_classic(spark) else _FrameFiles(spark, path)
        if (saved := folder.load(files, path)).is_bare:
            raise ValueError(
                f"{path} holds a DistributedSparseLDAModel, not a TableLDAModel. Load it with that "
                "class."
            )
        return self._make(saved)


class _FrameFiles:
    """A small folder's files, fetched whole by the DataFrame reader."""

    def __init__(self, spark: SparkSession, root: str) -> None:
        reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:
            rows = reader.load(_paths(root)).where("length > 0").select("path", "content").collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            rows = []
        # Spark gives whole URIs. The shortest start before one of our own parts is the root's.
        starts = (re.match(rf".*(?=/{CURRENT}/part-[^/]*$)", row.path) for row in rows)
        start = min((len(match[0]) for match in starts if match), default=0)
        self.names = {unquote(row.path[start + 1 :]): bytes(row.content) for row in rows}
        self._contents = {f"{root}/{name}": content for name, content in self.names.items()}

    def exists(self, path: str) -> bool:
        return path in self._contents or self.is_folder(path)

    def is_folder(self, path: str) -> bool:
        return bool(self.children(path))

    def children(self, path: str) -> list[str]:
        inside = (name[len(path) + 1 :] for name in self._contents if name.startswith(f"{path}/"))
        return sorted({f"{path}/{name.partition('/')[0]}" for name in inside})

    def read(self, path: str, limit: int) -> bytes:
        return self._contents[path]
