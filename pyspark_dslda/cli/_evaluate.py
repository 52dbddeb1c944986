"""`dslda evaluate`."""

from argparse import Namespace

from pyspark_dslda._tables import matching
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result, evaluation_result


def evaluate(engine: Engine, args: Namespace) -> Result:
    saved = model_of(engine, args)
    evaluation, notes = matching.evaluate(source_of(engine, args), saved)
    return evaluation_result(evaluation, saved.labels, notes)
