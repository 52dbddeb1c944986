"""Finding, checking and describing the user's columns, from the schema alone."""

from collections import Counter
from collections.abc import Sequence

from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import (
    ArrayType,
    AtomicType,
    BinaryType,
    BooleanType,
    NumericType,
    StructField,
)

from pyspark_dslda._cells.spark_types import entry_names
from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._scans.runner import MAX_CLASSES
from pyspark_dslda.spark._params import SparseLDAParams


def column(field: StructField) -> Column:
    """Quoted, so dots and backticks in the name stay text."""
    return F.col("`" + field.name.replace("`", "``") + "`")


def lookup(dataset: DataFrame, name: str) -> StructField | None:
    """Letter case counts only where it tells two columns apart."""
    if not hasattr(dataset, "sparkSession"):
        raise TypeError(
            f"Expected a Spark DataFrame, and got {type(dataset).__name__}. "
            "Convert it with spark.createDataFrame."
        )
    matches = [field for field in dataset.schema.fields if field.name.lower() == name.lower()]
    return max(matches, key=lambda field: field.name == name, default=None)


def find(dataset: DataFrame, name: str, param: str) -> StructField:
    if field := lookup(dataset, name):
        return field
    shown = ", ".join(dataset.columns[:10]) + (", ..." if len(dataset.columns) > 10 else "")
    raise ValueError(f"There is no column {name!r}. Set {param} to one of: {shown}.")


def distinct(dataset: DataFrame, places: Sequence[int]) -> tuple[DataFrame, list[StructField]]:
    """The fields at these places. Columns are renamed only if Spark could not tell one apart."""
    names, counts = dataset.columns, Counter(name.lower() for name in dataset.columns)
    if twins := [at for at in places if counts[names[at].lower()] > 1]:
        dataset = dataset.toDF(
            *(f"__dslda_{at}" if at in twins else n for at, n in enumerate(names))
        )
    fields = dataset.schema.fields
    return dataset, [fields[at] for at in places]


def features_field(dataset: DataFrame, name: str) -> StructField:
    field = find(dataset, name, "featuresCol")
    kind = field.dataType
    if is_vector(field) or (
        isinstance(kind, ArrayType) and isinstance(kind.elementType, NumericType)
    ):
        return field
    if type(kind).__module__.startswith("pyspark.mllib"):
        raise TypeError(
            f"Column {field.name!r} holds vectors of the old pyspark.mllib, and not of pyspark.ml. "
            "Convert them with MLUtils.convertVectorColumnsToML."
        )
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
    if params.hasParam("foldCol") and (fold := params.getFoldCol()):
        selected.append(number(dataset, fold, "foldCol").alias("fold"))
    if (site := params.getSiteCol()) and params.getMethod() != "centralized":
        selected.append(_names(dataset, site, "site").alias("site"))
    if group := params.getGroupCol():
        names = _names(dataset, group, "group")
        selected.append(F.when(names != "NaN", names).alias("group"))
    return dataset.select(*selected)


def _names(dataset: DataFrame, name: str, role: str) -> Column:
    field = find(dataset, name, f"{role}Col")
    if not isinstance(field.dataType, AtomicType):
        raise _mistyped(field, "text or a number", f"Name the column that tells the {role}s apart")
    # Raw bytes, as of a digest, need not be valid text.
    is_bytes = isinstance(field.dataType, BinaryType)
    return (F.hex(column(field)) if is_bytes else column(field)).cast("string")


def declared_width(field: StructField) -> int | None:
    return field.metadata.get("ml_attr", {}).get("num_attrs")


def width(dataset: DataFrame, field: StructField) -> int | None:
    """By the metadata, or else by the first row that has features. None if there is none."""
    if (declared := declared_width(field)) is not None or dataset.isStreaming:
        return declared
    first = dataset.select(column(field).alias("x")).where("x IS NOT NULL").take(1)
    return len(first[0][0]) if first else None


def feature_names(field: StructField, d: int) -> list[str] | str:
    """All d names; or, if they are just PREFIX_0, PREFIX_1 and so on, that prefix."""
    return entry_names(field.name, field.metadata, d)


def features(field: StructField, d: int) -> Features:
    nominal = field.metadata.get("ml_attr", {}).get("attrs", {}).get("nominal", [])
    # Two categories are a dummy, and ordered ones, such as Bucketizer's, may well be a scale.
    codes = [
        item["idx"]
        for item in nominal
        if not item.get("ord")
        and (len(set(item.get("vals", [])) - {"__unknown"}) or item.get("num_vals", 0)) > 2
    ]
    return Features(feature_names(field, d), d, tuple(codes))


def declared_classes(field: StructField) -> list[str]:
    """The classes that a label column's metadata names or counts."""
    attribute = field.metadata.get("ml_attr", {})
    names = attribute.get("vals") or list(map(str, range(attribute.get("num_vals", 0))))
    return names[:MAX_CLASSES]


def _mistyped(field: StructField, expected: str, remedy: str) -> TypeError:
    found = field.dataType.simpleString()[:60]
    return TypeError(f"Column {field.name!r} must be {expected}, but is {found}. {remedy}.")
