"""The `dslda` command, and the pipeline stage that the models it saves begin with."""

from typing import TYPE_CHECKING, Any

from pyspark_dslda.cli._main import main

if TYPE_CHECKING:
    from pyspark_dslda.spark._tables.encoder import TableEncoder

__all__ = ["TableEncoder", "main"]


def __getattr__(name: str) -> Any:
    if name != "TableEncoder":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pyspark_dslda.spark._tables.encoder import TableEncoder  # Only this needs Spark.

    return TableEncoder
