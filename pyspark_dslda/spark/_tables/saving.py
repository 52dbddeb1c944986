"""Saves and loads a `TableLDAModel`'s folder on any file system that Spark can reach."""

import os
from collections.abc import Callable
from typing import Any

from pyspark.ml.util import MLReader, MLWriter

from pyspark_dslda._local import folder
from pyspark_dslda._local.folder import SavedModel
from pyspark_dslda.spark._storage import storage_of


class FolderWriter(MLWriter):
    def __init__(self, saved: SavedModel) -> None:
        super().__init__()
        self._saved = saved

    def save(self, path: str) -> None:
        storage = storage_of(self.sparkSession)
        folder.save(storage, self._saved, os.fspath(path), self.shouldOverwrite)


class FolderReader(MLReader[Any]):
    def __init__(self, make: Callable[[SavedModel], Any]) -> None:
        super().__init__()
        self._make = make

    def load(self, path: str) -> Any:
        files, path = storage_of(self.sparkSession), os.fspath(path).rstrip("/")
        if (saved := folder.load(files, path)).is_bare:
            raise ValueError(
                f"{path} holds a DistributedSparseLDAModel, not a TableLDAModel. Load it with that "
                "class."
            )
        return self._make(saved)
