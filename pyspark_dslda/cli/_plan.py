"""`dslda plan`."""

import shlex
from argparse import Namespace

from pyspark_dslda._cells.names import listing
from pyspark_dslda._settings.features import with_indices
from pyspark_dslda._sites import codec
from pyspark_dslda._sites.plan import Plan
from pyspark_dslda._sites.study import study_settings
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.request import settings_of
from pyspark_dslda._tables.training import learn
from pyspark_dslda.cli._exchange import output
from pyspark_dslda.cli._inputs import request_of, source_of
from pyspark_dslda.cli._inspect import column_lines
from pyspark_dslda.cli._results import Result


def plan(engine: Engine, args: Namespace) -> Result:
    request, storage = request_of(args), engine.storage
    study_settings(settings_of(request.fit_params))
    if args.holdout:
        raise ValueError(
            "--holdout does not apply: a site holds rows out itself, and runs `evaluate`"
        )
    target = output(storage, args.output, args, args.input, args.labels)
    data = learn(source_of(engine, args), request)
    # The sites would meet any conflict among the Params only after the plan has been sent.
    with_indices(study_settings(settings_of(data.params)), data.features)
    made = Plan.of(data.schema, {name: v for name, v in data.params.items() if name != "siteCol"})
    target.write(made._to_bytes())

    lines = ["The plan holds these names, types and levels, and nothing else of the example:", ""]
    lines += column_lines(made)
    lines += ["", f"Send {args.output} to every site. {site_command(args.output, 1)}"]
    fields = codec.to_json(made)
    shown = {key: fields[key] for key in ("label", "features", "vector", "columns", "params")}
    notes = [note for note in data.table.notes if "missing value(s)" not in note]
    notes += [
        f"column {column!r}: only one row of the example has {listing(levels)}. If it is a real "
        "person's, the plan gives it away; make the example up, or pass "
        f"--drop {shlex.quote(column)}"
        for column, levels in data.lone_levels.items()
        if levels
    ]
    return Result({"plan": args.output, **shown}, lines, notes)


def site_command(path: str, number: int) -> str:
    name = path.rpartition("/")[2]
    return f"Each runs: dslda site INPUT --plan {name} --name NAME --output NAME-{number}.json"
