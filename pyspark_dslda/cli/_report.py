"""`dslda report`."""

from argparse import Namespace

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.writer import Kind, Output
from pyspark_dslda._messages import worded
from pyspark_dslda._tables.monitoring import evaluate
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._wording import COMMAND_LINE


def report(engine: Engine, args: Namespace) -> Result:
    from pyspark_dslda.report import render_report  # Only this command needs matplotlib.

    inputs = args.input, args.labels, args.model
    output = Output(engine.storage, args.output, Kind("report"), args.overwrite, inputs)
    model = model_of(engine, args)
    evaluation, notes = evaluate(source_of(engine, args), model) if args.input else (None, [])
    model.record.notes = [worded(note, COMMAND_LINE) for note in model.record.notes]
    page = render_report(model, evaluation, title=f"Predicting {model.labels.column}")
    output.write(page.encode())
    return Result({"output": args.output}, [f"Wrote the report to {args.output}"], notes)
