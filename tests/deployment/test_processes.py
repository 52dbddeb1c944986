"""What needs a Spark of its own: other settings, and a real kill."""

import shutil
import sys
import time

import pytest

from pyspark_dslda import DistributedSparseLDAModel
from tests.deployment.processes import PROGRAMS, ROOT, run, started

COUNT_THREADS = """
from pyspark.sql import SparkSession
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

spark = SparkSession.builder.master("local[6]").config("spark.task.cpus", 3).getOrCreate()
DistributedSparseLDA(way="paper", numPartitions=1).fit(simulate(spark, 500, 200))
"""
# Loaded by the Python workers: it records the size of every thread pool that they make.
SPY = """
import concurrent.futures as futures
plain = futures.ThreadPoolExecutor.__init__
def recording(self, max_workers=None, *args, **options):
    with open({log!r}, "a") as log:
        print(max_workers, file=log)
    plain(self, max_workers, *args, **options)
futures.ThreadPoolExecutor.__init__ = recording
"""


@pytest.mark.slow
def test_a_task_uses_the_cores_that_spark_gave_it(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SPY.format(log=str(tmp_path / "pools")))
    run(sys.executable, "-c", COUNT_THREADS, cwd=tmp_path, PYTHONPATH=tmp_path)
    assert set((tmp_path / "pools").read_text().split()) == {"3"}


@pytest.mark.slow
def test_a_killed_save_leaves_a_model(spark, tmp_path):
    path = shutil.copytree(ROOT / "tests" / "saved_models" / "format1", tmp_path / "model")
    before = DistributedSparseLDAModel.load(str(path))
    with started(sys.executable, PROGRAMS / "keep_saving.py", path, cwd=tmp_path) as process:
        while not any(path.glob(".dslda-new-*")):
            assert process.poll() is None
            time.sleep(0.001)
    assert DistributedSparseLDAModel.load(str(path)).coefficients == before.coefficients
