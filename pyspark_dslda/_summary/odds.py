"""Odds ratios, and the line that says what a summary's intervals are worth."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspark_dslda._inference.reference_coding import Categories
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._summary.record import SummaryData

_DIGITS = 4


def odds_table(
    model: AdditiveModel, record: SummaryData, rows: pd.DataFrame, level: float
) -> pd.DataFrame:
    """`rows` are those of `coefficientTable` for the selected features."""
    if record.refit:
        table = refit_table(model, record, record.refit, level)
    else:
        table = _table(model, record, *_without_refit(model, record, rows))
    return (
        table if record.intervalsHold else table.assign(lower=np.nan, upper=np.nan, pValue=np.nan)
    )


def critical_value(refit: dict[str, Any], level: float) -> float:
    """How many standard errors an interval reaches.

    Of k features that were chosen among d, each has the level 1 − (1 − `level`) k / d. That bounds
    the expected share of the intervals that miss (Benjamini and Yekutieli, 2005).
    """
    return float(special.ndtri(1 - (1 - level) * (refit.get("selectedShare") or 1) / 2))


def refit_table(
    model: AdditiveModel, record: SummaryData, refit: dict[str, Any], level: float = 0.95
) -> pd.DataFrame:
    logs, errors = (np.array(refit[key], float) for key in ("logOdds", "logOddsErrors"))
    errors = np.where(np.isnan(errors), np.inf, errors)
    reach = critical_value(refit, level) * errors
    with np.errstate(invalid="ignore"):  # A reference level has no test.
        p_values = 2 * special.ndtr(-np.abs(logs) / errors)
    p_values[:] = np.nan if refit.get("selectedShare") else p_values
    return _table(model, record, logs, refit["references"], (logs - reach, logs + reach, p_values))


def _table(
    model: AdditiveModel,
    record: SummaryData,
    logs: np.ndarray,
    references: list[str | None],
    rest: tuple[np.ndarray, ...],
) -> pd.DataFrame:
    """`rest` are the lower and upper ends of the `logs`, and their p-values."""
    classes, names = model.labels.classes, model.features.named(model.selected)
    with np.errstate(over="ignore"):
        ratios = np.exp([logs, *rest[:2]]).reshape(3, -1)
    table = pd.DataFrame(
        {
            "feature": names * len(logs),
            "reference": pd.Series(references * len(logs), dtype=object),
            **dict(zip(("oddsRatio", "lower", "upper"), ratios, strict=True)),
            "pValue": rest[2].ravel(),
        }
    )
    table.loc[table["feature"] == table["reference"], ["lower", "upper"]] = np.nan
    if len(classes) > 2:
        labels = [name for name, n in zip(classes, record.classRows, strict=True) if n]
        table.insert(0, "label", np.repeat(labels[1:], len(names)))
    is_straight = [term.is_straight for term in model.on_features.terms]
    return table[np.tile(np.array(is_straight, bool), len(logs))].reset_index(drop=True)


def _without_refit(
    model: AdditiveModel, record: SummaryData, rows: pd.DataFrame
) -> tuple[np.ndarray, list[str | None], tuple[np.ndarray, ...]]:
    """The debiased intervals serve for two classes, and not between two levels."""
    features, selected = model.features, model.selected.tolist()
    logs, *rest = (
        rows[name].to_numpy(float, copy=True).reshape(len(model.weights), len(selected))
        for name in ("coefficient", "lower", "upper", "pValue")
    )
    if len(logs) > 1:
        present = np.flatnonzero(record.classRows)
        logs = logs[present[1:]] - logs[present[0]]
    if len(record.classRows) > 2:
        rest = [np.full(logs.shape, np.nan) for _ in rest]
    # Normal scores give each dummy a unit of its own, and the ratios are then for one of those.
    is_plain = record.featureTransform != "normal"
    levels = Categories(features if is_plain else replace(features, categories=()), selected)
    means = model.means if model.has_means else np.zeros(len(model.sources))
    bases = levels.choose_bases(means[model.sources.searchsorted(selected)])
    for each in rest:
        each[:, [name is not None for name in levels.references]] = np.nan
    return logs - np.where(bases >= 0, logs[:, bases], 0), levels.references, tuple(rest)


def about_intervals(record: SummaryData) -> str:
    if not record.intervalsHold:
        return "There are no intervals that can be trusted, and `notes` says why."
    if not (refit := record.refit):
        return (
            "Selection is allowed for: the intervals and p-values are of the debiased estimate of "
            "all the features, made before any was dropped."
        )
    return about_refit(refit)


def about_refit(refit: dict[str, Any]) -> str:
    if refit.get("selectedShare"):
        start = (
            "The data chose the list, so there are no p-values, and the intervals are set for a "
            "false coverage rate. For p-values, force a list that these rows had no say in."
        )
    elif refit["isChosen"]:
        start = (
            "Selection is not allowed for: the same rows chose the list, so the intervals are too "
            "narrow and the p-values too small."
        )
    else:
        start = "The list was fixed in advance, so there is no selection to allow for."
    how = ", with an intercept for each site" * bool(refit.get("bySite"))
    if refit["kind"] != "logistic":
        return f"{start} The estimates come from moments{how}, and a skewed number's may be off."
    how += ", on a sample of the rows, as the rest were lost" * bool(refit.get("isSampled"))
    return f"{start} The estimates are of a logistic regression on the list{how}."


def odds_cells(table: pd.DataFrame) -> list[list[str]]:
    """The rows of an `odds_table` as text, as a paper prints them."""
    cells = []
    for row in table.itertuples():
        own = [row.feature, row.reference or "", _ratio_text(row.oddsRatio), "", ""]
        if np.isnan(row.oddsRatio):
            own[2] = "unknown"
        elif row.feature == row.reference:
            own[1] = "(the reference)"
        elif not np.isnan(row.lower):
            own[3:] = f"{_ratio_text(row.lower)} to {_ratio_text(row.upper)}", p_text(row.pValue)
        cells.append([row.label, *own] if "label" in table else own)
    return cells


def odds_text(table: pd.DataFrame) -> tuple[list[str], list[list[str]], int]:
    """The header, the `odds_cells` and how many columns are names. A chosen list has no p."""
    names, cells = ["class"] * ("label" in table) + ["feature", "against"], odds_cells(table)
    header = [*names, "odds ratio", "95% interval", *["p"] * any(row[-1] for row in cells)]
    return header, [row[: len(header)] for row in cells], len(names)


def _ratio_text(ratio: float) -> str:
    """With two digits of its distance from 1, which is tiny for one unit of a large amount."""
    distance = abs(ratio - 1)
    digits = 2 - int(np.floor(np.log10(distance))) if 0 < distance < 1 else 0
    return f"{ratio:.{max(_DIGITS, digits)}g}"


def p_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
