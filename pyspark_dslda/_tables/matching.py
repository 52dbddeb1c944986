"""Matches a new table to a model or a plan: finds its columns, checks them, and notes changes."""

import shlex
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.dates import orders_of
from pyspark_dslda._cells.encoding import Encoding, Feature, unseen_note
from pyspark_dslda._cells.entries import wanted_entries
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.schema import Schema
from pyspark_dslda._cells.text import TRUTH, finder, key, parse_numbers, tidy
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
from pyspark_dslda._preprocessing.profile import Content, Profile, profile
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._preprocessing.readings import unit_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._tables.scoring import Sums, Tally

_TELLING_COLUMNS = 200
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

    @cached_property
    def features(self) -> dict[int, Feature]:
        """By their places."""
        return dict(zip(self.places, self.encoding.features, strict=False))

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
    A tally shares the profile's scan, which is made again if it shows other spellings.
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
        made.append(Prepared(source, saved, table, own, label, places))
        return _profiled(made[-1], tally_of)

    table, found = source.read(inspect, [saved.weight] if saved.weight else [])
    prepared = made[-1]
    check_totals(found, None if labelled else table.notes)
    if open_columns is None and (rules := _respelt(prepared)) != prepared.encoding.rules:
        prepared.encoding = replace(prepared.encoding, **vars(rules))
        found = _profiled(prepared, tally_of)
    numeric = [at for at, feature in prepared.features.items() if feature.levels is None]
    decimal = source.decimal or decimal_mark(table, found, numeric, usual_mark(table)) or "."
    if decimal != prepared.encoding.decimal:
        prepared.encoding = replace(prepared.encoding, decimal=decimal)
        _profiled(prepared, tally_of)
    _check_features(prepared, open_columns)
    return prepared


def _profiled(prepared: Prepared, tally_of: Callable[[Prepared], Tally] | None) -> Profile:
    table, encoding, label = prepared.table, prepared.encoding, prepared.label
    coded = {at for at, feature in prepared.features.items() if feature.is_category}
    coded |= set() if label is None else {label}
    wanted = {at for at, feature in prepared.features.items() if feature.kind != "text"} | coded
    # The other columns of a text file may show its decimal mark.
    wanted |= {*range(min(len(table.names), _TELLING_COLUMNS) * (table.format == "csv"))}
    tally = tally_of(prepared) if tally_of else None
    wanted |= {*tally.by.indices} if tally and tally.by else set()
    scan = partial(_scan_with, tally, prepared) if tally else None
    prepared.found = profile(
        table, wanted, coded, label, encoding.rules, encoding.decimal, scan=scan
    )
    return prepared.found


def _respelt(prepared: Prepared) -> Rules:
    """With the units and the dates of a table that writes them otherwise than training did."""
    rules = prepared.encoding.rules
    for at, feature in prepared.features.items():
        name, content = feature.column, prepared.found.columns.get(at, Content())
        if feature.levels is not None or not (texts := [*map(tidy, content.spellings)]):
            continue
        if feature.kind and len(orders := orders_of(texts)) == 1 and orders != ["iso"]:
            rules = rules.amended(name, dates=orders[0])
        elif not (feature.kind or rules.reading_of(name)[1]) and (unit := unit_of(texts)):
            if unit != "%":
                rules = rules.amended(name, unit=unit)
            elif (is_share := _is_share(feature, texts)) is not None:
                rules = rules.amended(name, unit=unit, hundredths=is_share)
    return rules


def _is_share(feature: Feature, percents: list[str]) -> bool | None:
    """Whether training had 0.13 for 13%, or else 13; None unless the sizes leave no doubt."""
    cells = pa.array([text.rstrip("% ").replace(",", ".") for text in percents])
    size = np.sqrt(np.mean(np.nan_to_num(parse_numbers(cells, ".")) ** 2))
    trained = np.hypot(feature.mean or 0.0, feature.spread or 0.0)
    fits = (scale < 1 for scale in (0.01, 1) if trained / 5 < scale * size < 5 * trained)
    return next(fits, None)


def _scan_with(tally: Tally, prepared: Prepared, columns: list[str], function: Any) -> list[Any]:
    parts = prepared.table.rows.scan([*columns, *tally.columns], partial(_with, tally, function))
    made = [sums for _, sums in parts if sums is not None]
    prepared.sums = reduce(Sums.add, made, Sums()) if len(made) == len(parts) else None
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
    for place, feature in prepared.features.items():
        content, name = prepared.found.columns.get(place), feature.column
        if content is None or feature.kind == "text":
            continue  # The reader refuses a wrong type.
        used[place] = feature
        if feature.levels is None:
            truths = sum(n for text, n in content.spellings.items() if key(text) in TRUTH)
            if truths + content.numbers[encoding.decimal] < content.present:
                faults.append(
                    number_fault(name, content, encoding.decimal, encoding.rules.dates_of(name))
                )
        else:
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


def level_notes(prepared: Prepared) -> list[str]:
    """Of the columns whose mean is far from the training rows', as in other units."""
    far = []
    for at, feature in prepared.features.items():
        content, spread = prepared.found.columns.get(at, Content()), feature.spread
        is_amount = not (feature.codes or feature.levels)
        if is_amount and feature.mean is not None and spread and (rows := content.moments[0]):
            # The mean of a few rows may be far off by chance.
            distance = abs(content.mean - feature.mean) / spread
            if distance > _FAR * (1 + 1 / rows**0.5):
                far.append(
                    f"column {feature.column!r} has the mean {content.mean:.4g}, {distance:.1f} "
                    f"standard deviations from the training rows' {feature.mean:.4g}; check its "
                    "units, and for codes that mean no value"
                )
    return far[:5] + [f"{len(far) - 5:,} more columns are as far off"] * (len(far) > 5)
