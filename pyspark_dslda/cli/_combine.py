"""`dslda combine`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda import SiteRequest, SiteSummary
from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding
from pyspark_dslda._cells.names import listing
from pyspark_dslda._local.folder import check_model_path, save
from pyspark_dslda._local.storage import Storage
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._sites.evaluation import SiteEvaluation, evaluation_table, model_id
from pyspark_dslda._sites.likelihood import pooled_odds
from pyspark_dslda._sites.roster import Roster
from pyspark_dslda._sites.study import Study
from pyspark_dslda._sites.values import Values
from pyspark_dslda._tables.files.engine import Engine
from pyspark_dslda._tables.request import settings_of
from pyspark_dslda.cli._evidence import ratio_lines, records, site_lines
from pyspark_dslda.cli._exchange import Plan, check_output, is_evaluation, read, study_model, write
from pyspark_dslda.cli._plan import site_command
from pyspark_dslda.cli._results import Result, training_result
from pyspark_dslda.cli._wording import in_flags
from pyspark_dslda.core._ways.result import Fit

_ABOUT_ODDS = (
    "These are of a logistic regression on the list. Selection is not allowed for: if the same "
    "rows chose the list, the intervals are too narrow and the p-values too small."
)


def combine(engine: Engine, args: Namespace) -> Result:
    storage = engine.storage
    plan, summaries = read(storage, Plan, args.plan), []
    paths = [
        path
        for pattern in args.summaries
        for path in ([pattern] if storage.exists(pattern) else storage.glob(pattern) or [pattern])
    ]
    if is_evaluation(storage, paths[0]):
        return _evaluations(engine, args, plan, paths)
    check_model_path(storage, args.model, args.overwrite)
    for path in paths:
        summaries.append(read(storage, SiteSummary, path))
        if summaries[-1]._fields.get("plan") != plan.id:
            raise ValueError(
                f"{path} (site {summaries[-1].site!r}) was made with another plan; send that "
                f"site {args.plan}"
            )
    first = sorted((each for each in summaries if each.round == 1), key=lambda each: each.site)
    levels, values, notes = _pooled_levels(plan.schema().encoding, first)
    study = Study.of(settings_of(plan.params), Roster(summaries), values)
    if isinstance(study.result, SiteRequest):
        return _next_round(storage, args, plan.asking(study.result), study.result, study.faults())

    engine.describe("saving the model")
    schema = plan.schema(levels)
    study.roster.class_names = schema.labels.classes
    model = study.model(schema.encoding.categories)
    model.record.notes = [*map(in_flags, model.record.notes), *notes]
    schema = replace(schema, encoding=_with_gap_levels(schema.encoding, study.result))
    saved = model.on_table(schema, plan.params)
    save(storage, saved, args.model, args.overwrite)
    result = training_result(saved, None, args.model, [], [*map(_site_facts, first)])
    last = (
        "No round is left. For the model's error at each site, and intervals for its odds ratios, "
        "send it out. Each runs: dslda site INPUT --plan PLAN --name NAME --model DIR "
        "--output NAME-test.json"
    )
    return replace(result, fields={"done": True, **result.fields}, lines=[*result.lines, last])


def _next_round(
    storage: Storage, args: Namespace, plan: Plan, request: SiteRequest, faults: list[str]
) -> Result:
    if not args.next:
        raise ValueError(
            f"the fit needs round {request.round}; pass --next plan{request.round}.json to write "
            "its plan" + "".join(f"\n{fault}" for fault in faults[:1])
        )
    check_output(storage, args.next, [*args.summaries, args.plan], args)
    write(storage, plan, args.next, args)
    lines = [
        f"The fit needs round {request.round}, so there is no model yet.",
        f"Send {args.next} to {', '.join(request.sites)}. {site_command(args.next, request.round)}",
        "Then run combine again, on the summaries of all rounds.",
    ]
    fields = {"done": False, "round": request.round, "sites": request.sites, "next": args.next}
    return Result(fields, lines, faults)


def _evaluations(engine: Engine, args: Namespace, plan: Plan, paths: list[str]) -> Result:
    saved = study_model(engine, args, plan)
    evaluations = [read(engine.storage, SiteEvaluation, path) for path in paths]
    for path, each in zip(paths, evaluations, strict=True):
        if each._fields["model"] != model_id(saved):
            raise ValueError(
                f"{path} (site {each.site!r}) evaluates another model; send that site {args.model}"
            )
    notes = [
        f"Site {each.site!r} withheld {listing(each.withheld)}, and scored its rows with the "
        "average there. So its figures may be worse than the whole model's."
        for each in evaluations
        if each.withheld
    ]
    notes += [
        f"Site {each.site!r} left out {count:,} row(s) that stand alone. Such rows are often hard "
        "ones, so its figures may flatter the model."
        for each in evaluations
        if (count := each._fields["rowsLeftOut"])
    ]
    rows = evaluation_table(evaluations)
    odds = _odds(engine.storage, args, plan, saved, evaluations)
    fields = {"sites": rows[:-1], "overall": rows[-1], **odds.fields}
    return Result(fields, site_lines(rows, saved.labels.classes) + odds.lines, notes + odds.notes)


def _odds(
    storage: Storage, args: Namespace, plan: Plan, model: FittedModel, sent: list[SiteEvaluation]
) -> Result:
    odds = pooled_odds(model, [each.likelihood for each in sent])
    fields: dict[str, Any] = {"oddsRatios": [], "next": None}
    if odds.table is not None:
        notes = [
            f"The odds ratios lack site {each.site!r}, which has too few rows for a covariance of "
            "the list, or an earlier release."
            for each in sent
            if not each.likelihood
        ]
        notes += [
            f"In the odds ratios, site {each.site!r} withheld {listing(names)}. Its rows count at "
            "the average there, so the ratios are only partly adjusted, and may be off."
            for each in sent
            if (names := each.likelihood and each.likelihood["withheld"])
        ]
        lines = [*ratio_lines(odds.table), _ABOUT_ODDS]
        return Result(fields | {"oddsRatios": records(odds.table)}, lines, notes)
    if not odds.point:
        return Result(fields, ["", f"The odds ratios have no intervals: {odds.obstacle}."], [])
    line = "Intervals for the odds ratios need another evaluation, of the same rows. "
    if not args.next:
        return Result(fields, ["", f"{line}Pass --next FILE.json to write its plan."], [])
    check_output(storage, args.next, [*args.summaries, args.plan], args)
    write(storage, plan.refitting(model_id(model), odds.point), args.next, args)
    line += f"Send out {args.next} as its --plan, and combine only the new files."
    return Result(fields | {"next": args.next}, ["", line], [])


def _with_gap_levels(encoding: Encoding, fit: Fit) -> Encoding:
    """At the sites a missing category is all zeros. It stays so unless few rows had it."""
    marginals, features = fit.marginals, []
    shares = dict(zip(fit.columns.tolist(), marginals.shares @ marginals.means, strict=True))
    for feature, entries in zip(encoding.features, encoding.places.values(), strict=True):
        is_known = fit.view.transform.kind != "normal" and shares.keys() >= {*entries}
        gaps = (1 - sum(shares[j] for j in entries)) * marginals.rows.sum() if is_known else np.inf
        if feature.levels:
            own = [float(shares.get(j, 0)) for j in entries]
            feature = replace(feature, shares=own, keeps_gaps=bool(gaps > MIN_GAP_ROWS - 0.5))
        features.append(feature)
    return replace(encoding, features=features)


def _site_facts(summary: SiteSummary) -> dict[str, Any]:
    fields, rows = summary._fields, summary.numRows
    return {
        "shard": summary.site,
        "classShares": [count / rows for count in fields["classRows"]],
        "missingValues": sum(rows - count for count in fields["valueCounts"] if count is not None),
        "withheld": summary.withheld,
    }


def _pooled_levels(
    encoding: Encoding, summaries: list[SiteSummary]
) -> tuple[dict[str, tuple[float, float | None]], Values, list[str]]:
    """Each numeric column's mean and spread; each site's values; and notes on lacking columns."""
    places = encoding.places
    numeric = {places[f.column][0]: f.column for f in encoding.features if f.levels is None}
    values, columns = Values.of(summaries, list(numeric)), list(numeric.values())
    pairs = zip(columns, *values.pooled(), strict=True)
    levels = {name: (mean.item(), spread.item() or None) for name, mean, spread in pairs}
    notes = [
        f"Site {site!r} has no values of {listing(lacking)}, or too few to use. The other sites' "
        "mean stands in."
        for site, counts in zip(values.sites, values.counts, strict=True)
        if (lacking := [columns[j] for j in np.flatnonzero(counts == 0)])
    ]
    return levels, values, notes
