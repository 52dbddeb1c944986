"""`dslda export`. It reads and writes local paths, and needs no Java."""

from argparse import Namespace
from pathlib import Path

from pyspark_dslda import LocalModel
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import MLFLOW, Kind, Output
from pyspark_dslda.cli._results import Result


def export(args: Namespace) -> Result:
    is_sql, output = args.to == "sql", Path(args.output)
    if is_sql and not args.table:
        raise ValueError("--to sql needs --table, the name of the table to score")
    if not is_sql and (args.table or args.dialect or args.prefix or args.any_types):
        raise ValueError("--table, --dialect, --prefix and --any-types are only for --to sql")
    if "://" in args.output:
        raise ValueError("export writes local paths; copy the result afterwards")
    if output.resolve().is_relative_to(Path(args.model).resolve()):
        raise ValueError(f"{output} is inside the model; choose another --output")
    kind = Kind("result") if is_sql else MLFLOW
    target = Output(Storage(), args.output, kind, args.overwrite, [args.model])
    model = LocalModel.load(args.model)
    if is_sql:
        query = model.to_sql(args.table, args.dialect or "spark", args.prefix, args.any_types)
        target.write(query.encode())
    else:
        model.to_mlflow(output, args.overwrite)
    what = f"the query for {args.dialect or 'spark'}" if is_sql else "the MLflow model"
    lines = [f"Wrote {what} to {output}. It reads {len(model.columns):,} column(s)."]
    return Result({"output": args.output, "columns": model.columns}, lines, [])
