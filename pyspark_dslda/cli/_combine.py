"""`dslda combine`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding
from pyspark_dslda._federated.documents import Response, SiteEvaluation, SiteRequest
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._federated.study import Study
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._persistence.folder import check_model_path, save
from pyspark_dslda._preprocessing.request import settings_of
from pyspark_dslda.cli._combine_evaluations import combine_evaluations
from pyspark_dslda.cli._exchange import output, read
from pyspark_dslda.cli._plan import site_command
from pyspark_dslda.cli._results import Result, training_result
from pyspark_dslda.core._ways.result import Fit


def combine(engine: Engine, args: Namespace) -> Result:
    storage = engine.storage
    plan = read(storage, Plan, args.plan)
    paths = [
        path
        for pattern in args.summaries
        for path in ([pattern] if storage.exists(pattern) else storage.glob(pattern) or [pattern])
    ]
    first = read(storage, Response, paths[0])
    sent: list[Any] = [first, *(read(storage, type(first), path) for path in paths[1:])]
    if isinstance(first, SiteEvaluation):
        return combine_evaluations(engine, args, plan, [*zip(paths, sent, strict=True)])
    check_model_path(storage, args.model, args.overwrite, args.plan, *paths)
    for path, summary in zip(paths, sent, strict=True):
        if summary.plan != plan.id:
            raise ValueError(
                f"{path} (site {summary.site!r}) was made with another plan; send that site "
                f"{args.plan}"
            )
    encoding = plan.schema().encoding
    numeric = {
        f.column: encoding.places[f.column][0] for f in encoding.features if f.levels is None
    }
    study = Study.of(settings_of(plan.params), sent, [*numeric.values()], encoding.categories)
    if isinstance(study.result, SiteRequest):
        return _next_round(storage, args, plan, study.result, study.faults)

    engine.describe("saving the model")
    means, spreads = (each.tolist() for each in study.profiles.pooled)
    schema = plan.schema({name: (means[j], spreads[j] or None) for name, j in numeric.items()})
    model = study.model()
    encoding = _with_gap_levels(schema.encoding, study.result, plan.open_columns)
    # In an open column a level that is not listed is all zeros, as it was at the sites.
    is_open = np.isin(
        model.sources, [j for name in plan.open_columns for j in encoding.places[name]]
    )
    model = model.on_table(replace(schema, encoding=encoding), plan.params, model.means * ~is_open)
    save(storage, model, args.model, args.overwrite)
    facts = [
        {
            "shard": each.site,
            "classShares": [count / each.numRows for count in each.class_rows],
            "missingValues": int(np.nansum(gaps)),
            "withheld": each.withheld,
        }
        for each, gaps in zip(study.roster.first, study.profiles.shown_gaps, strict=True)
    ]
    result = training_result(model, None, args.model, [], facts)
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
            "its plan"
        )
    target = output(storage, args.next, args, *args.summaries, args.plan)
    target.write(replace(plan, request=request)._to_bytes())
    lines = [
        f"The fit needs round {request.round}, so there is no model yet.",
        f"Send {args.next} to {', '.join(request.sites)}. {site_command(args.next, request.round)}",
        "Then run combine again, on the summaries of all rounds.",
    ]
    fields = {"done": False, "round": request.round, "sites": request.sites, "next": args.next}
    return Result(fields, lines, faults)


def _with_gap_levels(encoding: Encoding, fit: Fit, open_columns: list[str]) -> Encoding:
    """At the sites a missing category is all zeros. It stays so unless few rows had it."""
    marginals, features = fit.marginals, []
    shares = dict(zip(fit.columns.tolist(), marginals.shares @ marginals.means, strict=True))
    for feature, entries in zip(encoding.features, encoding.places.values(), strict=True):
        is_known = fit.view.transform.kind != "normal" and shares.keys() >= {*entries}
        gaps = (1 - sum(shares[j] for j in entries)) * marginals.rows.sum() if is_known else np.inf
        if feature.column in open_columns:
            feature = replace(feature, keeps_gaps=True)
        elif feature.levels:
            own = [float(shares.get(j, 0)) for j in entries]
            feature = replace(feature, shares=own, keeps_gaps=bool(gaps > MIN_GAP_ROWS - 0.5))
        features.append(feature)
    return replace(encoding, features=features)
