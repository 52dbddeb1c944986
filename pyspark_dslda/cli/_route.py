"""Chooses whether a command runs in this process, with no Java, or on Spark."""

import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.sources import size_in_memory
from pyspark_dslda._io.storage import local_path

MAX_BYTES = 256 << 20
_BRIEF_BYTES = 2**20
# spark-submit sets the first. Under the second, a path with no scheme may be on a cluster.
_ASKS_FOR_SPARK = ("PYSPARK_GATEWAY_PORT", "HADOOP_CONF_DIR")


@contextmanager
def engine_for(args: Namespace) -> Iterator[Engine]:
    given = vars(args)
    paths = [given.get(name) for name in ("model", "output", "plan", "next")]
    is_local = all(local_path(path) for path in [*paths, *given.get("summaries", [])] if path)
    inputs = filter(None, [given.get("input"), given.get("labels")])
    size = sum(map(size_in_memory, inputs)) if is_local else math.inf
    is_asked = args.master or any(map(os.environ.get, _ASKS_FOR_SPARK)) or _has_session()
    if size <= MAX_BYTES and not is_asked:
        yield Engine()
        return

    from pyspark_dslda.cli._progress import progress_bar
    from pyspark_dslda.cli._session import session
    from pyspark_dslda.spark._tables.engine import SparkEngine

    is_brief = size < _BRIEF_BYTES
    with session(args.master, args.verbose, is_brief) as spark, progress_bar(spark.sparkContext):
        yield SparkEngine(spark)


def _has_session() -> bool:
    """Whether `main` is called by a program that has started classic Spark."""
    module = sys.modules.get("pyspark.sql.session")
    return module is not None and module.SparkSession._instantiatedSession is not None
