"""`dslda combine`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
from pyspark.sql import SparkSession

from pyspark_dslda import SiteRequest, SiteSummary
from pyspark_dslda._sites.runner import Fills
from pyspark_dslda._tables.encoder import Encoding
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda.cli._exchange import Plan, check_output, read, write
from pyspark_dslda.cli._plan import site_command
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result, training_result
from pyspark_dslda.cli._saved import SavedModel, check_model_path, save
from pyspark_dslda.spark._site_fits import coordinate, model_of


def combine(spark: SparkSession, args: Namespace) -> Result:
    storage = Storage(spark)
    check_model_path(storage, args.model, args.overwrite)
    plan, summaries = read(storage, Plan, args.plan), []
    for pattern in args.summaries:
        for path in [pattern] if storage.exists(pattern) else storage.glob(pattern) or [pattern]:
            summaries.append(read(storage, SiteSummary, path))
            if summaries[-1]._fields.get("plan") != plan.id:
                raise ValueError(
                    f"{path} (site {summaries[-1].site!r}) was made with another plan; send that "
                    f"site {args.plan}"
                )
    first = sorted((each for each in summaries if each.round == 1), key=lambda each: each.site)
    means, fills, lacking = _pooled_means(plan.schema().encoding, first)
    estimator = plan.estimator
    roster, outcome = coordinate(estimator, summaries, fills)
    if isinstance(outcome, SiteRequest):
        return _next_round(storage, args, plan.asking(outcome, lacking), outcome)

    describe(spark, "saving the model")
    schema = plan.schema(means)
    roster.class_names = schema.labels.classes
    model = model_of(estimator, roster, outcome)
    save(
        spark,
        SavedModel(schema.encoding, model, schema.labels, schema.table, []),
        args.model,
        args.overwrite,
    )
    result = training_result(model, schema.labels, None, args.model, [])
    last = "No round is left. Send the model to the sites: `dslda evaluate` gives its error there."
    return replace(result, fields={"done": True, **result.fields}, lines=[*result.lines, last])


def _next_round(storage: Storage, args: Namespace, plan: Plan, request: SiteRequest) -> Result:
    if not args.next:
        raise ValueError(
            f"the fit needs round {request.round}; pass --next plan{request.round}.json to write "
            "its plan"
        )
    check_output(storage, args.next, [*args.summaries, args.plan], args)
    write(storage, plan, args.next, args)
    lines = [
        f"The fit needs round {request.round}, so there is no model yet.",
        f"Send {args.next} to {', '.join(request.sites)}. {site_command(args.next, request.round)}",
        "Then run combine again, on the summaries of all rounds.",
    ]
    fields = {"done": False, "round": request.round, "sites": request.sites, "next": args.next}
    return Result(fields, lines, [])


def _pooled_means(
    encoding: Encoding, summaries: list[SiteSummary]
) -> tuple[dict[str, float], Fills, dict[str, float]]:
    """Each numeric column's mean; and where sites lack a column, by site and by column."""
    numeric = {feature.column for feature in encoding.features if feature.levels is None}
    places = {column: at[0] for column, at in encoding.places.items() if column in numeric}
    shape, columns = (len(summaries), len(places)), list(places)
    counts, values = (
        np.array([summary._fields[key] for summary in summaries], float).reshape(shape)
        for key in ("valueCounts", "valueMeans")
    )
    pooled = np.nansum(counts * values, axis=0) / counts.sum(axis=0).clip(min=1)
    means = dict(zip(columns, pooled.tolist(), strict=True))
    lacked = [[columns[j] for j in np.flatnonzero(own == 0)] for own in counts]
    fills = {
        summary.site: {places[column]: means[column] for column in own}
        for summary, own in zip(summaries, lacked, strict=True)
    }
    return means, fills, {column: means[column] for own in lacked for column in own}
