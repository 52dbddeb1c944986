import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from pyspark_dslda._java import require_java
from tests.deployment.processes import QUICK_JVM

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
os.environ.setdefault("SPARK_SUBMIT_OPTS", QUICK_JVM)
require_java()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """A local session, or a Connect client where DSLDA_TEST_REMOTE names a server."""
    from pyspark.sql import SparkSession

    if remote := os.environ.get("DSLDA_TEST_REMOTE"):
        builder = SparkSession.builder.remote(remote)
    else:
        builder = (
            SparkSession.builder.master("local[2]")
            .config("spark.driver.memory", "2g")
            .config("spark.ui.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.python.daemon.module", "tests.warm_daemon")
            .config("spark.executorEnv.PYTHONPATH", str(Path(__file__).parents[1]))
            .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        )
    session = builder.config("spark.sql.ansi.enabled", "true").getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("DSLDA_DATA_DIR"):
        pytest.skip("DSLDA_DATA_DIR is not set")
    return Path(os.environ["DSLDA_DATA_DIR"])


@pytest.fixture(scope="session")
def classic(spark):
    if not hasattr(spark, "_jsparkSession"):
        pytest.skip("this needs classic Spark")
    return spark
