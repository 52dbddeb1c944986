"""The tables that a study's paper prints: its cohort, its odds ratios and its validation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pyspark_dslda._results.odds import odds_cells
from pyspark_dslda.report import _html

if TYPE_CHECKING:
    from pyspark_dslda._results.model import FittedModel

_SITES_ACROSS = 6  # in one table
_MOST_CLASSES, _RUNNERS_UP = 12, 10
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
    if not summary.intervalsHold or (odds := summary.oddsRatioTable()).empty:
        return
    yield _html.heading("Odds ratios")
    first, second = [
        n for n, rows in zip(model.classNames, model.record.classRows, strict=True) if rows
    ][:2]
    unit = "one unit" + " of the transformed feature" * (summary.featureTransform != "none")
    whose = "each class" if "label" in odds else f"“{second}”"
    yield _html.paragraph(
        f"By these factors the odds of {whose} against “{first}” move: for {unit}, or for a level "
        f"against its reference. {summary.aboutIntervals}"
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


def validation_section(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if (measures := summary.validationTable().dropna()).empty:
        return
    yield _html.heading("Cross-validation")
    rows = [[_TITLES[name], f"{v:.3f}", f"{e:.3f}"] for name, v, e in measures.to_numpy()]
    yield _html.table(["Measure", "On held-out records", "Standard error"], rows)
    if summary.cvError is None:
        yield _html.paragraph(
            "These folds also chose the list's length, which flatters it a little."
        )
    table = summary.stabilityTable()
    if len(others := table[~table["selected"]].head(_RUNNERS_UP)):
        listed = ", ".join(f"“{row.feature}” ({row.stability:.0%})" for row in others.itertuples())
        yield _html.paragraph(
            f"The runners-up, with the share of the folds that took each: {listed}."
        )
