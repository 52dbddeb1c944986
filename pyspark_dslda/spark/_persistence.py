"""Saving and loading, as a line of JSON. docs/format.md describes the format.

Only the DataFrame reader and writer are used, which Connect and every file system have. They
cannot rename, so an overwrite first copies the old model aside, where `load` can find it.
"""

import os
import re
from functools import partial
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.ml.param import Params
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._local.stored import (
    CURRENT,
    PREVIOUS,
    in_order,
    stage_document,
    stage_lines,
)

_STAGE_LINE = re.compile(r'\{"class": ?"[^"]+",.{0,80}"sparkVersion":')
_STAGE_FILE = re.compile(
    r"/(metadata|data|stages|treesMetadata|\w+Factors|estimator|evaluator|bestModel|subModels"
    r"|classifier|model\w*|pipelineModel|oldModel)/(.*/)?part-[^/]*$|/dslda.json$"
)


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
        spark, path = self.sparkSession, os.fspath(path)
        document = self._lines()
        files = _files(spark, path)
        if files and not self.shouldOverwrite:
            raise FileExistsError(f"{path} already exists. Use write().overwrite().save(path).")
        lines = _replaceable_lines(spark, path, files) if files else {}
        if CURRENT in lines and '"formatVersion"' not in lines[CURRENT][0]:
            _write_lines(spark, path, [], "overwrite")  # Another kind of stage, with more folders.
        elif CURRENT in lines:
            _write_lines(spark, f"{path}/{PREVIOUS}", lines[CURRENT], "overwrite")
        # Spark does not list files that start with _ or a dot, and "append" deletes none of them.
        _write_lines(spark, f"{path}/{CURRENT}", document, "overwrite" if lines else "append")
        if lines:
            _write_lines(spark, f"{path}/{PREVIOUS}", [], "overwrite")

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
        spark, path = self.sparkSession, os.fspath(path)
        document = stage_document(
            partial(_read_lines, spark, path),
            lambda: _files(spark, path) is not None,
            path,
            self._kind._class_name(),
        )
        return self._kind._from_document(document)


def literal(path: str) -> str:
    """The path for Spark's readers, which take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _paths(path: str) -> list[str]:
    """The path twice: Spark logs a Java trace when a lone path does not exist."""
    return [literal(path)] * 2


def _files(spark: SparkSession, path: str) -> list[str] | None:
    """The files under `path` that hold data; None if it is absent."""
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    try:
        files = reader.load(_paths(path)).where("length > 0").select("path")
        return sorted({row[0] for row in files.collect()})
    except AnalysisException as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise


def _replaceable_lines(spark: SparkSession, path: str, files: list[str]) -> dict[str, list[str]]:
    """The saved lines in each of our two folders. Refuses if a save would delete anything else."""
    refusal = FileExistsError(
        f"{path} holds files that are not a saved model, so it is not overwritten. "
        "Choose another path, or delete it yourself."
    )
    lines, root = {}, ""
    for folder in (CURRENT, PREVIOUS):
        if own := _files(spark, f"{path}/{folder}"):
            root, found, _ = own[0].rpartition(f"/{folder}/part-")
            saved = _read_lines(spark, path, folder) if found and len(own) == 1 else None
            if not saved or not _STAGE_LINE.match(saved[0]):
                raise refusal
            lines[folder] = saved
    # Our own stage is replaced folder by folder, and any other as a whole.
    whole = not any('"formatVersion"' in saved[0] for saved in lines.values())
    if whole and not (lines and all(_STAGE_FILE.match(file, len(root)) for file in files)):
        raise refusal
    return lines


def _read_lines(spark: SparkSession, path: str, folder: str) -> list[str] | None:
    """The stage's line, then its pieces. None if there is no line, and [] if it is unreadable."""
    try:
        text = spark.read.text(_paths(f"{path}/{folder}"))
        rows = {row[0] for row in text.take(3)}
        if not any(re.search(r'"pieces":\d+}$', row) for row in rows):
            return [] if len(rows) > 1 else list(rows) or None
        lines = {row[0] for row in text.toLocalIterator()}
    except Exception as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        # A local file system keeps checksums of its own, and their error has no Python class.
        if re.search("ChecksumException|EOFException|FAILED_READ_FILE", str(error)):
            return []
        raise
    return in_order(lines)


def _write_lines(spark: SparkSession, path: str, lines: list[str], mode: str) -> None:
    if len(lines) > 1:
        frame = spark.createDataFrame([(line,) for line in lines], "value string").coalesce(1)
    else:  # A literal starts no Python worker.
        frame = spark.range(len(lines), numPartitions=1).select(F.lit("".join(lines)))
    frame.write.mode(mode).option("compression", "none").text(path)
