"""Curves on the flights, with the time of day and of the year as numbers, beside MLlib's trees."""

from functools import partial
from typing import Any

from pyspark.ml.classification import GBTClassifier
from pyspark.ml.evaluation import MulticlassClassificationEvaluator

from benchmarks.frames import frame
from benchmarks.harness import race, show, start_spark, warm_up
from benchmarks.large_sets import flights_by_time
from pyspark_dslda import DistributedSparseLDA

if __name__ == "__main__":
    spark, split = start_spark(), flights_by_time()
    warm_up(spark, DistributedSparseLDA())
    train, test = frame(spark, split.x, split.y), frame(spark, split.test_x, split.test_y)
    fits: dict[str, Any] = {
        "GBTClassifier": GBTClassifier(),
        "defaults": DistributedSparseLDA(),
        "curves": DistributedSparseLDA(featureTransform="curves"),
    }
    evaluators = [
        MulticlassClassificationEvaluator(metricName="accuracy"),
        MulticlassClassificationEvaluator(metricName="logLoss"),  # type: ignore[arg-type]
    ]
    rows = []
    for name, (seconds, model) in race({n: partial(e.fit, train) for n, e in fits.items()}).items():
        accuracy, loss = (evaluator.evaluate(model.transform(test)) for evaluator in evaluators)
        rows.append([name, seconds, 1 - accuracy, loss])
    show("Flights", ["fit", "seconds", "test error", "log loss"], rows)
