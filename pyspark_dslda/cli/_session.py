"""Finds or quietly starts the Spark session that a command runs on."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from pyspark.sql import SparkSession

from pyspark_dslda._java import require_java
from pyspark_dslda.spark._tables.engine import SETTINGS, TABLE_SETTINGS

# On a small file Java's optimizing compiler takes a fifth of the time, and never repays it.
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
_OWN_SETUP = ("SPARK_HOME", "SPARK_CONF_DIR", "PYSPARK_SUBMIT_ARGS", "MASTER")


@contextmanager
def session(master: str | None, verbose: bool, is_brief: bool = False) -> Iterator[SparkSession]:
    """The active session, which is left as it was found, or else a new one."""
    active = SparkSession.getActiveSession() or SparkSession._instantiatedSession
    spark = active or _start(master, verbose, is_brief)
    if not hasattr(spark, "_jsparkSession"):
        raise ValueError("the command line needs classic Spark; on Spark Connect, use the library")
    before = {name: spark.conf.get(name, None) for name in [*SETTINGS, *TABLE_SETTINGS]}
    try:
        for name, value in SETTINGS.items():
            spark.conf.set(name, value)
        yield spark
    finally:
        if active is None:
            spark.stop()
        else:
            for name, old in before.items():
                if old is None:
                    spark.conf.unset(name)
                else:
                    spark.conf.set(name, old)


def _start(master: str | None, verbose: bool, is_brief: bool) -> SparkSession:
    builder = SparkSession.builder.appName("dslda")
    if master:
        builder = builder.master(master)
    if "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit has started and set up the JVM.
        return builder.getOrCreate()

    require_java()
    if master.startswith("local") if master else not any(map(os.environ.get, _OWN_SETUP)):
        os.environ["PYSPARK_PYTHON"] = sys.executable
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config("spark.ui.enabled", "false")
        if is_brief:
            os.environ.setdefault("SPARK_SUBMIT_OPTS", _QUICK_JVM)
    # Without these, spark-submit looks for PySpark with whichever Python is first on PATH.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_DRIVER_MEMORY", f"{_driver_megabytes()}m")
    if sys.getfilesystemencoding() == "ascii" or os.environ.get("LC_ALL") in ("C", "POSIX"):
        os.environ["LC_ALL"] = "C.UTF-8"  # Else the JVM can't open a file with an accent.
    builder = builder.config("spark.ui.showConsoleProgress", "false")
    with tempfile.TemporaryFile() as log:
        try:
            with nullcontext() if verbose else _output_to(log.fileno()):
                spark = builder.getOrCreate()
        except Exception as error:
            log.seek(0)
            text = log.read().decode(errors="replace") + str(error)
            causes = re.findall(r"(?:Exception|Error): (.+)", text) or [str(error)]
            raise RuntimeError(f"Spark did not start: {causes[0]}") from error
    if not verbose:
        spark.sparkContext.setLogLevel("OFF")
    return spark


@contextmanager
def _output_to(log: int) -> Iterator[None]:
    """A JVM that starts in this block keeps `log` as its output, and so do its workers."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(log, stream)
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)


def _driver_megabytes() -> int:
    """A quarter of the memory, since local Python workers need the rest."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 2048
    return min(max(total >> 22, 1024), 16_384)
