"""Saving and loading, as a line of JSON. docs/format.md describes the format."""

import os
from typing import Any

from pyspark.ml.param import Params
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter

from pyspark_dslda._local.stored import read_stage, stage_lines
from pyspark_dslda._local.writer import CURRENT, write_model
from pyspark_dslda.spark._storage import storage_of


class Persistent(Params, MLReadable, MLWritable):
    def write(self) -> MLWriter:
        return _StageWriter(self)

    @classmethod
    def read(cls) -> MLReader[Any]:
        return _StageReader(cls)

    @classmethod
    def _class_name(cls) -> str:
        """The public name, so that modules can move; a user's subclass keeps its own."""
        ours = cls.__module__.startswith("pyspark_dslda.")
        return f"{'pyspark_dslda' if ours else cls.__module__}.{cls.__name__}"

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Any:
        instance = cls()
        instance._resetUid(document["uid"])
        # Older saves list defaults for Params that have none, and those never were in force.
        saved = document["defaultParamMap"].items()
        instance._setDefault(**{name: value for name, value in saved if instance.hasDefault(name)})
        instance._set(**document["paramMap"])
        instance._restore(document["model"])
        return instance

    def _saved_state(self) -> dict[str, Any] | None:
        return None

    def _restore(self, state: Any) -> None:
        """Take back what `_saved_state` gave. An estimator has only its Params."""


class _StageWriter(MLWriter):
    def __init__(self, instance: Persistent) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str) -> None:
        storage = storage_of(self.sparkSession)
        write_model(storage, os.fspath(path), {CURRENT: self._lines()}, self.shouldOverwrite)

    def _lines(self) -> list[str]:
        instance = self._instance
        params, defaults = (
            {param.name: value for param, value in values.items()}
            for values in (instance._paramMap, instance._defaultParamMap)
        )
        about = instance._saved_state(), self.sparkSession.version
        return stage_lines(instance._class_name(), instance.uid, params, defaults, *about)


class _StageReader(MLReader[Any]):
    def __init__(self, kind: type[Persistent]) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> Any:
        storage, kind = storage_of(self.sparkSession), self._kind
        return kind._from_document(read_stage(storage, os.fspath(path), kind._class_name()))
