"""The tables that a study's paper prints: cohort, odds ratios, validation and evaluations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyspark_dslda._summary.cohort import (
    EVALUATION_HEADER,
    about_evaluations,
    evaluation_cells,
    folds_text,
)
from pyspark_dslda._summary.odds import about_refit, odds_cells, refit_table
from pyspark_dslda.report import _drawing, _html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyspark_dslda._summary.fitted_model import FittedModel

_SITES_ACROSS = 6  # in one table
_MOST_CLASSES, _RUNNERS_UP, _FOREST_ROWS = 12, 10, 30
_TITLES = {"error": "Error", "logLoss": "Log loss", "areaUnderROC": "Area under the ROC curve"}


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


def odds_section(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if refit := _evaluation(model).get("refit"):
        odds, about = refit_table(model, model.record, refit), about_refit(refit)
    elif summary.intervalsHold and len(model.selected):
        odds, about = summary.oddsRatioTable(), summary.aboutIntervals
    else:
        return
    yield _html.heading("Odds ratios")
    first, second = [
        n for n, rows in zip(model.classNames, model.record.classRows, strict=True) if rows
    ][:2]
    unit = "one unit" + " of the transformed feature" * (
        summary.featureTransform in ("sqrt", "normal")
    )
    whose = "each class" if "label" in odds else f"“{second}”"
    yield _html.paragraph(
        f"By these factors the odds of {whose} against “{first}” move: for {unit}, or for a level "
        f"against its reference. {about}"
    )
    header = ["Class"] * ("label" in odds) + [
        "Feature",
        "Against",
        "Odds ratio",
        "95% interval",
        "p",
    ]
    cells = odds_cells(odds.head(_html.MAX_ROWS))
    yield _html.table(header, cells, len(header) - 3, len(odds))
    caption = "A dot is an odds ratio, and its line the 95% interval. The scale is logarithmic."
    if len(shown := odds[np.isfinite(odds["upper"]) & (odds["lower"] > 0)]):
        yield _html.picture(_forest(shown.head(_FOREST_ROWS)), "A forest plot", caption)


def _forest(odds: pd.DataFrame) -> Figure:
    figure, axes = _drawing.canvas("Odds ratios", 1.3 + 0.28 * len(odds))
    rows, names = np.arange(len(odds)), [*map(_drawing.short, odds["feature"])]
    if "label" in odds:
        names = [f"{n} → {_drawing.short(k)}" for n, k in zip(names, odds["label"], strict=True)]
    axes.hlines(rows, odds["lower"], odds["upper"], color=_drawing.INK, linewidth=1.1)
    axes.plot(odds["oddsRatio"], rows, "s", color=_drawing.BLUE, markersize=5)
    axes.axvline(1, color=_drawing.GREY, linewidth=0.8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    _drawing.name_rows(axes, names)
    return figure


def evaluations_section(model: FittedModel) -> Iterator[str]:
    if found := _evaluation(model):
        yield _html.heading("Evaluations by site")
        yield _html.table(EVALUATION_HEADER, evaluation_cells(found["sites"]))
        yield _html.paragraph(" ".join(about_evaluations(model.classNames)))
        yield from [_html.cautions(found["notes"])] * bool(found["notes"])


def _evaluation(model: FittedModel) -> dict[str, Any]:
    """What `combine` last made of the sites' evaluations."""
    return (model.record.cohort or {}).get("evaluation") or {}


def validation_section(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if (measures := summary.validationTable().dropna()).empty:
        return
    yield _html.heading(f"Cross-validation{folds_text(model.record)}")
    rows = [[_TITLES[name], f"{v:.3f}", f"{e:.3f}"] for name, v, e in measures.to_numpy()]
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
