"""`dslda site`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from pyspark_dslda._cells.names import TURN_HINT
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.documents import SiteSummary
from pyspark_dslda._sites.evaluation import SiteEvaluation
from pyspark_dslda._sites.turn import check_turn, evaluate_turn, take_turn
from pyspark_dslda._sites.verdict import GAP
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.matching import labelled_rows, prepare
from pyspark_dslda._tables.reader import FeatureReader
from pyspark_dslda._tables.request import settings_of
from pyspark_dslda._tables.training import features_of
from pyspark_dslda.cli._exchange import Plan, check_output, read, study_model, write
from pyspark_dslda.cli._inputs import source_of
from pyspark_dslda.cli._results import Result


def site(engine: Engine, args: Namespace) -> Result:
    storage = engine.storage
    check_output(storage, args.output, [args.input, args.labels, args.plan], args)
    plan = read(storage, Plan, args.plan)
    try:
        summary, notes = _answer(engine, args, plan)
    except ValueError as error:
        if repr(args.name) in str(error):
            raise
        message = str(error).replace(
            TURN_HINT, "If this site has no such values, add an empty column."
        )
        raise ValueError(f"site {args.name!r}: {message}") from error
    write(storage, summary, args.output, args)
    is_summary = isinstance(summary, SiteSummary)
    what = f"round {summary._fields['round']} summary" if is_summary else "evaluation"
    fields = {
        "site": summary.site,
        "round": summary._fields.get("round"),
        "rows": summary.numRows,
        "rowsLeftOut": summary._fields["rowsLeftOut"],
        "withheld": summary.withheld,
    }
    lines = [
        f"Wrote the {what} of {summary.numRows:,} rows at {summary.site!r}. "
        f"`dslda inspect {args.output}` says what it holds.",
        f"Send {args.output} to the coordinator, who runs: dslda combine "
        f"{'SUMMARY' if is_summary else 'EVALUATION'}... --plan PLAN --model DIR",
    ]
    return Result({**fields, "output": args.output}, lines, notes)


def _answer(
    engine: Engine, args: Namespace, plan: Plan
) -> tuple[SiteSummary | SiteEvaluation, list[str]]:
    schema, source, settings = plan.schema(), source_of(engine, args), settings_of(plan.params)
    limits = Limits(args.min_rows, args.allow_wide_covariance)
    turn = settings, args.name, None if args.model else plan.request, limits
    check_turn(*turn)
    saved = study_model(engine, args, plan) if args.model else None
    prepared = prepare(source, schema, labelled=True, new_levels=False)
    table, found, encoding = prepared.table, prepared.found, prepared.encoding
    remedy = "have the coordinator plan with that class, "
    reader, class_rows = labelled_rows(source, prepared, schema, remedy)
    if schema.weight and not reader.weight:
        raise ValueError(f"the input has no column {schema.weight!r}, the plan's weights; add it")
    rows, notes = sum(class_rows), table.notes
    if encoding.rules != schema.encoding.rules:
        notes.append(
            "the plan lacks your --missing, --not-missing or --replace, so the model will too; "
            "repeat them at predict and evaluate, or have the coordinator put them in the plan"
        )

    engine.describe("summarizing")
    names, places = features_of(table, encoding), encoding.places
    marked = replace(encoding, features=[replace(each, mean=GAP) for each in encoding.features])
    own, skips = FeatureReader(table, marked, names.width), settings.handleInvalid == "skip"
    reader = replace(reader, features=own, site=args.name, skips_invalid=skips)
    runner = table.rows.runner(reader, replace(settings, siteCol="site"))
    numeric = [places[each.column][0] for each in encoding.features if each.levels is None]
    if saved:
        fills = np.zeros(names.width)
        fills[numeric] = [f.mean or 0.0 for f in saved.schema.encoding.features if f.levels is None]
        return evaluate_turn(runner, args.name, saved, fills, limits, plan.start), notes
    summary = take_turn(runner, names, schema.labels.classes, *turn, numeric)
    skipped = summary._fields["skippedRows"] + found.rows - rows
    summary = SiteSummary({**summary._fields, "plan": plan.id, "skippedRows": skipped})
    return summary, notes + summary._remarks()
