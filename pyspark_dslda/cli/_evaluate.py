"""`dslda evaluate`."""

from argparse import Namespace

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._settings.small_counts import MIN_ROWS
from pyspark_dslda._summary.cohort import has_small_cell
from pyspark_dslda._tables import monitoring
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result, evaluation_result


def evaluate(engine: Engine, args: Namespace) -> Result:
    model = model_of(engine, args)
    evaluation, notes = monitoring.evaluate(source_of(engine, args), model)
    is_private = has_small_cell(model.record, evaluation.confusionMatrix)
    if is_private:
        notes.append(
            f"the table of predictions has a count under {MIN_ROWS}, so it is not shown; to "
            "send results to a coordinator, use `dslda site --model`, which checks them"
        )
    return evaluation_result(evaluation, model.labels, notes, shows_cells=not is_private)
