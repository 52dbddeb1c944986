"""The tables that a study's paper prints: cohort, odds ratios, validation and evaluations."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from pyspark_dslda._summary.cohort import (
    EVALUATION_HEADER,
    about_evaluations,
    evaluation_cells,
    folds_text,
)
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.odds import about_refit, odds_text, refit_table
from pyspark_dslda._summary.validation import MEASURES, period_cells
from pyspark_dslda.report import _html, _plots

_SITES_ACROSS = 6  # in one table
_MOST_CLASSES, _RUNNERS_UP, _FOREST_ROWS = 12, 10, 30


def cohort_section(model: FittedModel) -> Iterator[str]:
    if not (cohort := model.record.cohort) or not cohort["sites"]:
        return
    yield _html.heading("The cohort by site")
    names = model.classNames[:_MOST_CLASSES]
    for start in range(0, len(cohort["sites"]), _SITES_ACROSS):
        sites = cohort["sites"][start : start + _SITES_ACROSS]
        rows = [["Records", *(f"{sum(site['classRows']):,}" for site in sites)]]
        for k, name in enumerate(names):
            rows.append([f"“{name}”", *(_count(site["classRows"][k], site) for site in sites)])
        for j, name in enumerate(cohort["features"]):
            if any(site["means"][j] is not None or site["gaps"][j] for site in sites):
                rows.append([name, *(_mean(site, j) for site in sites)])
        yield _html.table(["", *(site["site"] for site in sites)], rows)
    yield _html.paragraph(
        "A feature's row has its mean, which for a category's level is its share. A dash stands "
        "for what a site withheld or lacks. Records that a site left out are not counted."
    )


def _count(rows: int, site: dict[str, Any]) -> str:
    return f"{rows:,} ({rows / sum(site['classRows']):.1%})"


def _mean(site: dict[str, Any], j: int) -> str:
    mean, gaps = site["means"][j], site["gaps"][j]
    return ("–" if mean is None else f"{mean:.4g}") + (f" ({gaps:,.0f} missing)" if gaps else "")


def periods_section(model: FittedModel) -> Iterator[str]:
    if periods := model.record.periods:
        yield _html.heading("By period")
        yield _html.paragraph(
            "Each period is scored by a model of the records before it. These results chose the "
            "length of the list and its calibration, and the final model was fitted on all records."
        )
        header, rows = period_cells(periods)
        yield _html.table([title[0].upper() + title[1:] for title in header], rows)


def odds_section(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if refit := sites_evaluation(model).get("refit"):
        odds, about = refit_table(model, model.record, refit), about_refit(refit)
    elif summary.intervalsHold and len(model.selected):
        odds, about = summary.oddsRatioTable(), summary.aboutIntervals
    else:
        return
    yield _html.heading("Odds ratios")
    first, second = [*compress(model.classNames, model.record.classRows)][:2]
    unit = "one unit"
    if summary.featureTransform in ("sqrt", "normal"):
        unit += " of the transformed feature"
    whose = "each class" if "label" in odds else f"“{second}”"
    yield _html.paragraph(
        f"By these factors the odds of {whose} against “{first}” move: for {unit}, or for a level "
        f"against its reference. {about}"
    )
    yield _html.table(*odds_text(odds))
    caption = "A dot is an odds ratio, and its line the 95% interval. The scale is logarithmic."
    if len(shown := odds[np.isfinite(odds["upper"]) & (odds["lower"] > 0)]):
        yield _html.picture(_plots.plot_odds(shown.head(_FOREST_ROWS)), "A forest plot", caption)


def evaluations_section(model: FittedModel) -> Iterator[str]:
    if found := sites_evaluation(model):
        yield _html.heading("Evaluations by site")
        yield _html.table(EVALUATION_HEADER, evaluation_cells(found["sites"]))
        yield _html.paragraph(" ".join(about_evaluations(model.classNames)))
        yield from [_html.cautions(found["notes"])] * bool(found["notes"])


def sites_evaluation(model: FittedModel) -> dict[str, Any]:
    """What `combine` last made of the sites' evaluations."""
    return (model.record.cohort or {}).get("evaluation") or {}


def validation_section(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if (measures := summary.validationTable().dropna()).empty:
        return
    yield _html.heading(f"Cross-validation{folds_text(model.record)}")
    rows = [[MEASURES[name], f"{v:.3f}", f"{e:.3f}"] for name, v, e in measures.to_numpy()]
    yield _html.table(["Measure", "On held-out records", "Standard error"], rows)
    if summary.cvError is None and (model.record.path or {}).get("testedOn") != "sites":
        yield _html.paragraph(
            "These folds also chose the list's length, which flatters it a little."
        )
    table = summary.stabilityTable()
    if len(others := table[~table["selected"]].head(_RUNNERS_UP)):
        listed = ", ".join(f"“{row.feature}” ({row.stability:.0%})" for row in others.itertuples())
        yield _html.paragraph(
            f"The runners-up, with the share of the folds that took each: {listed}."
        )
