"""What a model, or a plan, expects of a table."""

from dataclasses import dataclass

from pyspark_dslda._cells.encoding import Encoding


@dataclass(frozen=True)
class Labels:
    column: str
    classes: list[str]
    #: Numeric labels above this are the second class, and the others the first.
    above: float | None = None
    #: The Spark type of the training labels, which predictions get too; empty if it is not known.
    type: str = "string"


@dataclass(frozen=True)
class TrainingTable:
    """How the training input was written, which settles what later inputs leave open."""

    columns: list[str]
    has_header: bool = True
    separator: str | None = None
    #: Only if a flag or the cells showed it.
    decimal: str | None = None
    #: Whether a LIBSVM file counted from 0; None for other formats, or if it is not known.
    zero_based: bool | None = None


@dataclass(frozen=True)
class Schema:
    encoding: Encoding
    labels: Labels
    table: TrainingTable
    width: int  # of the features
    weight: str | None = None  # the column
