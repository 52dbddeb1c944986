"""Saving and loading, as a line of JSON. docs/format.md describes the format."""

import os
from typing import Any

from pyspark.ml.param import Params
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter

from pyspark_dslda._io.writer import write_model
from pyspark_dslda._persistence import stored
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
        instance._setDefault(**document["defaultParamMap"])
        instance._set(**{n: v for n, v in document["paramMap"].items() if instance.hasParam(n)})
        instance._restore(document)
        return instance

    def _document(self) -> dict[str, Any]:
        defaults = {param.name: value for param, value in self._defaultParamMap.items()}
        own = self._saved_params(), defaults, self._saved_state()
        return stored.new_document(self._class_name(), self.uid, *own)

    def _saved_params(self) -> dict[str, Any]:
        return {param.name: value for param, value in self._paramMap.items()}

    def _saved_state(self) -> dict[str, Any] | None:
        return None

    def _restore(self, document: dict[str, Any]) -> None:
        """Take back what `_saved_state` gave. An estimator has only its Params."""


class _StageWriter(MLWriter):
    def __init__(self, instance: Persistent) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str) -> None:
        parts = stored.parts_of(self._instance._document())
        write_model(storage_of(self.sparkSession), os.fspath(path), parts, self.shouldOverwrite)


class _StageReader(MLReader[Any]):
    def __init__(self, kind: type[Persistent]) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str) -> Any:
        document = stored.read_document(storage_of(self.sparkSession), os.fspath(path))
        stored.check_class(document, path, self._kind._class_name())
        return self._kind._from_document(document)
