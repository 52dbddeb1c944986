import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from pyspark_dslda._java import require_java
from pyspark_dslda.cli import _route
from tests.deployment.processes import QUICK_JVM
from tests.marks import cases, slow

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=cases(25), database=None
)
settings.load_profile("seeded")

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
os.environ.setdefault("SPARK_SUBMIT_OPTS", QUICK_JVM)
require_java()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all the tests that need Spark, so only one JVM has to start and warm up."""
    for item in items:
        values = getattr(item, "callspec", None) and item.callspec.params.values()
        is_named = any(
            isinstance(v, str) and v in ("spark", "Spark", "Hadoop") for v in values or ()
        )
        on_spark = "spark" in item.fixturenames or is_named
        item.add_marker(pytest.mark.xdist_group("spark" if on_spark else item.module.__name__))
    gc.freeze()  # Or else each collection of garbage walks every library's objects.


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
            .config("spark.sql.shuffle.partitions", "8")
            .config("spark.ui.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.python.daemon.module", "tests.warm_daemon")
            .config("spark.executorEnv.PYTHONPATH", str(Path(__file__).parents[1]))
            .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        )
    session = builder.config("spark.sql.ansi.enabled", "true").getOrCreate()
    with pytest.MonkeyPatch.context() as patch:  # Or else every small table would leave Spark.
        patch.setattr("pyspark_dslda.spark._tables.rows._FETCHED_BYTES", -1)
        yield session
    session.stop()


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("DSLDA_DATA_DIR"):
        pytest.skip("DSLDA_DATA_DIR is not set")
    return Path(os.environ["DSLDA_DATA_DIR"])


@pytest.fixture(scope="session", autouse=True)
def commands_ignore_the_tests_session():
    """So a command takes the route that it would in a process of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_route, "_has_session", lambda: False)
        yield


@pytest.fixture(params=["no Java", slow("Spark")])
def route(request):
    """The flags that send a command one way. tests/cli/test_routes.py compares the two quickly."""
    return (
        ["--master=local[2]"]
        if request.param == "Spark" and request.getfixturevalue("classic")
        else []
    )


@pytest.fixture(scope="session")
def classic(spark):
    if not hasattr(spark, "_jsparkSession"):
        pytest.skip("this needs classic Spark")
    return spark
