"""Matches a new table to a model or a plan: finds its columns, checks them, and notes changes."""

import shlex
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

from pyspark_dslda._cells.encoding import Encoding, unseen_note
from pyspark_dslda._cells.entries import wanted_entries
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.schema import Schema
from pyspark_dslda._cells.text import TRUTH, finder, key, tidy
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import Table
from pyspark_dslda._preprocessing.checks import (
    Fault,
    check_totals,
    decimal_mark,
    number_fault,
    refuse_faults,
)
from pyspark_dslda._preprocessing.entries import add_entries
from pyspark_dslda._preprocessing.features import gaps_note
from pyspark_dslda._preprocessing.labels import LabelReader
from pyspark_dslda._preprocessing.profile import Profile, profile
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.scoring import Sums, Tally

_FAR = 3.0  # standard deviations


@dataclass
class Prepared:
    """A table that a `saved` model can score, with that model's `encoding` fitted to it."""

    source: Source
    saved: Schema
    table: Table
    encoding: Encoding
    label: int | None
    places: list[int]  # of the encoding's columns
    found: Profile = field(default_factory=Profile)
    sums: Sums | None = None  # if the profile's scan could make them

    def labelled(self, features: FeatureReader) -> TableReader:
        """With the weights, if the table has them."""
        assert self.label is not None
        table, encoding, saved = self.table, self.encoding, self.saved
        aliases = {key(text): name for text, name in self.source.aliases}
        cells = table.cells([self.label])
        label = LabelReader(cells, saved.labels, encoding.rules, encoding.decimal, aliases)
        at = Columns(table.names).get(saved.weight) if saved.weight else None
        weight = None if at is None else FeatureReader.of_number(table, at, encoding)
        return TableReader(features, label, weight=weight)


def prepare(
    source: Source,
    saved: Schema,
    labelled: bool | None,
    open_columns: Collection[str] | None = None,
    tally_of: Callable[[Prepared], Tally] | None = None,
) -> Prepared:
    """A category that a model lacks is noted. If `labelled` is None, the label may be absent.

    A plan has `open_columns`. One that it lacks is refused, unless it is in one of those.
    A tally shares the profile's scan, which is made again if it shows another decimal mark.
    """
    encoding, label_name = saved.encoding, saved.labels.column
    numbers = [f.column for f in encoding.features if f.levels is None and not f.kind]
    source = source.expecting(
        label_name,
        encoding.columns,
        required=(*encoding.columns, *[label_name] * bool(labelled)),
        numeric=(*numbers, *[label_name] * (saved.labels.above is not None)),
        coded=(*(f.column for f in encoding.features if f.is_category), label_name),
        known=frozenset([*encoding.names, *(f"{label_name}={c}" for c in saved.labels.classes)]),
        header_optional=not saved.table.has_header,
        zero_based=saved.table.zero_based,
        counts_durations=encoding.counts_durations,
        vector_size=saved.width if encoding.vector else None,
    )
    made: list[Prepared] = []

    def usual_mark(table: Table) -> str | None:
        return saved.table.decimal if table.separator == saved.table.separator else None

    def inspect(table: Table) -> Profile:
        if not table.has_header and not source.names:
            table.names = _training_names(saved, len(table.names))
        known = set(saved.table.columns)
        table.suffix_repeats(lambda _, fresh: fresh in known)
        add_entries(table, wanted_entries(table.names, encoding.columns))
        columns, rules = Columns(table.names), source.rules(table, encoding.rules)
        places = columns.find_all(encoding.columns, "the model needs it")
        label = columns.find(label_name, "the label") if labelled else None
        label = columns.get(label_name) if labelled is None else label
        own = replace(encoding, decimal=source.decimal or usual_mark(table) or ".", **vars(rules))
        made.append(prepared := Prepared(source, saved, table, own, label, places))

        features = dict(zip(places, encoding.features, strict=False))
        coded = {at for at, feature in features.items() if feature.is_category}
        coded |= set() if label is None else {label}
        wanted = {at for at, feature in features.items() if feature.kind != "text"} | coded
        # The other columns of a text file go to the output, so their encoding matters too.
        wanted |= {*range(len(table.names) * (table.format == "csv"))}
        scan = tally_of and partial(_scan_with, tally_of(prepared), prepared)
        return profile(table, wanted, coded, label, rules, own.decimal, scan=scan)

    table, found = source.read(inspect, [saved.weight] if saved.weight else [])
    prepared = replace(made[-1], found=found)
    check_totals(found, None if labelled else table.notes)
    numeric = [
        at for at, f in zip(prepared.places, encoding.features, strict=False) if f.levels is None
    ]
    decimal = source.decimal or decimal_mark(table, found, numeric, usual_mark(table)) or "."
    if decimal != prepared.encoding.decimal:
        source = replace(source, decimal=decimal)
        found = inspect(table)
        prepared = replace(made[-1], found=found)
    _check_features(prepared, open_columns)
    return prepared


def _scan_with(tally: Tally, prepared: Prepared, columns: list[str], function: Any) -> list[Any]:
    parts = prepared.table.rows.scan([*columns, *tally.columns], partial(_with, tally, function))
    if len(made := [sums for _, sums in parts if sums is not None]) == len(parts):
        prepared.sums = reduce(Sums.add, made, Sums())
    return [result for result, _ in parts]


def _with(tally: Tally, function: Any, batches: Batches) -> tuple[Any, Sums | None]:
    """The profile says better than the tally would what is wrong with a cell."""
    sums: Sums | None = Sums()

    def passing() -> Batches:
        nonlocal sums
        for batch in batches:
            yield batch
            try:
                sums = None if sums is None else sums.add(tally(batch))
            except ValueError:
                sums = None

    return function(passing()), sums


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


def _check_features(prepared: Prepared, open_columns: Collection[str] | None) -> None:
    table, encoding, used, faults = prepared.table, prepared.encoding, {}, []
    for place, feature in zip(prepared.places, encoding.features, strict=False):
        content, name = prepared.found.columns.get(place), feature.column
        if content is None or feature.kind == "text":
            continue  # The reader refuses a wrong type.
        used[place] = feature
        if feature.levels is None:
            truths = sum(n for text, n in content.spellings.items() if key(text) in TRUTH)
            if truths + content.numbers[encoding.decimal] < content.present:
                faults.append(number_fault(name, content, encoding.decimal, bool(feature.kind)))
        elif name not in prepared.saved.unused:  # A saved model does not name the levels of those.
            find, is_gap = finder(feature.levels), encoding.rules.gap_test(name)
            texts = sorted({tidy(text) for text in content.spellings if not is_gap(text)})
            known, unseen = {*map(key, feature.levels)}, [text for text in texts if find(text) < 0]
            table.notes += [
                f"column {name!r}: read {text!r} as {feature.levels[find(text)]!r}"
                for text in texts
                if find(text) >= 0 and key(text) not in known
            ][:3]
            if unseen and (open_columns is None or name in open_columns):
                table.notes.append(f"column {unseen_note(feature, unseen)}")
            elif unseen:
                what = f"holds {listing(unseen)}, which the plan lacks (a new plan can add it)"
                flags = (f"--missing={shlex.quote(f'{name}={text}')}" for text in unseen[:5])
                faults.append(Fault(name, what, tuple(flags)))
    refuse_faults(faults, training=False)
    mean = "the average row's" if open_columns is None else "the mean of all sites"
    table.notes += gaps_note(prepared.found, used, mean)


def level_notes(prepared: Prepared, model: FittedModel) -> list[str]:
    """Of the columns in use whose mean is far from the training rows', as in other units."""
    encoding, far = prepared.encoding, []
    for at in () if encoding.vector else model.in_use:
        feature, content = encoding.features[at], prepared.found.columns.get(prepared.places[at])
        if (
            feature.mean is None
            or feature.codes
            or feature.levels
            or not (spread := feature.spread)
        ):
            continue
        if content and (rows := content.moments[0]):
            # The mean of a few rows may be far off by chance.
            distance = abs(content.mean - feature.mean) / spread
            if distance > _FAR * (1 + 1 / rows**0.5):
                far.append(
                    f"column {feature.column!r} has the mean {content.mean:.4g}, {distance:.1f} "
                    f"standard deviations from the training rows' {feature.mean:.4g}; check its "
                    "units, and for codes that mean no value"
                )
    return far[:5] + [f"{len(far) - 5:,} more columns are as far off"] * (len(far) > 5)
