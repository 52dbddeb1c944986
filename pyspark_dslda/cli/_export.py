"""`dslda export`. It reads and writes local paths, and needs no Java."""

import shutil
import tempfile
from argparse import Namespace
from pathlib import Path

from pyspark_dslda import LocalModel
from pyspark_dslda.cli._results import Result

# All that MLflow writes; a folder with anything else is the user's.
_MLFLOW_FILES = {
    *("MLmodel", "code", "data", "conda.yaml", "python_env.yaml", "requirements.txt"),
    *("input_example.json", "serving_input_example.json"),
}


def export(args: Namespace) -> Result:
    is_sql, output = args.to == "sql", Path(args.output)
    if is_sql and not args.table:
        raise ValueError("--to sql needs --table, the name of the table to score")
    if not is_sql and (args.table or args.dialect or args.prefix):
        raise ValueError("--table, --dialect and --prefix are for --to sql; leave them out")
    if "://" in args.output:
        raise ValueError("export writes local paths; copy the result afterwards")
    if output.resolve().is_relative_to(Path(args.model).resolve()):
        raise ValueError(f"{output} is inside the model; choose another --output")
    _check_target(output, is_sql, args.overwrite)
    model = LocalModel.load(args.model)

    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent) as scratch:
        fresh = Path(scratch, "new")
        if is_sql:
            query = model.to_sql(args.table, args.dialect or "spark", args.prefix)
            fresh.write_text(query, encoding="utf-8")
        else:
            model.to_mlflow(fresh)
            if output.exists():
                shutil.move(output, Path(scratch, "old"))
        fresh.replace(output)
    what = f"the query for {args.dialect or 'spark'}" if is_sql else "the MLflow model"
    lines = [f"Wrote {what} to {output}. It reads {len(model.columns):,} column(s)."]
    return Result({"output": args.output, "columns": model.columns}, lines, [])


def _check_target(output: Path, is_file: bool, overwrite: bool) -> None:
    if not output.exists():
        return
    if output.is_dir() == is_file:
        found, wanted = ("folder", "file") if is_file else ("file", "folder")
        raise ValueError(f"{output} is a {found}, and the result is a {wanted}; rename one")
    names = set() if is_file else {child.name for child in output.iterdir()}
    if names and ("MLmodel" not in names or names - _MLFLOW_FILES):
        raise ValueError(
            f"{output} holds other files, so it is never replaced; choose another path"
        )
    if (is_file or names) and not overwrite:
        raise ValueError(f"{output} already exists; pass --overwrite to replace it")
