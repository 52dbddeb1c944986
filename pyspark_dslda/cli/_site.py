"""`dslda site`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import SiteEvaluation, SiteSummary
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._federated.respond import check_arguments, evaluate_rows, summarize_rows
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.learning import features_of
from pyspark_dslda._preprocessing.reader import FeatureReader
from pyspark_dslda._preprocessing.request import settings_of
from pyspark_dslda._tables.matching import prepare
from pyspark_dslda.cli._exchange import output, read, study_model
from pyspark_dslda.cli._inputs import source_of
from pyspark_dslda.cli._results import Result


def site(engine: Engine, args: Namespace) -> Result:
    target = output(
        engine.storage, args.output, args, args.input, args.labels, args.plan, args.model
    )
    plan = read(engine.storage, Plan, args.plan)
    try:
        response, notes = _respond(engine, args, plan)
    except ValueError as error:
        if repr(args.name) in str(error):
            raise
        cause = error.args[0] if len(error.args) == 1 else error
        raise ValueError(Message("site {site!r}: {cause}", site=args.name, cause=cause)) from error
    target.write(response._to_bytes())
    is_summary = isinstance(response, SiteSummary)
    what = f"round {response.round} summary" if is_summary else "evaluation"
    fields = {
        "site": response.site,
        "round": response.round if is_summary else None,
        "rows": response.numRows,
        "rowsLeftOut": response.rows_left_out,
        "withheld": response.withheld,
    }
    lines = [
        f"Wrote the {what} of {response.numRows:,} rows at {response.site!r}. "
        f"`dslda inspect {args.output}` says what it holds.",
        f"Send {args.output} to the coordinator, who runs: dslda combine "
        f"{'SUMMARY' if is_summary else 'EVALUATION'}... --plan PLAN --model DIR",
    ]
    return Result({**fields, "output": args.output}, lines, notes)


def _respond(
    engine: Engine, args: Namespace, plan: Plan
) -> tuple[SiteSummary | SiteEvaluation, list[str]]:
    schema, source, settings = plan.schema(), source_of(engine, args), settings_of(plan.params)
    limits = Limits(args.min_rows, args.allow_wide_covariance)
    arguments = settings, args.name, None if args.model else plan.request, limits
    check_arguments(*arguments)
    model = study_model(engine, args, plan) if args.model else None
    prepared = prepare(source, schema, labelled=True, open_columns=plan.open_columns)
    table, found, encoding = prepared.table, prepared.found, prepared.encoding
    remedy = "have the coordinator plan with that class, "
    unfilled = replace(encoding, features=[replace(each, mean=None) for each in encoding.features])
    reader = prepared.labelled(FeatureReader(table, unfilled, schema.width))
    class_rows = reader.label.class_rows(table, found, remedy)
    if schema.weight and not reader.weight:
        raise ValueError(f"the input has no column {schema.weight!r}, the plan's weights; add it")
    rows, notes = sum(class_rows), table.notes
    if encoding.rules != schema.encoding.rules:
        text = (
            "the plan lacks your --missing, --not-missing or --replace, so the model will too; "
            "repeat them at predict and evaluate, or have the coordinator put them in the plan"
        )
        notes.append(Message(text, code="site_rules"))

    engine.describe("summarizing")
    names, places = features_of(table, encoding), encoding.places
    own, skips = FeatureReader(table, unfilled, names.width), settings.handleInvalid == "skip"
    reader = replace(
        reader, features=own, site=args.name, skips_invalid=skips, keeps_gaps=not encoding.vector
    )
    runner = table.rows.runner(reader, replace(settings, siteCol="site"))
    numeric = [places[each.column][0] for each in encoding.features if each.levels is None]
    if model:
        fills = np.zeros(names.width)
        fills[numeric] = [f.mean or 0.0 for f in model.schema.encoding.features if f.levels is None]
        evaluation = evaluate_rows(runner, args.name, model, fills, limits, plan.refit)
        return evaluation, notes + evaluation._notes()
    summary = summarize_rows(runner, names, schema.labels.classes, *arguments, numeric)
    summary = replace(summary, plan=plan.id, skipped_rows=summary.skipped_rows + found.rows - rows)
    return summary, notes + summary._notes()
