"""`TableLDA` on the raw flights, beside the Pipeline that MLlib needs for them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from pyspark.ml import Pipeline
from pyspark.ml.feature import Imputer, OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.sql import DataFrame, SparkSession
from sklearn.model_selection import train_test_split

from benchmarks.harness import cached, mllib, race, show, start_spark
from benchmarks.large_sets import CATEGORIES, NUMBERS, flight_table
from pyspark_dslda import TableLDA


def _pipeline() -> Pipeline:
    codes, dummies = ([f"{name}_{step}" for name in CATEGORIES] for step in ("code", "dummies"))
    filled = [f"{name}_filled" for name in NUMBERS]
    return Pipeline(
        stages=[
            StringIndexer(inputCols=CATEGORIES, outputCols=codes, handleInvalid="keep"),
            Imputer(inputCols=NUMBERS, outputCols=filled),
            OneHotEncoder(inputCols=codes, outputCols=dummies),
            VectorAssembler(inputCols=[*filled, *dummies], outputCol="features"),
            mllib(),
        ]
    )


def _frames(spark: SparkSession) -> list[DataFrame]:
    table = flight_table()
    table = table[[*NUMBERS, *CATEGORIES]].assign(label=(table["arr_delay"] > 15) * 1.0)
    parts = train_test_split(table, test_size=0.2, random_state=0, stratify=table["label"])
    spark.conf.set("spark.sql.execution.arrow.pyspark.enabled", "true")
    return [cached(spark.createDataFrame(part).repartition(2)) for part in parts]


def rows() -> Iterator[list[Any]]:
    train, test = _frames(start_spark())
    fits: dict[str, Any] = {"MLlib": _pipeline(), "TableLDA": TableLDA(categoricalCols=CATEGORIES)}
    for estimator in fits.values():
        estimator.fit(test)  # The JVM compiles, and the workers import.
    results = race({name: partial(estimator.fit, train) for name, estimator in fits.items()})
    for name, (seconds, model) in results.items():
        error = model.transform(test).where("prediction != label").count() / test.count()
        yield [name, seconds, results["MLlib"][0] / seconds, f"{error:.3f}"]


if __name__ == "__main__":
    show("The raw flights", ["fit", "seconds", "times faster", "test error"], rows())
