"""What a study reports, as lines of text: odds ratios, held-out measures, and sites' results."""

import json
from typing import Any

import pandas as pd

from pyspark_dslda._results.odds import odds_cells
from pyspark_dslda._results.summary import Summary
from pyspark_dslda.cli._layout import table

_SHOWN_RATIOS = 30
_TITLES = {"error": "error", "logLoss": "log loss", "areaUnderROC": "area under ROC"}


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """For JSON, which has null for what is not finite."""
    return json.loads(frame.to_json(orient="records", double_precision=15))


def odds_lines(summary: Summary) -> list[str]:
    """For two classes, where the intervals hold."""
    odds = summary.oddsRatioTable() if summary.intervalsHold else pd.DataFrame()
    if odds.empty or "label" in odds:
        return []
    return [*ratio_lines(odds), summary.aboutIntervals]


def ratio_lines(odds: pd.DataFrame) -> list[str]:
    names = ["class"] * ("label" in odds) + ["feature", "against"]
    header, cells = (
        [*names, "odds ratio", "95% interval", "p"],
        odds_cells(odds.head(_SHOWN_RATIOS)),
    )
    more = ["  ... --json lists them all"] * (len(odds) > _SHOWN_RATIOS)
    return ["", *table(header, cells, text_columns=len(names)), *more]


def validation_lines(summary: Summary, area_first: bool) -> list[str]:
    rows = summary.validationTable().dropna().to_numpy().tolist()
    parts = [f"{_TITLES[name]} {value:.3f} ± {error:.3f}" for name, value, error in rows]
    listed = ", ".join(parts[::-1] if area_first else parts)
    return [f"In cross-validation, with standard errors: {listed}"] * bool(parts)


def site_lines(rows: list[dict[str, Any]], classes: list[str]) -> list[str]:
    """`rows` are those of `evaluation_table`."""

    def cell(row: dict[str, Any], name: str) -> str:
        error = row["stdErrors"].get(name)
        return (
            "" if row[name] is None else f"{row[name]:.3f}" + f" ± {error or 0:.3f}" * bool(error)
        )

    names = (*_TITLES, "observed", "expected", "slope")
    header = ["site", "rows", *(_TITLES.get(name, name) for name in names)]
    cells = [
        [row["site"] or "all sites", f"{row['rows']:,}", *(cell(row, name) for name in names)]
        for row in rows
    ]
    what = f"{classes[1]!r}" if len(classes) == 2 else "the predicted class"
    return [
        *table(header, cells),
        "",
        f"± is a standard error. The share of {what} is observed, and expected by the model. A "
        "slope under 1 means that the model is too sure.",
        "All sites' figures are means by rows. They flatter the model if it learned from these.",
    ]
