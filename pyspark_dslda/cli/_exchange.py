"""The plan that `plan`, `site` and `combine` share, and reading and writing what they exchange."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.schema import Labels, Schema, TrainingTable
from pyspark_dslda._local.storage import Storage
from pyspark_dslda._local.writer import Kind, Output
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._sites.documents import (
    FORMAT_VERSION,
    Document,
    SiteRequest,
    check_size,
    digest,
    kind_of,
)
from pyspark_dslda._sites.evaluation import model_id
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.files.grid import read_whole
from pyspark_dslda.cli._inputs import model_of

_SMALL_BYTES = 2**22  # An evaluation holds at most two matrices of about 100 x 100.
_Document = TypeVar("_Document", bound=Document)


class Plan(Document):
    _kind = "plan"
    _keys: ClassVar = {"id": str, "label": dict, "features": list, "params": dict}

    @classmethod
    def of(cls, schema: Schema, params: dict[str, Any]) -> "Plan":
        """It takes the schema's names, types and levels, and none of its means."""
        encoding = schema.encoding
        fields = {
            "label": vars(schema.labels),
            "features": [
                {"column": each.column, "levels": each.levels} for each in encoding.features
            ],
            "vector": encoding.vector,
            "numFeatures": schema.width,
            "missing": encoding.missing,
            "replacements": encoding.replacements,
            "byColumn": encoding.by_column,
            "zeroBased": schema.table.zero_based,
            "columns": schema.table.columns,
            "hasHeader": schema.table.has_header,
            **({"weight": schema.weight} if schema.weight else {}),
        }
        # Not the Params: each summary names the request that it answers, which covers those.
        return cls({"id": digest(fields)[:16], **fields, "params": params, "request": None})

    def asking(self, request: SiteRequest) -> "Plan":
        return Plan({**self._fields, "request": request._fields, "formatVersion": FORMAT_VERSION})

    def refitting(self, model: str, start: list[list[float]]) -> "Plan":
        """For evaluations of the `model` with this id, whose likelihood is summed at `start`."""
        refit = {"model": model, "start": start}
        return Plan({**self._fields, "refit": refit, "formatVersion": FORMAT_VERSION})

    @property
    def start(self) -> list[list[float]] | None:
        return self._fields.get("refit", {}).get("start")

    @property
    def id(self) -> str:
        return self._fields["id"]

    @property
    def request(self) -> SiteRequest | None:
        return SiteRequest(self._fields["request"]) if self._fields["request"] else None

    @property
    def params(self) -> dict[str, Any]:
        return self._fields["params"]

    def schema(self, levels: dict[str, tuple[float, float | None]] | None = None) -> Schema:
        """`levels` has the mean and the spread of each numeric column, once they are known."""
        fields, features = self._fields, []
        for each in fields["features"]:
            mean, spread = (levels or {}).get(each["column"], (None, None))
            features.append(Feature(each["column"], mean, each["levels"], spread))
        rules = fields["replacements"], fields.get("byColumn", {})
        encoding = Encoding(features, fields["missing"], ".", fields["vector"], *rules)
        table = TrainingTable(
            fields["columns"], fields["hasHeader"], None, None, fields.get("zeroBased")
        )
        labels = Labels(**fields["label"])
        return Schema(encoding, labels, table, fields["numFeatures"], fields.get("weight"))


def read(storage: Storage, kind: type[_Document], path: str) -> _Document:
    if not storage.exists(path) or storage.is_folder(path):
        raise ValueError(f"there is no file {path}")
    check_size(storage.size(path), path)
    return kind._from_bytes(read_whole(storage, path), path)


def is_evaluation(storage: Storage, path: str) -> bool:
    if not storage.exists(path) or storage.is_folder(path) or storage.size(path) > _SMALL_BYTES:
        return False
    return kind_of(read_whole(storage, path)) == "site evaluation"


def study_model(engine: Engine, args: Namespace, plan: Plan) -> FittedModel:
    saved, schema = model_of(engine, Namespace(model=args.model, threshold=None)), plan.schema()
    if (saved.schema.encoding.names, saved.labels.classes) != (
        schema.encoding.names,
        schema.labels.classes,
    ):
        raise ValueError(
            f"{args.model} has other columns or classes than {args.plan}; use the model that "
            "`combine` made with that plan"
        )
    if plan.start and plan._fields["refit"]["model"] != model_id(saved):
        raise ValueError(f"{args.plan} was written for another model than {args.model}; use that")
    return saved


def check_output(
    storage: Storage, path: str, inputs: Iterable[str | None], args: Namespace
) -> None:
    Output(storage, path, Kind("output"), args.overwrite, [*inputs]).check()


def write(storage: Storage, document: Document, path: str, args: Namespace) -> None:
    Output(storage, path, Kind("output"), args.overwrite).write(document._to_bytes())
