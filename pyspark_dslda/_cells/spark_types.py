"""What Spark says of its columns: the names of a vector's entries, and its schema in Parquet."""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from pyspark_dslda._cells.arrays import is_vector, type_name

_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_IN_JSON = {"tinyint": "byte", "smallint": "short", "int": "integer", "bigint": "long"}
_VECTOR = {"type": "udt", "class": "org.apache.spark.ml.linalg.VectorUDT"}


def entry_names(column: str, metadata: Mapping[str, Any], d: int) -> list[str] | str:
    """All d names; or, if they are just PREFIX_0, PREFIX_1 and so on, that prefix."""
    groups = metadata.get("ml_attr", {}).get("attrs", {}).values()
    names = {item["idx"]: item["name"] for group in groups for item in group if "name" in item}
    prefix = names.get(0, f"{column}_0").removesuffix("_0")
    if len(names) in (0, d) and all(name == f"{prefix}_{j}" for j, name in names.items()):
        return prefix
    return [names.get(j, f"{column}_{j}") for j in range(d)]


def column_metadata(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """By name, for a Parquet file that Spark wrote."""
    fields = json.loads((schema.metadata or {}).get(_SCHEMA, "{}")).get("fields", [])
    return {field["name"]: field.get("metadata", {}) for field in fields}


def with_spark_types(table: pa.Table) -> pa.Table:
    """Spark takes a Parquet column for ML vectors only if the file lists all its Spark types."""
    if not any(pa.types.is_struct(kind) and is_vector(kind) for kind in table.schema.types):
        return table
    return table.replace_schema_metadata({_SCHEMA: json.dumps(_record(table.schema))})


def _record(fields: Any) -> dict[str, Any]:
    about = {"nullable": True, "metadata": {}}
    listed = [{"name": each.name, "type": _spark_type(each.type), **about} for each in fields]
    return {"type": "struct", "fields": listed}


def _spark_type(kind: pa.DataType) -> Any:
    if pa.types.is_struct(kind):
        python = {"pyClass": "pyspark.ml.linalg.VectorUDT", "sqlType": _record(kind)}
        return _VECTOR | python if is_vector(kind) else _record(kind)
    if pa.types.is_list(kind):
        return {"type": "array", "elementType": _spark_type(kind.value_type), "containsNull": True}
    if pa.types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    return "date" if pa.types.is_date(kind) else _IN_JSON.get(type_name(kind), type_name(kind))
