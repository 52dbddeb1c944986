"""The `dslda` command, and the pipeline stage that the models it saves begin with."""

from pyspark_dslda._tables.encoder import TableEncoder
from pyspark_dslda.cli._main import main

__all__ = ["TableEncoder", "main"]
