"""What a study reports, as lines of text: odds ratios, held-out measures, and sites' results."""

import json
from typing import Any

import pandas as pd

from pyspark_dslda._summary.cohort import (
    EVALUATION_HEADER,
    about_evaluations,
    evaluation_cells,
    folds_text,
)
from pyspark_dslda._summary.odds import odds_text
from pyspark_dslda._summary.summary import Summary
from pyspark_dslda._summary.validation import MEASURES
from pyspark_dslda.cli._layout import table

_SHOWN_RATIOS = 30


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
    more = ["  ... --json lists them all"] * (len(odds) > _SHOWN_RATIOS)
    return ["", *table(*odds_text(odds.head(_SHOWN_RATIOS))), *more]


def validation_lines(summary: Summary, area_first: bool) -> list[str]:
    rows = summary.validationTable().dropna().to_numpy().tolist()
    parts = [f"{MEASURES[name]} {value:.3f} ± {error:.3f}" for name, value, error in rows]
    listed = ", ".join(parts[::-1] if area_first else parts)
    how = folds_text(summary._record)
    return [f"In cross-validation{how}, with standard errors: {listed}"] * bool(parts)


def site_lines(rows: list[dict[str, Any]], classes: list[str]) -> list[str]:
    """`rows` are those of `evaluation_table`."""
    return [*table(EVALUATION_HEADER, evaluation_cells(rows)), "", *about_evaluations(classes)]
