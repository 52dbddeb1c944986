"""`dslda plan`."""

import shlex
from argparse import Namespace

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated import codec
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._federated.study import study_settings
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._messages import Message, code_of
from pyspark_dslda._preprocessing.learning import learn
from pyspark_dslda._preprocessing.request import settings_of
from pyspark_dslda._settings.features import with_indices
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
    data = learn(source_of(engine, args), request, args.min_rows)
    if empty := [name for name in data.unlisted if name not in data.schema.encoding.columns]:
        raise ValueError(
            f"no level of {listing(empty)} has {args.min_rows} rows, so the plan would show single "
            "people's values. If the example is made up, pass --min-rows 1; or else pass "
            f"--drop {shlex.quote(','.join(empty))}"
        )
    # The sites would meet any conflict among the Params only after the plan has been sent.
    with_indices(study_settings(settings_of(data.params)), data.features)
    params = {name: value for name, value in data.params.items() if name != "siteCol"}
    made = Plan.of(data.schema, params, [*data.unlisted])
    target.write(made._to_bytes())

    lines = ["The plan holds these names, types and levels, and nothing else of the example:", ""]
    lines += column_lines(made)
    lines += ["", f"Send {args.output} to every site. {site_command(args.output, 1)}"]
    fields = codec.to_json(made)
    shown = {key: fields[key] for key in ("label", "features", "vector", "columns", "params")}
    notes = [note for note in data.table.notes if code_of(note) != "gaps"]
    notes += [
        Message(
            "column {column!r}: {count:,} level(s) have under {least} rows, and are not listed. At "
            "the sites they count as missing. If the example is made up, pass {@minRows=1}",
            code="rare_levels",
            column=column,
            count=count,
            least=args.min_rows,
        )
        for column, count in data.unlisted.items()
    ]
    return Result({"plan": args.output, **shown}, lines, notes)


def site_command(path: str, number: int) -> str:
    name = path.rpartition("/")[2]
    return f"Each runs: dslda site INPUT --plan {name} --name NAME --output NAME-{number}.json"
