"""`dslda combine`, on the sites' evaluations of a study's model."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated.documents import SiteEvaluation
from pyspark_dslda._federated.evaluation import evaluation_table, model_id
from pyspark_dslda._federated.faults import FAULTS
from pyspark_dslda._federated.odds import pooled_odds
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._messages import Message
from pyspark_dslda._persistence.folder import save
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.odds import about_refit, refit_table
from pyspark_dslda.cli._evidence import ratio_lines, records, site_lines
from pyspark_dslda.cli._exchange import output, study_model
from pyspark_dslda.cli._results import Result

_NOTES = {
    "site_excluded": "Site {site!r} was left out of the model, and so its evaluation is too.",
    "site_absent": "These results lack site {site!r}, as no evaluation of it was given.",
    "site_counts": "{fault} Its rows count in full here, unless you leave its file out.",
    "site_lacks_odds": "The odds ratios lack site {site!r}, which has one class, or too few rows "
    "for a covariance of the list.",
    "site_shares_intercept": "The odds ratios do not allow for the sites' own shares of the "
    "classes, as an earlier release made these evaluations. Evaluate again, with the first plan.",
}
_ABOUT_RATIOS = {
    "odds_tied": "Every site withheld some of {names}. Any ratios of theirs are approximate: they "
    "draw on groups of levels that are mostly of one, and their intervals allow for the others "
    "having up to ten times its odds, or a tenth.",
    "odds_withheld": "The odds ratios of {names} are unknown, as the sites that could estimate "
    "them withheld them or another level of their column. Merge that column's rare levels in "
    "every site's table, or leave out the columns whose rare levels cross it, and plan again; "
    "or, if the study's agreement allows, have the sites pass a lower {@minRows}.",
    "odds_unknown": "The odds ratios of {names} are unknown, as they hardly vary within a site, "
    "repeat other features or all but separate the classes. Merge rare levels, or drop them.",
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
    notes += _left_to_doubt(model, {each.site for each in evaluations})
    again = "Intervals for the odds ratios need another evaluation, of the same rows."
    if odds.refit:
        table = refit_table(model, model.record, odds.refit)
        fields |= {"oddsRatios": records(table), "aboutIntervals": about_refit(odds.refit)}
        lines += [*ratio_lines(table), fields["aboutIntervals"]]
        notes += _ratio_notes(
            model, table["feature"][table["oddsRatio"].isna()], odds.tied, evaluations
        )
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


def _left_to_doubt(model: FittedModel, evaluated: set[str]) -> Iterator[str]:
    """The median does not protect these results, and "all sites" may be only some."""
    for note in model.record.notes:
        if isinstance(note, Message) and note.code in FAULTS and note.fields["site"] in evaluated:
            yield Message(_NOTES["site_counts"], "site_counts", fault=note)
    cohort = model.record.cohort or {}
    absent = {each["site"] for each in cohort.get("sites", ())} - {*cohort.get("excluded", ())}
    for site in sorted(absent - evaluated):
        yield Message(_NOTES["site_absent"], "site_absent", site=site)


def _notes(evaluation: SiteEvaluation, has_odds: bool) -> Iterator[str]:
    likelihood = evaluation.likelihood
    yield from evaluation._notes(has_odds)
    if has_odds and not likelihood:
        yield _note("site_lacks_odds", evaluation)
    if has_odds and likelihood and not likelihood.has_own_intercept:
        yield _note("site_shares_intercept", evaluation)


def _ratio_notes(
    model: FittedModel,
    unknown: Iterable[str],
    tied: Iterable[str],
    evaluations: list[SiteEvaluation],
) -> list[str]:
    withheld = {name for e in evaluations if e.likelihood for name in e.likelihood.withheld}
    for levels in map(model.features.named, model.features.categories):
        withheld.update(levels if withheld.intersection(levels) else ())
    found = {"odds_tied": [*tied]}
    for name in dict.fromkeys(unknown):
        found.setdefault("odds_withheld" if name in withheld else "odds_unknown", []).append(name)
    return [
        Message(_ABOUT_RATIOS[k], code=k, names=listing(own, len(own)))
        for k, own in found.items()
        if own
    ]


def _note(code: str, evaluation: SiteEvaluation) -> str:
    return Message(_NOTES[code], code=code, site=evaluation.site)
