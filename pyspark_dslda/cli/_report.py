"""`dslda report`."""

from argparse import Namespace
from functools import partial

from pyspark_dslda._local.storage import Target
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.files.output import check_apart
from pyspark_dslda._tables.matching import evaluate
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result


def report(engine: Engine, args: Namespace) -> Result:
    from pyspark_dslda.report import render_report  # Only this command needs matplotlib.

    storage = engine.storage
    for source in (args.input, args.labels):
        check_apart(storage, args.output, source)
    check = partial(storage.check_target, args.output, args.overwrite, Target("report"))
    check()
    saved = model_of(engine, args)
    evaluation, notes = evaluate(source_of(engine, args), saved) if args.input else (None, [])
    page = render_report(saved.model, evaluation, title=f"Predicting {saved.labels.column}")
    with storage.replacing(args.output, check) as fresh:
        storage.write(fresh, page.encode())
    return Result({"output": args.output}, [f"Wrote the report to {args.output}"], notes)
