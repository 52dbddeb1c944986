"""`dslda evaluate`."""

from argparse import Namespace

from pyspark_dslda._sites.disclosure import MIN_ROWS
from pyspark_dslda._tables import matching
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result, evaluation_result


def evaluate(engine: Engine, args: Namespace) -> Result:
    model = model_of(engine, args)
    evaluation, notes = matching.evaluate(source_of(engine, args), model)
    cells = evaluation.confusionMatrix
    # The model of a study goes back to its sites, and this output may be sent on from there.
    is_of_study = (model.record.cohort or {}).get("fromFiles")
    is_private = bool(is_of_study and ((cells > 0) & (cells < MIN_ROWS)).any())
    if is_private:
        notes.append(
            f"the table of predictions has a count under {MIN_ROWS}, so only --json shows it; to "
            "send results to a coordinator, use `dslda site --model`, which checks them"
        )
    return evaluation_result(evaluation, model.labels, notes, shows_cells=not is_private)
