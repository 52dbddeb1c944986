"""Streams a pass's results to the driver, within Spark's limit on the results of one job."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from pyspark_dslda._messages import Message
from pyspark_dslda.spark._engine import wire

_MAX_PAGES = 256


def fetch_at_once(results: DataFrame) -> Iterator[tuple[str, bytes]] | None:
    """The sorted (key, chunk) rows, in one job. None if they are too much for one."""
    try:
        if not hasattr(type(results), "toArrow"):  # before Spark 4
            return ((key, chunk) for key, _, chunk in sorted(results.collect()))
        table = results.toArrow()
    except Exception as error:  # Classic Spark raises Py4J's errors, and Connect its own.
        if "maxResultSize" not in str(error):
            raise
        return None
    return wire.rows_of(
        table.sort_by([("key", "ascending"), ("position", "ascending")]).to_batches()
    )


def fetch(results: DataFrame, in_parallel: bool) -> Iterator[tuple[str, list[Any]]]:
    """Each key of `results`, rows of `wire.SCHEMA`, with its objects.

    Classic Spark runs a job for each partition, but Connect one for all. If that is too much, the
    keys are fetched in halves, and those in halves again. Classic Spark also runs those jobs one
    at a time, so results that are to be computed `in_parallel` take one more shuffle.
    """
    done: set[str] = set()
    pages, cached = [(1, 0)], False
    try:
        while pages:
            count, number = pages.pop()
            page = (
                results if count == 1 else results.where(f"pmod(xxhash64(key), {count}) = {number}")
            )
            if in_parallel:
                page = page.repartition("key").sortWithinPartitions("key", "position")
            try:
                for key, objects in wire.decode(page.select("key", "chunk").toLocalIterator()):
                    if key not in done:
                        yield key, list(objects)
                        done.add(key)
            except Exception as error:  # Classic Spark raises Py4J's errors, and Connect its own.
                if "MEMORY_LIMIT" in str(error):  # as on Databricks' serverless compute
                    raise MemoryError(
                        Message(
                            "A Python worker passed this platform's memory limit. A fit on d "
                            "features needs 20·d² bytes, so set {@screenSize}, as to 3000."
                        )
                    ) from error
                if "maxResultSize" not in str(error):
                    raise
                if count == _MAX_PAGES:
                    raise ValueError(
                        "The fit's sums are larger than spark.driver.maxResultSize. Raise that "
                        "setting: its default of 1g is enough for the default fit."
                    ) from error
                pages += [(2 * count, number), (2 * count, number + count)]
                with suppress(PySparkException):  # With no cache, each page is computed anew.
                    results, cached = results if cached else results.persist(), True
    finally:
        if cached:
            results.unpersist()
