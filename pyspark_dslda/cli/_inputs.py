"""From the command's flags to a table that has been surveyed and checked."""

import re
import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyspark.ml.feature import VectorSlicer
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDAModel
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import TRUTH, finder, key, tidy
from pyspark_dslda._tables.checks import (
    Fault,
    check_rows,
    check_totals,
    decimal_mark,
    number_fault,
    refuse_faults,
)
from pyspark_dslda._tables.features import gaps_note
from pyspark_dslda._tables.files.sources import read_table
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.label_sheet import with_labels
from pyspark_dslda._tables.survey import Survey, survey
from pyspark_dslda._tables.table import ReadOptions, Table
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._saved import Schema
from pyspark_dslda.cli._session import suit_width

_FAR = 3.0  # standard deviations


@dataclass(frozen=True)
class Prepared:
    """A table that a saved model can score."""

    table: Table
    found: Survey
    encoding: Encoding
    label: int | None
    places: list[int]  # of the encoding's columns


def read_options(args: Namespace, label: str, columns: Sequence[str] = ()) -> ReadOptions:
    return ReadOptions(
        format=args.format,
        encoding=args.encoding,
        separator=args.separator,
        sheet=args.sheet,
        no_header=args.no_header or bool(args.names),
        expected=(*columns, label),
        required=(*columns, label),
        transpose=args.transpose,
        label_elsewhere=label if args.labels else None,
    )


def rules_of(args: Namespace, table: Table, saved: Rules | None = None) -> Rules:
    """`saved`, with the flags' rules. `--missing A=B` is for column A, if there is one."""
    rules = saved or Rules()
    rules = replace(rules, replacements=rules.replacements | dict(args.replace))
    columns = Columns(table.names if args.missing or args.not_missing else [])
    for text in args.missing:
        cuts = [at for at, character in enumerate(text) if character == "=" and at]
        if at := next((at for at in cuts if columns.get(text[:at]) is not None), None):
            rules = rules.amended(text[:at], missing=[text[at + 1 :]])
            continue
        rules = replace(rules, missing=[*rules.missing, text])
        if cuts:
            table.notes.append(f"--missing={text} names no column, so it is a word for all of them")
    for column, text in args.not_missing:
        columns.find(column, "--not-missing")
        rules = rules.amended(column, kept=[text])
    if gaps := sorted(table.gaps - {*rules.replacements, *args.missing}):
        rules = replace(rules, missing=[*dict.fromkeys([*rules.missing, *gaps])])
        note = f"cells with the formula error {listing(gaps)} count as missing"
        table.notes += [note] * (note not in table.notes)
    return rules


def read_checked(
    spark: SparkSession, args: Namespace, options: ReadOptions, inspect: Callable[[Table], Survey]
) -> tuple[Table, Survey]:
    describe(spark, "reading the input")
    table = read_table(spark, args.input, options)
    if args.names:
        if table.has_header or len(args.names) != len(table.names):
            raise ValueError(
                f"--names gives {len(args.names)} names, but the input has {len(table.names)} "
                f"columns{' with names of their own' if table.has_header else ''}"
            )
        table.names = args.names
    if options.label_elsewhere:
        sheet = _read_sheet(spark, args, table, options.label_elsewhere)
        table = with_labels(table, sheet, options.label_elsewhere, getattr(args, "site", None))
    suit_width(spark, table)
    found = inspect(table)
    # Splitting by lines lets many tasks read a file, but fails at a line break inside quotes.
    if found.broken and table.format == "csv" and '"' in found.broken[1] and not options.multiline:
        return read_checked(spark, args, replace(options, multiline=True), inspect)
    check_rows(table, found)
    return table, found


def _read_sheet(spark: SparkSession, args: Namespace, table: Table, label: str) -> Table:
    """`--labels` is a file, or else another sheet of the input workbook."""
    options = ReadOptions(expected=(label,), required=(label,))
    if (
        table.format == "xlsx"
        and not re.search(r"[./:]", args.labels)
        and not Storage(spark).exists(args.labels)
    ):
        return read_table(spark, args.input, replace(options, sheet=args.labels))
    return read_table(spark, args.labels, options)


def prepare(
    spark: SparkSession, args: Namespace, saved: Schema, labelled: bool, new_levels: bool = True
) -> Prepared:
    """A category that `saved` lacks counts as missing; or without `new_levels` is refused."""
    encoding = saved.encoding
    label_name, by_number = saved.labels.column, saved.labels.above is not None
    numbers = [feature.column for feature in encoding.features if feature.levels is None]
    categories = [feature.column for feature in encoding.features if feature.levels is not None]
    options = replace(
        read_options(args, label_name, encoding.columns),
        required=(*encoding.columns, *[label_name] * labelled),
        numeric=(*numbers, *[label_name] * by_number),
        coded=(*categories, label_name),
        known=frozenset([*encoding.names, *(f"{label_name}={c}" for c in saved.labels.classes)]),
        header_optional=not saved.table.has_header,
        zero_based=saved.table.zero_based,
    )

    def locate(table: Table) -> tuple[list[int], int | None]:
        columns = Columns(table.names)
        places = columns.find_all(encoding.columns, "the model needs it")
        return places, columns.find(saved.labels.column, "the label") if labelled else None

    def inspect(table: Table) -> Survey:
        if not table.has_header and not args.names:
            table.names = _training_names(saved, len(table.names))
        known = set(saved.table.columns)
        table.suffix_repeats(lambda _, fresh: fresh in known)
        places, label = locate(table)
        coded = {p for p, f in zip(places, encoding.features, strict=False) if f.levels is not None}
        coded |= set() if label is None else {label}
        # The other columns of a text file go to the output, so their encoding matters too.
        wanted = range(len(table.names)) if table.format == "csv" else {*places, *coded}
        return survey(table, wanted, coded, label, rules_of(args, table, encoding.rules))

    table, found = read_checked(spark, args, options, inspect)
    places, label = locate(table)
    check_totals(found, None if labelled else table.notes)
    if table.format == "libsvm" and encoding.vector:
        table = _resize_libsvm(spark, args, options, table, saved.width)
    numeric = [p for p, f in zip(places, encoding.features, strict=False) if f.levels is None]
    usual = saved.table.decimal if table.separator == saved.table.separator else None
    decimal = args.decimal or decimal_mark(table, found, numeric, usual) or "."
    encoding = replace(encoding, decimal=decimal, **vars(rules_of(args, table, encoding.rules)))
    _check_features(table, found, places, encoding, new_levels)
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
    table: Table, found: Survey, places: list[int], encoding: Encoding, new_levels: bool
) -> None:
    used, faults = {}, []
    for place, feature in zip(places, encoding.features, strict=False):
        content = found.columns.get(place)
        if content is None:
            continue  # Of the wrong type, which the encoder refuses.
        used[place] = feature.column
        if feature.levels is None:
            truths = sum(n for text, n in content.spellings.items() if key(text) in TRUTH)
            if truths + content.readings[encoding.decimal].numbers < content.present:
                faults.append(number_fault(feature.column, content, encoding.decimal))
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
        if unseen and new_levels:
            table.notes.append(
                f"column {feature.column!r}: {listing(unseen)} did not occur in training, "
                "and count(s) as missing"
            )
        elif unseen:
            what = f"holds {listing(unseen)}, which the plan lacks (a new plan can add it)"
            flags = tuple(
                f"--missing={shlex.quote(f'{feature.column}={text}')}" for text in unseen[:5]
            )
            faults.append(Fault(feature.column, what, flags))
    refuse_faults(faults, training=False)
    table.notes += gaps_note(found, used, "the training mean" if new_levels else "this site's mean")


def level_notes(prepared: Prepared, model: DistributedSparseLDAModel) -> list[str]:
    """Of the columns in use whose mean is far from the training rows', as in other units."""
    record, encoding, far = model._record, prepared.encoding, []
    selected, places = set(model.selectedFeatures), encoding.places
    scales = {}  # Older models have only these, which are of the transformed features.
    if model.summary.featureTransform == "none":
        scales = dict(zip(record.featureNames, record.scales, strict=True))
    for feature, place in zip(encoding.features, prepared.places, strict=False):
        if feature.mean is None or places[feature.column][0] not in selected:
            continue
        content, spread = (
            prepared.found.columns.get(place),
            feature.spread or scales.get(feature.column),
        )
        if content and spread and (reading := content.readings[encoding.decimal]).fitted:
            # The mean of a few rows may be far off by chance.
            distance = abs(reading.mean - feature.mean) / spread
            if distance > _FAR * (1 + 1 / reading.fitted**0.5):
                far.append(
                    f"column {feature.column!r} has the mean {reading.mean:.4g}, {distance:.1f} "
                    f"standard deviations from the training rows' {feature.mean:.4g}; check its "
                    "units, and for codes that mean no value"
                )
    return far[:5] + [f"{len(far) - 5:,} more columns are as far off"] * (len(far) > 5)


def _resize_libsvm(
    spark: SparkSession, args: Namespace, options: ReadOptions, table: Table, width: int
) -> Table:
    """A LIBSVM file does not state its width, so it takes the model's."""
    found = table.frame.schema["c1"].metadata["numFeatures"]
    if found < width:
        return read_table(spark, args.input, replace(options, vector_size=width))
    if found > width:
        table.notes.append(f"ignored the features after {width}, which did not occur in training")
        plain = table.frame.select("c0", F.col("c1").alias("all", metadata={}))
        slicer = VectorSlicer(inputCol="all", outputCol="c1", indices=list(range(width)))
        return replace(table, frame=slicer.transform(plain).select("c0", "c1"))
    return table
