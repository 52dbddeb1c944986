"""`dslda combine`, on the sites' evaluations of a study's model."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated.documents import SiteEvaluation
from pyspark_dslda._federated.evaluation import evaluation_table, model_id
from pyspark_dslda._federated.odds import pooled_odds
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._messages import Message
from pyspark_dslda._persistence.folder import save
from pyspark_dslda._summary.odds import about_refit, refit_table
from pyspark_dslda.cli._evidence import ratio_lines, records, site_lines
from pyspark_dslda.cli._exchange import output, study_model
from pyspark_dslda.cli._results import Result

_NOTES = {
    "site_excluded": "Site {site!r} was left out of the model, and so its evaluation is too.",
    "site_withheld_scores": "Site {site!r} withheld {names}, and scored its rows with the average "
    "there.",
    "site_withheld_measures": "Site {site!r} withheld {names}: the rows and values that its check "
    "left out would have biased them by over a standard error.",
    "site_lacks_odds": "The odds ratios lack site {site!r}, which has one class, or too few rows "
    "for a covariance of the list.",
    "site_withheld_odds": "In the odds ratios, site {site!r} withheld {names}. Their ratios come "
    "from the other sites, and this one's rows count for less.",
    "site_shares_intercept": "The odds ratios do not allow for the sites' own shares of the "
    "classes, as an earlier release made these evaluations. Evaluate again, with the first plan.",
}


def combine_evaluations(
    engine: Engine, args: Namespace, plan: Plan, sent: list[tuple[str, SiteEvaluation]]
) -> Result:
    model, storage = study_model(engine, args, plan), engine.storage
    cohort = model.record.cohort or {}
    excluded, evaluations, notes = cohort.get("excluded", []), [], []
    for path, each in sent:
        if each.model != model_id(model):
            raise ValueError(
                f"{path} (site {each.site!r}) evaluates another model; send that site {args.model}"
            )
        if each.site in excluded:
            notes.append(_note("site_excluded", each))
        else:
            evaluations.append(each)
    if not evaluations:
        raise ValueError(f"the model leaves out {listing(excluded)}; give the other sites' files")

    rows, odds = evaluation_table(evaluations), pooled_odds(model, evaluations)
    fields: dict[str, Any] = {"sites": rows[:-1], "overall": rows[-1], "oddsRatios": []}
    fields["next"] = args.next if odds.again else None
    lines = site_lines(rows, model.labels.classes)
    notes += [note for each in evaluations for note in _notes(each, bool(odds.refit))]
    again = "Intervals for the odds ratios need another evaluation, of the same rows."
    if odds.refit:
        table = refit_table(model, model.record, odds.refit)
        fields |= {"oddsRatios": records(table), "aboutIntervals": about_refit(odds.refit)}
        lines += [*ratio_lines(table), fields["aboutIntervals"]]
    elif not odds.again:
        lines += ["", f"The odds ratios have no intervals: {odds.obstacle}."]
    elif not args.next:
        lines += ["", f"{again} Pass --next FILE.json to write its plan."]
    else:
        target = output(storage, args.next, args, *args.summaries, args.plan, args.model)
        target.write(replace(plan, refit=odds.again)._to_bytes())
        lines += ["", f"{again} Send out {args.next} as its --plan; combine only the new files."]
    notes = [*dict.fromkeys(notes)]
    # A folder of an earlier release is left as it is, since its sites may not have this one.
    if "evaluation" in cohort:
        cohort["evaluation"] = {"sites": rows, "refit": odds.refit, "notes": [*map(str, notes)]}
        save(storage, model, args.model, overwrite=True)
        lines += ["", f"{args.model} now holds these results, for `dslda report`."]
    return Result(fields, lines, notes)


def _notes(evaluation: SiteEvaluation, has_odds: bool) -> Iterator[str]:
    likelihood = evaluation.likelihood
    if evaluation.withheld:
        yield _note("site_withheld_scores", evaluation, evaluation.withheld)
    if evaluation.withheld_measures:
        yield _note("site_withheld_measures", evaluation, evaluation.withheld_measures)
    if has_odds and not likelihood:
        yield _note("site_lacks_odds", evaluation)
    if has_odds and likelihood and likelihood.withheld:
        yield _note("site_withheld_odds", evaluation, likelihood.withheld)
    if has_odds and likelihood and not likelihood.has_own_intercept:
        yield _note("site_shares_intercept", evaluation)


def _note(code: str, evaluation: SiteEvaluation, names: list[str] | None = None) -> str:
    return Message(_NOTES[code], code=code, site=evaluation.site, names=listing(names or []))
