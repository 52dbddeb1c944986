"""Finding, checking and describing the user's columns, from the schema alone."""

from collections.abc import Iterable

from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, AtomicType, BooleanType, NumericType, StructField

from pyspark_dslda.spark._params import SparseLDAParams


def column(field: StructField) -> Column:
    """Quoted, so dots and backticks in the name stay text."""
    return F.col("`" + field.name.replace("`", "``") + "`")


def find(dataset: DataFrame, name: str, param: str) -> StructField:
    if not hasattr(dataset, "sparkSession"):
        raise TypeError(
            f"Expected a Spark DataFrame, and got {type(dataset).__name__}. "
            "Convert it with spark.createDataFrame."
        )
    fields = dataset.schema.fields
    exact = [field for field in fields if field.name == name]
    if matches := exact or [field for field in fields if field.name.lower() == name.lower()]:
        return matches[0]
    shown = ", ".join(field.name for field in fields[:10]) + (", ..." if len(fields) > 10 else "")
    raise ValueError(f"There is no column {name!r}. Set {param} to one of: {shown}.")


def features_field(dataset: DataFrame, name: str) -> StructField:
    field = find(dataset, name, "featuresCol")
    kind = field.dataType
    if is_vector(field) or (
        isinstance(kind, ArrayType) and isinstance(kind.elementType, NumericType)
    ):
        return field
    raise _mistyped(field, "an ML vector or an array of numbers", "VectorAssembler builds one")


def is_vector(field: StructField) -> bool:
    return isinstance(field.dataType, VectorUDT)


def number(dataset: DataFrame, name: str, param: str) -> Column:
    field = find(dataset, name, param)
    if not isinstance(field.dataType, (NumericType, BooleanType)):
        remedy = "StringIndexer makes class indices" if param == "labelCol" else "Cast it to double"
        raise _mistyped(field, "numeric", remedy)
    return column(field).cast("double")


def training_columns(dataset: DataFrame, params: SparseLDAParams) -> DataFrame:
    """The columns that `_engine.batches.BatchReader` expects. Sparse vectors stay sparse."""
    features = features_field(dataset, params.getFeaturesCol())
    selected = [number(dataset, params.getLabelCol(), "labelCol").alias("label")]
    if is_vector(features):
        vector = F.unwrap_udt(column(features))
        selected += [
            F.coalesce(vector["size"], F.lit(-1)).alias("size"),
            # A run of null lists takes Arrow's writer quadratic time.
            F.coalesce(vector["indices"], F.array().cast("array<int>")).alias("indices"),
            vector["values"].alias("values"),
        ]
    else:
        selected.append(column(features).cast("array<double>").alias("values"))
    if weight := params.getWeightCol():
        selected.append(number(dataset, weight, "weightCol").alias("weight"))
    if params.hasParam("foldCol") and (fold := params._optional(params.getParam("foldCol"))):
        selected.append(number(dataset, fold, "foldCol").alias("fold"))
    if (site := params.getSiteCol()) and params.getMethod() != "centralized":
        field = find(dataset, site, "siteCol")
        if not isinstance(field.dataType, AtomicType):
            raise _mistyped(field, "text or a number", "Name the column that tells the sites apart")
        selected.append(column(field).cast("string").alias("site"))
    return dataset.select(*selected)


def declared_width(field: StructField) -> int | None:
    return field.metadata.get("ml_attr", {}).get("num_attrs")


def feature_names(field: StructField, d: int) -> list[str] | str:
    """All d names; or, if they are just PREFIX_0, PREFIX_1 and so on, that prefix."""
    groups = field.metadata.get("ml_attr", {}).get("attrs", {}).values()
    names = {item["idx"]: item["name"] for group in groups for item in group if "name" in item}
    prefix = names.get(0, f"{field.name}_0").removesuffix("_0")
    if len(names) in (0, d) and all(name == f"{prefix}_{j}" for j, name in names.items()):
        return prefix
    return [names.get(j, f"{field.name}_{j}") for j in range(d)]


def pick_names(names: list[str] | str, features: Iterable[int]) -> list[str]:
    return [f"{names}_{j}" if isinstance(names, str) else names[j] for j in features]


def class_names(field: StructField, classes: int) -> list[str]:
    names = field.metadata.get("ml_attr", {}).get("vals", [])
    return [names[k] if k < len(names) else str(k) for k in range(classes)]


def _mistyped(field: StructField, expected: str, remedy: str) -> TypeError:
    found = field.dataType.simpleString()[:60]
    return TypeError(f"Column {field.name!r} must be {expected}, but is {found}. {remedy}.")
