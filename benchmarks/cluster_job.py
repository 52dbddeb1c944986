"""The job that `cluster.py` submits. It fits what each line of a pipe asks for, and answers."""

import json
import resource
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from pyspark.ml.classification import LogisticRegression
from pyspark.sql import DataFrame, SparkSession

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

warnings.simplefilter("ignore")
spark = SparkSession.builder.getOrCreate()
context = spark.sparkContext


def answer(value: Any) -> None:
    print("answer", json.dumps(value), flush=True)


def status(path: str) -> Any:
    """From the driver's own monitoring interface."""
    url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/{path}"
    return json.load(build_opener(ProxyHandler({})).open(url, timeout=60))


def metrics(group: str) -> dict[str, Any]:
    time.sleep(1)  # Spark counts after the fact.
    jobs = [job for job in status("jobs") if job.get("jobGroup") == group]
    wanted = {stage for job in jobs for stage in job["stageIds"]}
    stages = [stage for stage in status("stages") if stage["stageId"] in wanted]
    return {
        "jobs": len(jobs),
        "shuffled": sum(stage["shuffleWriteBytes"] for stage in stages),
        "results": sum(stage["resultSize"] for stage in stages),
        "failed tasks": sum(stage["numFailedTasks"] for stage in stages),
        "driver's peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }


def announce_progress() -> None:
    """Answers once the running stage has finished some of its tasks."""
    tracker = context.statusTracker()
    for _ in range(3000):
        stages = map(tracker.getStageInfo, tracker.getActiveStageIds())
        if any(stage and stage.numCompletedTasks >= 3 for stage in stages):
            break
        time.sleep(0.1)
    answer("under way")


def fit(frame: DataFrame, params: dict[str, Any] | None, announces: bool = False) -> Any:
    mllib = LogisticRegression(regParam=0.002, elasticNetParam=1)
    if announces:
        threading.Thread(target=announce_progress, daemon=True).start()
    start = time.perf_counter()
    model = (mllib if params is None else DistributedSparseLDA(**params)).fit(frame)
    return {"seconds": time.perf_counter() - start, "model": [*model.coefficients, model.intercept]}


frame, fits = spark.range(0), 0
for line in Path(sys.argv[1]).open():  # noqa: SIM115
    step, arguments = json.loads(line)
    if step == "data":
        rows, d, partitions, is_cached = arguments
        frame.unpersist(blocking=True)
        frame = simulate(spark, rows, d, num_partitions=partitions)
        context.setJobGroup("data", "data")
        answer(frame.cache().count() if is_cached else rows)
    elif step == "fit":
        fits += 1
        context.setJobGroup(str(fits), "fit")
        answer(fit(frame, *arguments))
    elif step == "executors":
        answer(len(status("executors")) - 1)
    else:
        answer(metrics(str(fits)))
