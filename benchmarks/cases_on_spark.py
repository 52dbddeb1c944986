"""The cases of `interfaces` on cached DataFrames. The peers are MLlib's."""

import os
import sys
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

from pyspark.ml import Pipeline, PipelineModel, feature
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.sql import DataFrame, SparkSession

from benchmarks.cases_in_memory import OfCommands, command
from benchmarks.claims import CATEGORIES, COLUMNS, NUMBERS, SHAPES, WAYS, Case, Cases, Claims
from benchmarks.frames import frame
from benchmarks.harness import cached, mllib, score, start_spark
from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, TableLDA, TableLDAModel
from pyspark_dslda._java import require_java


def pipeline(has_text: bool = False) -> Pipeline:
    """Of straight lines. It is far faster than MLlib's trees, so it is the peer of curves too."""
    codes, dummies = ([f"{name}_{step}" for name in CATEGORIES] for step in ("code", "dummies"))
    filled = [f"{name}_filled" for name in NUMBERS]
    stages: list[Any] = [
        feature.StringIndexer(inputCols=[*CATEGORIES], outputCols=codes, handleInvalid="keep"),
        feature.Imputer(inputCols=NUMBERS, outputCols=filled),
        feature.OneHotEncoder(inputCols=codes, outputCols=dummies),
    ]
    if has_text:
        stages.append(feature.Tokenizer(inputCol="note", outputCol="words"))
        stages.append(feature.HashingTF(inputCol="words", outputCol="counts", numFeatures=2**13))
    inputs = [*filled, *dummies, *["counts"] * has_text]
    stages += [feature.VectorAssembler(inputCols=inputs, outputCol="features"), mllib()]
    return Pipeline(stages=stages)


def _run(rows: DataFrame) -> None:
    rows.write.format("noop").mode("overwrite").save()


@cache
def _session(is_remote: bool) -> SparkSession:
    if not is_remote:
        return start_spark()
    require_java()
    os.environ.update(PYSPARK_PYTHON=sys.executable, PYTHONWARNINGS="ignore")
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    options = {"driver.memory": "6g", "ui.enabled": False, "ui.showConsoleProgress": False}
    options |= {"log.level": "ERROR", "connect.grpc.binding.address": "127.0.0.1"}
    named: dict[str, Any] = {f"spark.{name}": value for name, value in options.items()}
    return SparkSession.builder.remote("local[2]").config(map=named).getOrCreate()


class OfConnect:
    is_remote = True

    def __init__(self, data: Claims) -> None:
        self.data = data

    @property
    def spark(self) -> SparkSession:
        return _session(self.is_remote)

    @cached_property
    def vectors(self) -> DataFrame:
        return frame(self.spark, self.data.x, self.data.y, partitions=2)

    def _cached(self, *more: str) -> DataFrame:
        table = self.data.whole[[*COLUMNS, *more, "label"]]
        table.to_parquet(path := self.data.path(f"{more}.parquet"))
        return cached(self.spark.read.parquet(path).repartition(2))

    @cached_property
    def table(self) -> DataFrame:
        return self._cached()

    @cached_property
    def model(self) -> TableLDAModel:
        return TableLDA().fit(self.table)

    @cached_property
    def peer(self) -> PipelineModel:
        rows = self.table.limit(2000)
        return pipeline().fit(rows)

    def cases(self) -> Cases:
        return {
            **{name: partial(self._fit, DistributedSparseLDA, own) for name, own in WAYS.items()},
            "fit, tuned": lambda: self._fit(DistributedSparseLDACV, {}, "floor: one fit of MLlib"),
            **{name: partial(self._fit_table, params) for name, params in SHAPES.items()},
            "table, sites": partial(self._fit_table, {"siteCol": "site"}, "site"),
            "table, text": partial(
                self._fit_table, {"textCols": ["note"], "featureTransform": "none"}, "note"
            ),
            "transform, vectors": self._transform,
            "transform, table": lambda: self._scoring(partial(score, self.model)),
            "reasons": self._reasons,
            "monitor": lambda: self._scoring(self.model.driftTable),
            "evaluate": self._evaluate,
            "save and load": self._round_trip,
            "export, SQL": self._sql,
        }

    def _fit(self, kind: Any, params: dict[str, Any], name: str = "MLlib") -> Case:
        rows = self.vectors  # It starts the session, which MLlib's estimator needs.
        return Case(partial(kind(**params).fit, rows), name, partial(mllib().fit, rows))

    def _fit_table(self, params: dict[str, Any], *more: str) -> Case:
        rows, has_text = self._cached(*more) if more else self.table, "note" in more
        ours, theirs = (
            partial(each.fit, rows) for each in (TableLDA(**params), pipeline(has_text))
        )
        return Case(ours, f"MLlib's Pipeline{' with words' * has_text}", theirs)

    def _transform(self) -> Case:
        models = DistributedSparseLDA().fit(self.vectors), mllib().fit(self.vectors.limit(2000))
        ours, theirs = (partial(score, model, self.vectors) for model in models)
        return Case(ours, "floor: MLlib scores them", theirs)

    def _scoring(self, ours: Callable[[DataFrame], Any]) -> Case:
        theirs = partial(score, self.peer, self.table)
        return Case(partial(ours, self.table), "floor: MLlib's Pipeline scores them", theirs)

    def _reasons(self) -> Case:
        model = self.model.copy().setContributionCol("parts")
        return self._scoring(lambda rows: _run(model.transform(rows).select("parts")))

    def _sql(self) -> Case:
        self.table.createOrReplaceTempView("claims")
        query = self.model.toLocal().to_sql("claims")
        return self._scoring(lambda _: _run(self.spark.sql(query).select("probability_1")))

    def _evaluate(self) -> Case:
        peer, rows, evaluator = self.peer, self.table, BinaryClassificationEvaluator()
        ours = partial(self.model.evaluate, rows)
        return Case(ours, "MLlib's evaluator", lambda: evaluator.evaluate(peer.transform(rows)))

    def _round_trip(self) -> Case:
        def trip(model: Any, path: str) -> None:
            model.write().overwrite().save(path)
            type(model).load(path)

        ours = partial(trip, self.model, self.data.path("ours"))
        peer = partial(trip, self.peer.stages[-1], self.data.path("theirs"))
        return Case(ours, "MLlib's last stage alone", peer)


class OfSpark(OfConnect):
    is_remote = False

    def cases(self) -> Cases:
        return super().cases() | {
            "fit, sites' files": self._study,
            "fit, tiny partitions": self._tiny_partitions,
            "command, train": partial(self._command, "train"),
            "command, predict": partial(self._command, "predict"),
        }

    def _study(self) -> Case:
        lda = DistributedSparseLDA(refine=False)
        sites = [*map(cached, self.vectors.randomSplit([1.0] * 4, 0))]
        return self._fit(DistributedSparseLDA, {})._replace(
            ours=lambda: lda.combine([lda.summarize(s, f"s{at}") for at, s in enumerate(sites)])
        )

    def _tiny_partitions(self) -> Case:
        rows = cached(self.vectors.repartition(self.data.rows // 200))
        return Case(partial(DistributedSparseLDA().fit, rows), "floor: a count", rows.count)

    def _command(self, name: str) -> Case:
        path, peer, folder = OfCommands(self.data).file(), self.peer, self.data.path
        self.model.write().overwrite().save(folder("saved"))

        def theirs() -> None:
            rows = self.spark.read.csv(path, header=True, inferSchema=True)
            if name == "train":
                pipeline().fit(rows)
            else:
                scored = peer.transform(rows).select(*rows.columns, "prediction")
                scored.write.csv(folder("their CSV"), "overwrite", header=True)

        flags = {"train": "--label=label", "predict": f"--output={folder('our CSV')}"}[name]
        ours = partial(command, name, path, f"--model={folder('saved')}", flags, "--overwrite")
        return Case(ours, f"read csv, {name} by MLlib's Pipeline", theirs)
