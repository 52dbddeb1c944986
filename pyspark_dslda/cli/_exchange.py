"""Reading and writing the files that `plan`, `site` and `combine` exchange."""

from argparse import Namespace
from typing import TypeVar

from pyspark_dslda._federated.documents import Document
from pyspark_dslda._federated.evaluation import model_id
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import Kind, Output
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.cli._inputs import model_of

_Document = TypeVar("_Document", bound=Document)


def read(storage: Storage, kind: type[_Document], path: str) -> _Document:
    if not storage.exists(path) or storage.is_folder(path):
        raise ValueError(f"there is no file {path}")
    return kind._read(storage, path)


def study_model(engine: Engine, args: Namespace, plan: Plan) -> FittedModel:
    model = model_of(engine, Namespace(model=args.model, threshold=None))
    planned = plan.schema().encoding.names, plan.label.classes
    if (model.schema.encoding.names, model.labels.classes) != planned:
        raise ValueError(
            f"{args.model} has other columns or classes than {args.plan}; use the model that "
            "`combine` made with that plan"
        )
    if plan.refit and plan.refit.model != model_id(model):
        raise ValueError(f"{args.plan} was written for another model than {args.model}; use that")
    return model


def output(storage: Storage, path: str, args: Namespace, *inputs: str | None) -> Output:
    model = getattr(args, "model", None)  # It may not exist yet.
    if model and f"{storage.resolved(path)}/".startswith(f"{storage.resolved(model)}/"):
        raise ValueError(f"{path} is in {model}, which may hold only a model; choose another path")
    return Output(storage, path, Kind("output"), args.overwrite, inputs)
