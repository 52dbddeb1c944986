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

VECTOR = "__dslda_vector"  # the struct inside an ML vector


def quoted(field: StructField) -> str:
    """For SQL, so dots and backticks in the name stay text."""
    return "`" + field.name.replace("`", "``") + "`"


def column(field: StructField) -> Column:
    return F.col(quoted(field))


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


def number(dataset: DataFrame, name: str, param: str) -> str:
    field = find(dataset, name, param)
    if not isinstance(field.dataType, (NumericType, BooleanType)):
        remedy = "StringIndexer makes class indices" if param == "labelCol" else "Cast it to double"
        raise _mistyped(field, "numeric", remedy)
    return f"double({quoted(field)})"


def training_columns(dataset: DataFrame, params: SparseLDAParams) -> DataFrame:
    """The columns that `_engine.batches.BatchReader` expects. Sparse vectors stay sparse.

    They are SQL text, as each operation on a `Column` takes several calls of the JVM.
    """
    features = features_field(dataset, params.getFeaturesCol())
    selected = {"label": number(dataset, params.getLabelCol(), "labelCol")}
    if weight := params.getWeightCol():
        selected["weight"] = number(dataset, weight, "weightCol")
    if params.hasParam("foldCol") and (fold := params.getFoldCol()):
        selected["fold"] = number(dataset, fold, "foldCol")
    if (site := params.getSiteCol()) and params.getMethod() != "centralized":
        selected["site"] = _names(dataset, site, "site")
    if group := params.getGroupCol():
        selected["group"] = f"nullif({_names(dataset, group, 'group')}, 'NaN')"
    if is_vector(features):
        dataset = dataset.withColumn(VECTOR, F.unwrap_udt(quoted(features)))
        selected["size"] = f"coalesce({VECTOR}.size, -1)"
        # A run of null lists takes Arrow's writer quadratic time.
        selected["indices"] = f"coalesce({VECTOR}.indices, array())"
        selected["values"] = f"{VECTOR}.values"
    else:
        selected["values"] = f"CAST({quoted(features)} AS array<double>)"
    return dataset.selectExpr(*(f"{sql} AS `{name}`" for name, sql in selected.items()))


def _names(dataset: DataFrame, name: str, role: str) -> str:
    field = find(dataset, name, f"{role}Col")
    if not isinstance(field.dataType, AtomicType):
        raise _mistyped(field, "text or a number", f"Name the column that tells the {role}s apart")
    # Raw bytes, as of a digest, need not be valid text.
    return f"{'hex' if isinstance(field.dataType, BinaryType) else 'string'}({quoted(field)})"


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
