import json
import socket
import subprocess
import sys
import time

import psutil
import pytest

from benchmarks.harness import peak_megabytes
from tests.deployment.processes import PROGRAMS, PYTEST, ROOT, SPARK_HOME, SUBMIT, run, started


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def server_in_this_jvm(classic):
    """A new JVM would take longer to start and warm up than the test does."""
    context, port = classic.sparkContext._jsc.sc(), free_port()
    context.conf().set("spark.connect.grpc.binding.address", "127.0.0.1")
    context.conf().set("spark.connect.grpc.binding.port", str(port))
    service = classic._jvm.org.apache.spark.sql.connect.service.SparkConnectService
    service.start(context)
    yield f"sc://127.0.0.1:{port}"
    service.stop(*[classic._jvm.scala.Option.empty()] * 2)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = free_port()
    with started(
        *(SUBMIT, "--master", "local[2]", "--driver-memory", "2g"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *("--conf", "spark.connect.grpc.binding.address=127.0.0.1"),
        *("--conf", f"spark.connect.grpc.binding.port={port}", "--conf", "spark.ui.enabled=false"),
        *("--conf", "spark.connect.grpc.maxInboundMessageSize=128m"),
        *("--conf", "spark.driver.maxResultSize=10m"),
        cwd=tmp_path_factory.mktemp("server"),
        output=subprocess.DEVNULL,
        SPARK_HOME=SPARK_HOME,
    ) as process:
        for _ in range(240):
            with socket.socket() as probe:
                if process.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        assert process.poll() is None, "The Connect server did not start."
        yield f"sc://127.0.0.1:{port}"


def test_the_round_trip(server_in_this_jvm, check_round_trip, tmp_path):
    program = (sys.executable, PROGRAMS / "round_trip.py", tmp_path)
    result = check_round_trip(run(*program, cwd=tmp_path, SPARK_REMOTE=server_in_this_jvm))
    assert ".connect." in result["session"]
    assert "no RDDs" in result["refusal"]


@pytest.mark.slow
def test_within_the_limits_of_serverless_compute(server, tmp_path):
    program = (sys.executable, PROGRAMS / "serverless.py", tmp_path / "model")
    result = json.loads(run(*program, cwd=tmp_path, SPARK_REMOTE=server).splitlines()[-1])
    assert result == {"error": 0, "shards": 100, "rows": 3000, "paged": True}
    (jvm,) = (p for p in psutil.Process().children() if "SparkConnectServer" in str(p.cmdline()))
    peaks = [peak_megabytes(worker.pid) for worker in jvm.children(recursive=True)]
    assert 0 < max(peaks) < 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "tests",
    ["tests/spark", "tests/tables/test_table_lda.py", "tests/tables/test_differential.py"],
    ids=["vectors", "tables", "types"],
)
def test_the_whole_spark_suite(server, tests):
    command = (sys.executable, *PYTEST, tests)
    assert " passed" in run(*command, cwd=ROOT, DSLDA_TEST_REMOTE=server)
