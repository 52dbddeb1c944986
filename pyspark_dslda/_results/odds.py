"""Odds ratios, and the line that says what a summary's intervals are worth."""

import numpy as np
import pandas as pd
from scipy import special

from pyspark_dslda._results.levels import Levels, commonest
from pyspark_dslda._results.record import SummaryData
from pyspark_dslda._settings.features import pick_names


def odds_table(record: SummaryData, model: pd.DataFrame, level: float) -> pd.DataFrame:
    """`model` has the rows of `coefficientTable` for the selected features, by their index."""
    selected = list(dict.fromkeys(model.index))
    if refit := record.refit:
        logs, errors = (np.array(refit[key], float) for key in ("logOdds", "logOddsErrors"))
        errors = np.where(np.isnan(errors), np.inf, errors)
        return refit_table(record, selected, refit["references"], logs, errors, level)
    # Normal scores give each dummy a unit of its own, and the ratios are then for one of those.
    is_plain = "transform" not in model or not (model["transform"] == "normal").any()
    levels = Levels(_names(record) if is_plain else "", selected)
    return _table(record, selected, *_of_the_model(record, model, levels, _names(record)))


def refit_table(
    record: SummaryData,
    selected: list[int],
    references: list[str | None],
    logs: np.ndarray,
    errors: np.ndarray,
    level: float,
) -> pd.DataFrame:
    """From the (K − 1, k) log odds of a refit, and their errors."""
    reach = special.ndtri((1 + level) / 2) * errors
    with np.errstate(invalid="ignore"):  # A reference level has no test.
        rest = logs - reach, logs + reach, 2 * special.ndtr(-np.abs(logs) / errors)
    return _table(record, selected, logs, references, rest)


def _names(record: SummaryData) -> list[str] | str:
    return record.screening["allNames"] if record.screening else record.featureNames


def _table(
    record: SummaryData,
    selected: list[int],
    logs: np.ndarray,
    references: list[str | None],
    rest: tuple[np.ndarray, ...],
) -> pd.DataFrame:
    """`rest` are the lower and upper ends of the `logs`, and their p-values."""
    labels = [name for name, n in zip(record.classNames, record.classRows, strict=True) if n]
    with np.errstate(over="ignore"):
        ratios = np.exp([logs, *rest[:2]]).reshape(3, -1)
    table = pd.DataFrame(
        {
            "feature": pick_names(_names(record), selected) * len(logs),
            "reference": pd.Series(references * len(logs), dtype=object),
            **dict(zip(("oddsRatio", "lower", "upper"), ratios, strict=True)),
            "pValue": rest[2].ravel(),
        }
    )
    table.loc[table["feature"] == table["reference"], ["lower", "upper"]] = np.nan
    if len(record.classNames) > 2:
        table.insert(0, "label", np.repeat(labels[1:], len(selected)))
    return table


def _of_the_model(
    record: SummaryData, model: pd.DataFrame, levels: Levels, names: list[str] | str
) -> tuple[np.ndarray, list[str | None], tuple[np.ndarray, ...]]:
    """With no refit. The debiased intervals serve for two classes, and not between two levels."""
    selected = list(dict.fromkeys(model.index))
    shape = (len(model) // len(selected) if selected else 1, len(selected))
    logs, *rest = (
        model[name].to_numpy(float, copy=True).reshape(shape)
        for name in ("coefficient", "lower", "upper", "pValue")
    )
    if len(logs) > 1:
        present = np.flatnonzero(record.classRows)
        logs = logs[present[1:]] - logs[present[0]]
    if len(record.classNames) > 2 or not record.intervalsHold:
        rest = [np.full(logs.shape, np.nan) for _ in rest]
    references = dict(levels.references)
    for own in levels.whole:
        base = commonest(own, np.array(record.means or np.zeros(len(selected))))
        logs[:, own] -= logs[:, [base]]
        references |= dict.fromkeys(own, pick_names(names, [selected[base]])[0])
    for each in rest:
        each[:, list(references)] = np.nan
    return logs, [references.get(at) for at in range(len(selected))], tuple(rest)


def about_intervals(record: SummaryData) -> str:
    if not record.intervalsHold:
        return "There are no intervals that can be trusted, and `notes` says why."
    if not (refit := record.refit):
        return (
            "Selection is allowed for: the intervals and p-values are of the debiased estimate of "
            "all the features, made before any was dropped."
        )
    start = (
        "Selection is not allowed for: the same rows chose the list, so the intervals are too "
        "narrow and the p-values too small."
        if refit["isChosen"]
        else "The list was fixed in advance, so there is no selection to allow for."
    )
    if refit["kind"] == "logistic":
        return f"{start} The estimates are of a logistic regression on the list."
    return f"{start} The estimates come from moments, and a skewed number's may be off."


def odds_cells(table: pd.DataFrame) -> list[list[str]]:
    """The rows of an `odds_table` as text, as a paper prints them."""
    cells = []
    for row in table.itertuples():
        own = [row.feature, row.reference or "", f"{row.oddsRatio:.4g}", "", ""]
        if row.feature == row.reference:
            own[1] = "(the reference)"
        elif not np.isnan(row.lower):
            own[3:] = f"{row.lower:.4g} to {row.upper:.4g}", p_text(row.pValue)
        cells.append([row.label, *own] if "label" in table else own)
    return cells


def p_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
