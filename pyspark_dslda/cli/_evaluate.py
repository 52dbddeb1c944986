"""`dslda evaluate`."""

from argparse import Namespace
from dataclasses import replace

from pyspark_dslda._sites.disclosure import MIN_ROWS
from pyspark_dslda._sites.evaluation import shown_error
from pyspark_dslda._tables import matching
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result, evaluation_result


def evaluate(engine: Engine, args: Namespace) -> Result:
    saved = model_of(engine, args)
    evaluation, notes = matching.evaluate(source_of(engine, args), saved)
    cells = evaluation.confusionMatrix
    # The model of a study goes back to its sites, and this output may be sent on from there.
    is_of_study = (saved.model.record.cohort or {}).get("fromFiles")
    is_private = bool(is_of_study and ((cells > 0) & (cells < MIN_ROWS)).any())
    if is_private:
        rows, error = evaluation.numRows, evaluation.error
        evaluation = replace(
            evaluation, error=shown_error(error, round(error * rows), rows, MIN_ROWS)
        )
        notes.append(
            f"the table of predictions has a count under {MIN_ROWS}, so it is left out, with the "
            f"rates that give it away, and fewer mistakes count as {MIN_ROWS}; to send results to "
            "a coordinator, use `dslda site --model`, which checks them"
        )
    return evaluation_result(evaluation, saved.labels, notes, shows_cells=not is_private)
