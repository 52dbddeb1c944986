"""A model on new rows, in one scan: its results where they have labels, and how far they drift."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyspark_dslda._cells.arrays import is_plain, type_name
from pyspark_dslda._cells.dates import DATE_OR_TIME, are_packed, orders_of
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.schema import Schema
from pyspark_dslda._cells.text import tidy
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.drift import Bins, drift_table, saved_bins
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.matching import Prepared, level_notes, prepare
from pyspark_dslda._tables.scoring import Scorer, Sums, Tally, skipped_note


@dataclass(frozen=True)
class Period:
    """Some of the new rows: all, or those with one value or month."""

    name: str | None  # None for all
    rows: int
    drift: pd.DataFrame
    evaluation: Evaluation | None  # of those that have a label


def evaluate(source: Source, model: FittedModel) -> tuple[Evaluation, list[str]]:
    """With the notes on the table."""
    sums, notes = _tallied(source, model, model.schema_in_use, labelled=True)
    evaluation = sums.evaluation(model, model.skips_invalid)
    notes += skipped_note(evaluation.numSkipped)
    if evaluation._training_share:
        text = "the input holds training rows, so the error is too low for new rows"
        notes.append(Message(text, code="training_rows"))
    return evaluation, notes


def monitor(
    source: Source,
    model: FittedModel,
    by: str | None = None,
    measures: bool = False,
    schema: Schema | None = None,
) -> tuple[list[Period], list[str]]:
    """All the rows, and then each group of `by`; with the notes on the table.

    If it `measures` and the table has labels, it evaluates the rows that have one.
    """
    bins, labelled = saved_bins(model.record.settled("bins").bins), None if measures else False
    sums, notes = _tallied(source, model, schema or model.schema_in_use, labelled, bins, by)
    groups = sorted({group for _, group in sums}, key=_in_order) if by else []
    return [_period(model, bins, sums, name) for name in [None, *groups]], notes


def _tallied(
    source: Source,
    model: FittedModel,
    schema: Schema,
    labelled: bool | None,
    bins: Sequence[Bins] = (),
    by: str | None = None,
) -> tuple[Sums, list[str]]:
    def tally_of(prepared: Prepared) -> Tally:
        table, groups = prepared.table, None
        if by is not None:
            groups = table.cells([at := Columns(table.names).find(by, "--by")])
            if not is_plain(table.types[at]):
                raise ValueError(f"--by names {by!r}, which holds {type_name(table.types[at])}")
        scorer = Scorer(table, model, prepared.encoding)
        reader = None if prepared.label is None else prepared.labelled(scorer.reader)
        dates = prepared.encoding.rules.dates_of(by or "") or "iso"
        return Tally(scorer, reader, bins=bins, by=groups, dates=dates)

    prepared = prepare(source, schema, labelled, tally_of=tally_of)
    table, tally = prepared.table, tally_of(prepared)
    if tally.by and (order := _order_of(prepared, tally.by.indices[0])) and order != tally.dates:
        tally, prepared.sums = replace(tally, dates=order), None
    if reader := tally.labelled:
        content = prepared.found.columns.get(reader.label.cells.indices[0])
        if labelled or not content or content.present:  # It may come before any outcome is known.
            reader.label.class_rows(table, prepared.found, remedy="")
        if schema.weight and not reader.weight:
            table.notes.append(f"there is no column {schema.weight!r}, so all rows weigh alike")
    table.notes += level_notes(prepared)
    return prepared.sums or tally.on(table), table.notes


def _order_of(prepared: Prepared, at: int) -> str | None:
    """That of a column's dates, if the model's rules did not read them."""
    if (content := prepared.found.columns.get(at)) is None:
        return None
    if are_packed(content.ends):
        return "yyyymmdd"
    orders = orders_of([*filter(DATE_OR_TIME.fullmatch, map(tidy, content.spellings))])
    return orders[0] if len(orders) == 1 and orders != ["iso"] else None


def _in_order(name: str) -> list[int | str]:
    """Numbers go by their values, so that 9 comes before 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def _period(model: FittedModel, bins: Sequence[Bins], sums: Sums, name: str | None) -> Period:
    sums = Sums({key: each for key, each in sums.items() if name in (None, key[1])})
    rows = np.sum([each for (what, _), each in sums.items() if what == "drift"], axis=0)
    counts = np.split(rows, np.cumsum([len(each.rows) for each in bins])[:-1])
    has_labels = any(what == "results" and each["weight"].sum() for (what, _), each in sums.items())
    evaluation = sums.evaluation(model, skips_invalid=True) if has_labels else None
    return Period(name, int(counts[-1].sum()), drift_table(model.columns, bins, counts), evaluation)
