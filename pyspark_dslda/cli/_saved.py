"""The model folder: a Spark PipelineModel, and dslda.json beside its stages."""

import json
from dataclasses import dataclass
from functools import partial

from pyspark.ml import PipelineModel
from pyspark.ml.feature import IndexToString
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDAModel
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._local.stored import (
    COMMAND_LINE_VERSION,
    MANIFEST,
    read_command_line_model,
)
from pyspark_dslda._tables.encoder import TableEncoder
from pyspark_dslda._tables.files.storage import SPARK_FILES, Storage, Target
from pyspark_dslda._tables.labels import Labels
from pyspark_dslda.cli._progress import describe

_HASHES = 32
_TARGET = Target(
    "model",
    MANIFEST,
    rb'\{\s*"formatVersion"',
    rf"(stages/\d_\w+/)?(metadata|previous)/{SPARK_FILES}",
)


@dataclass(frozen=True)
class TrainingTable:
    """How the training input was written, which settles what later inputs leave open."""

    columns: list[str]
    has_header: bool
    separator: str | None
    #: Only if a flag or the cells showed it.
    decimal: str | None
    #: Whether a LIBSVM file counted from 0; None for other formats. Version 1 does not say.
    zero_based: bool | None = None


@dataclass(frozen=True)
class Schema:
    """What a model, or a plan, expects of a table."""

    encoding: Encoding
    labels: Labels
    table: TrainingTable
    width: int


@dataclass(frozen=True)
class SavedModel:
    encoding: Encoding
    model: DistributedSparseLDAModel
    labels: Labels
    table: TrainingTable
    #: The lowest hashes of the training rows, by which a later input is seen to hold some of them.
    row_hashes: list[int]

    @property
    def schema(self) -> Schema:
        return Schema(self.encoding, self.labels, self.table, self.model.numFeatures)


def lowest_hashes(rows: DataFrame, among: list[int] | None = None) -> list[int]:
    """A random sample of the rows that does not depend on their order, and reveals no value."""
    values = F.col("features")
    if isinstance(rows.schema["features"].dataType, VectorUDT):
        values = F.unwrap_udt(values)["values"]
    hashes = rows.select(F.xxhash64(values, "label").alias("hash"))
    hashes = hashes if among is None else hashes.where(F.col("hash").isin(among))
    return sorted({row[0] for row in hashes.orderBy("hash").take(_HASHES)})


def check_model_path(storage: Storage, path: str, overwrite: bool) -> None:
    storage.check_target(path, overwrite, _TARGET)


def save(spark: SparkSession, saved: SavedModel, path: str, overwrite: bool) -> None:
    storage = Storage(spark)
    decoder = IndexToString(
        inputCol="prediction", outputCol="predictedLabel", labels=saved.labels.classes
    )
    pipeline = PipelineModel([TableEncoder(saved.encoding), saved.model, decoder])
    manifest = {
        "formatVersion": COMMAND_LINE_VERSION,
        "labels": vars(saved.labels),
        "table": vars(saved.table),
        "rowHashes": saved.row_hashes,
    }
    with storage.replacing(path, partial(check_model_path, storage, path, overwrite)) as fresh:
        pipeline.write().save(fresh)
        storage.write(f"{fresh}/{MANIFEST}", json.dumps(manifest, indent=1).encode())


def load(spark: SparkSession, path: str, threshold: float | None = None) -> SavedModel:
    describe(spark, "loading the model")
    storage = Storage(spark)
    storage.recover(path)
    if not storage.exists(path):
        raise ValueError(f"there is no model at {path}; `dslda train` makes one")
    if not storage.is_folder(path) or not storage.exists(f"{path}/{MANIFEST}"):
        if (
            storage.is_folder(path)
            and storage.exists(f"{path}/metadata")
            and not storage.glob(f"{path}/stages/0_TableEncoder*")
        ):
            raise ValueError(
                f"{path} was saved from Python, and does not say how to read a table; load it in "
                "Python, or make a model with `dslda train`"
            )
        raise ValueError(f"{path} has no {MANIFEST}: it is damaged, or not from `dslda train`")
    manifest, encoding, document = read_command_line_model(storage, path)
    try:
        labels, table = Labels(**manifest["labels"]), TrainingTable(**manifest["table"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"the model at {path} is damaged: {MANIFEST}: {error}") from error
    model = DistributedSparseLDAModel._from_document(document)
    if threshold is not None:
        if model.numClasses != 2:
            raise ValueError(
                f"--threshold is for two classes, and the model has {model.numClasses}"
            )
        model.setThresholds([1 - threshold, threshold])
    return SavedModel(encoding, model, labels, table, manifest.get("rowHashes", []))
