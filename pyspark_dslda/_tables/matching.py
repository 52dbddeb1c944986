"""Matches a new table to a model or a plan: finds its columns, checks them, and notes changes."""

import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace

from pyspark_dslda._cells.encoding import Encoding, unseen_note
from pyspark_dslda._cells.entries import wanted_entries
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.schema import Schema
from pyspark_dslda._cells.text import TRUTH, finder, key, tidy
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.checks import (
    Fault,
    check_totals,
    decimal_mark,
    number_fault,
    refuse_faults,
)
from pyspark_dslda._preprocessing.entries import add_entries
from pyspark_dslda._preprocessing.features import gaps_note
from pyspark_dslda._preprocessing.labels import label_column
from pyspark_dslda._preprocessing.profile import Profile, profile
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.scoring import measure, skipped_note

_FAR = 3.0  # standard deviations


@dataclass(frozen=True)
class Prepared:
    """A table that a saved model can score."""

    table: Table
    found: Profile
    encoding: Encoding
    label: int | None
    places: list[int]  # of the encoding's columns


def prepare(
    source: Source,
    saved: Schema,
    labelled: bool | None,
    open_columns: Collection[str] | None = None,
) -> Prepared:
    """A category that a model lacks is noted. If `labelled` is None, the label may be absent.

    A plan has `open_columns`. One that it lacks is refused, unless it is in one of those.
    """
    encoding = saved.encoding
    label_name, by_number = saved.labels.column, saved.labels.above is not None
    numbers = [feature.column for feature in encoding.features if feature.levels is None]
    categories = [feature.column for feature in encoding.features if feature.levels is not None]
    source = source.expecting(
        label_name,
        encoding.columns,
        required=(*encoding.columns, *[label_name] * bool(labelled)),
        numeric=(*numbers, *[label_name] * by_number),
        coded=(*categories, label_name),
        known=frozenset([*encoding.names, *(f"{label_name}={c}" for c in saved.labels.classes)]),
        header_optional=not saved.table.has_header,
        zero_based=saved.table.zero_based,
        counts_durations=encoding.counts_durations,
        vector_size=saved.width if encoding.vector else None,
    )

    def locate(table: Table) -> tuple[list[int], int | None]:
        columns = Columns(table.names)
        places = columns.find_all(encoding.columns, "the model needs it")
        if labelled is None:
            return places, columns.get(saved.labels.column)
        return places, columns.find(saved.labels.column, "the label") if labelled else None

    def inspect(table: Table) -> Profile:
        if not table.has_header and not source.names:
            table.names = _training_names(saved, len(table.names))
        known = set(saved.table.columns)
        table.suffix_repeats(lambda _, fresh: fresh in known)
        add_entries(table, wanted_entries(table.names, encoding.columns))
        places, label = locate(table)
        coded = {p for p, f in zip(places, encoding.features, strict=False) if f.levels is not None}
        coded |= set() if label is None else {label}
        # The other columns of a text file go to the output, so their encoding matters too.
        wanted = range(len(table.names)) if table.format == "csv" else {*places, *coded}
        return profile(table, wanted, coded, label, source.rules(table, encoding.rules))

    table, found = source.read(inspect, [saved.weight] if saved.weight else [])
    places, label = locate(table)
    check_totals(found, None if labelled else table.notes)
    numeric = [p for p, f in zip(places, encoding.features, strict=False) if f.levels is None]
    usual = saved.table.decimal if table.separator == saved.table.separator else None
    decimal = source.decimal or decimal_mark(table, found, numeric, usual) or "."
    encoding = replace(encoding, decimal=decimal, **vars(source.rules(table, encoding.rules)))
    _check_features(table, found, places, encoding, saved.unused, open_columns)
    return Prepared(table, found, encoding, label, places)


def _training_names(saved: Schema, count: int) -> list[str]:
    """Columns without a header are those of training, in order, with or without the label."""
    names = saved.table.columns
    if count == len(names):
        return list(names)
    if count == len(names) - 1:
        return [name for name in names if name != saved.labels.column]
    raise ValueError(
        f"the input has no header and {count} columns, where training had {len(names)} "
        "with the label; say which they are with --names"
    )


def _check_features(
    table: Table,
    found: Profile,
    places: list[int],
    encoding: Encoding,
    unused: Collection[str],
    open_columns: Collection[str] | None,
) -> None:
    used, faults = {}, []
    for place, feature in zip(places, encoding.features, strict=False):
        content = found.columns.get(place)
        if content is None:
            continue  # Of the wrong type, which the encoder refuses.
        used[place] = feature
        if feature.levels is None:
            truths = sum(n for text, n in content.spellings.items() if key(text) in TRUTH)
            if truths + content.readings[encoding.decimal].numbers < content.present:
                faults.append(number_fault(feature.column, content, encoding.decimal))
            continue
        if feature.column in unused:  # A saved model does not name its levels.
            continue
        find, is_gap = finder(feature.levels), encoding.rules.gap_test(feature.column)
        texts, known = (
            sorted({tidy(t) for t in content.spellings if not is_gap(t)}),
            {*map(key, feature.levels)},
        )
        unseen = [text for text in texts if find(text) < 0]
        table.notes += [
            f"column {feature.column!r}: read {text!r} as {feature.levels[find(text)]!r}"
            for text in texts
            if find(text) >= 0 and key(text) not in known
        ][:3]
        if unseen and (open_columns is None or feature.column in open_columns):
            table.notes.append(f"column {unseen_note(feature, unseen)}")
        elif unseen:
            what = f"holds {listing(unseen)}, which the plan lacks (a new plan can add it)"
            flags = tuple(
                f"--missing={shlex.quote(f'{feature.column}={text}')}" for text in unseen[:5]
            )
            faults.append(Fault(feature.column, what, flags))
    refuse_faults(faults, training=False)
    mean = "the average row's" if open_columns is None else "the mean of all sites"
    table.notes += gaps_note(found, used, mean)


def level_notes(prepared: Prepared, model: FittedModel) -> list[str]:
    """Of the columns in use whose mean is far from the training rows', as in other units."""
    encoding, far = prepared.encoding, []
    for at in () if encoding.vector else model.in_use:
        feature, content = encoding.features[at], prepared.found.columns.get(prepared.places[at])
        if feature.mean is None or feature.codes or not (spread := feature.spread):
            continue
        if content and (reading := content.readings[encoding.decimal]).fitted:
            # The mean of a few rows may be far off by chance.
            distance = abs(reading.mean - feature.mean) / spread
            if distance > _FAR * (1 + 1 / reading.fitted**0.5):
                far.append(
                    f"column {feature.column!r} has the mean {reading.mean:.4g}, {distance:.1f} "
                    f"standard deviations from the training rows' {feature.mean:.4g}; check its "
                    "units, and for codes that mean no value"
                )
    return far[:5] + [f"{len(far) - 5:,} more columns are as far off"] * (len(far) > 5)


def labelled_rows(
    source: Source, prepared: Prepared, schema: Schema, remedy: str = ""
) -> tuple[TableReader, list[int]]:
    """Their reader, with the weights if the table has them; and the rows of each class."""
    table, encoding = prepared.table, prepared.encoding
    assert prepared.label is not None
    how = encoding.decimal, encoding.rules, dict(source.aliases), remedy
    label, counts = label_column(table, prepared.found, prepared.label, schema.labels, *how)
    reader = TableReader(FeatureReader(table, encoding, schema.width), label, len(counts))
    if schema.weight and (at := Columns(table.names).get(schema.weight)) is not None:
        reader = replace(reader, weight=FeatureReader.of_number(table, at, encoding))
    return reader, counts


def evaluate(source: Source, model: FittedModel) -> tuple[Evaluation, list[str]]:
    """With the notes on the table."""
    prepared = prepare(source, schema := model.schema, labelled=True)
    table, (reader, _) = prepared.table, labelled_rows(source, prepared, schema)
    table.notes += level_notes(prepared, model)
    if schema.weight and not reader.weight:
        table.notes.append(f"there is no column {schema.weight!r}, so all rows weigh alike")
    source.engine.describe("evaluating")
    reader = replace(reader, skips_invalid=model.skips_invalid)
    evaluation, _ = measure(table, reader, model)
    table.notes += skipped_note(evaluation.numSkipped)
    if evaluation._training_share:
        text = "the input holds training rows, so the error is too low for new rows"
        table.notes.append(Message(text, code="training_rows"))
    return evaluation, table.notes
