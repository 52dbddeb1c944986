"""The plan that `plan`, `site` and `combine` share: a table's schema, and the study's settings."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._cells.schema import Labels, Schema, TrainingTable
from pyspark_dslda._federated import codec
from pyspark_dslda._federated.documents import Document, NextEvaluation, SiteRequest


@dataclass(frozen=True)
class Column:
    column: str
    levels: list[str] | None  # None for a number


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan(Document):
    _kind = "plan"
    id: str = ""
    label: Labels
    features: list[Column]
    open_columns: list[str]  # that have levels too rare to be listed
    vector: str | None
    num_features: int
    missing: list[str]
    replacements: dict[str, Any]
    by_column: dict[str, Any]
    zero_based: bool | None
    counts_durations: bool = False  # as in `Encoding`
    columns: list[str]
    has_header: bool
    weight: str | None
    params: dict[str, Any]
    request: SiteRequest | None = None
    refit: NextEvaluation | None = None

    @classmethod
    def of(cls, schema: Schema, params: dict[str, Any], open_columns: list[str]) -> "Plan":
        """It takes the schema's names, types and levels, and none of its means."""
        encoding, table = schema.encoding, schema.table
        for name in (each.column for each in encoding.features if each.is_ordered):
            raise ValueError(
                f"across sites only a number can be monotone, and {name!r} is a category; write "
                "its levels as numbers"
            )
        plan = cls(
            label=schema.labels,
            features=[Column(each.column, each.levels) for each in encoding.features],
            open_columns=open_columns,
            vector=encoding.vector,
            num_features=schema.width,
            missing=encoding.missing,
            replacements=encoding.replacements,
            by_column=encoding.by_column,
            zero_based=table.zero_based,
            columns=table.columns,
            has_header=table.has_header,
            weight=schema.weight,
            params={},
        )
        # Not the Params: each summary names the request that it responds to, which covers those.
        unnamed = {"id", "openColumns", "countsDurations", "params", "request", "refit"}
        unnamed |= set() if schema.weight else {"weight"}
        named = {key: value for key, value in codec.to_json(plan).items() if key not in unnamed}
        return replace(plan, id=codec.digest(named)[:16], params=params)

    def schema(self, levels: dict[str, tuple[float, float | None]] | None = None) -> Schema:
        """`levels` has the mean and the spread of each numeric column, once they are known."""
        features = []
        for each in self.features:
            mean, spread = (levels or {}).get(each.column, (None, None))
            features.append(Feature(each.column, mean, each.levels, spread))
        rules = self.replacements, self.by_column, self.counts_durations
        encoding = Encoding(features, self.missing, ".", self.vector, *rules)
        table = TrainingTable(self.columns, self.has_header, zero_based=self.zero_based)
        return Schema(encoding, self.label, table, self.num_features, self.weight)
