"""`dslda train`."""

from argparse import Namespace

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._persistence.folder import check_model_path, save
from pyspark_dslda._summary.shareable import shareable
from pyspark_dslda._tables import training
from pyspark_dslda.cli._inputs import request_of, source_of
from pyspark_dslda.cli._results import Result, training_result


def train(engine: Engine, args: Namespace) -> Result:
    request = request_of(args)
    check_model_path(engine.storage, args.model, args.overwrite, args.input, args.labels)
    model, notes, results = training.train(source_of(engine, args), request, measures=True)
    assert results
    summary = model.summary
    engine.describe("saving the model")
    save(engine.storage, model, args.model, args.overwrite)
    error = "held-out" if args.holdout else "training", results.error, results.numRows
    if summary.cvError is not None and not args.holdout:
        error = "cross-validated", summary.cvError, summary.numRows
    return training_result(shareable(model), error, args.model, notes, area=results.areaUnderROC)
