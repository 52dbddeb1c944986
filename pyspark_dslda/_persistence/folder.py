"""Saves and loads a model's folder as plain text, so that neither needs Java."""

from dataclasses import replace

from pyspark_dslda._io.storage import Folders, Storage
from pyspark_dslda._io.writer import MODEL, Output, write_model
from pyspark_dslda._persistence import stored
from pyspark_dslda._persistence.state import model_of, state_of
from pyspark_dslda._persistence.upgrade import TABLE_MODEL, VECTOR_MODEL, Document
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.shareable import shareable


def check_model_path(storage: Storage, path: str, overwrite: bool, *inputs: str | None) -> None:
    Output(storage, path, MODEL, overwrite, inputs)


def save(storage: Folders, model: FittedModel, path: str, overwrite: bool) -> None:
    write_model(storage, path, stored.parts_of(document_of(model)), overwrite)


def load(storage: Folders, path: str) -> FittedModel:
    """Any saved model of this package; also one that is the only stage of a Pipeline."""
    document = stored.read_document(storage, path)
    if uids := document["paramMap"].get("stageUids"):
        if len(uids) == 1:
            return load(storage, f"{path}/stages/0_{uids[0]}")
        raise ValueError(
            f"{path} is a Pipeline of {len(uids)} stages, and only Spark can run those before the "
            "last\nFit TableLDA on the raw columns instead, or name the model's own folder, under "
            "stages."
        )
    stored.check_class(document, path, VECTOR_MODEL, TABLE_MODEL)
    return model_in(document)


def document_of(model: FittedModel) -> Document:
    kind = TABLE_MODEL if model.table else VECTOR_MODEL
    return stored.new_document(kind, model.uid, model.params, {}, state_of(shareable(model)))


def model_in(document: Document) -> FittedModel:
    """Of the present format."""
    model = model_of(document["model"]).with_params(document["paramMap"])
    return replace(model, uid=document["uid"])
