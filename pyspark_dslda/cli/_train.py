"""`dslda train`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, DistributedSparseLDAModel
from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._tables.checks import check_totals, decimal_mark
from pyspark_dslda._tables.encoder import encode, named
from pyspark_dslda._tables.features import choose_features, look_again
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.groups import group_column, repeated_ids
from pyspark_dslda._tables.labels import (
    Labels,
    file_column,
    label_column,
    learn_labels,
    site_column,
)
from pyspark_dslda._tables.survey import HELD_OUT, Content, Survey, survey
from pyspark_dslda._tables.table import Table
from pyspark_dslda.cli._arguments import flagged_options
from pyspark_dslda.cli._inputs import read_checked, read_options, rules_of
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result, training_result
from pyspark_dslda.cli._saved import (
    SavedModel,
    TrainingTable,
    check_model_path,
    lowest_hashes,
    save,
)
from pyspark_dslda.cli._wording import in_flags


@dataclass(frozen=True)
class _Roles:
    """The columns that the flags name."""

    label: int
    site: int | None
    group: int | None
    candidates: list[int]
    asked: set[int]
    categorical: set[int]
    forced: list[int]


@dataclass(frozen=True)
class TrainingData:
    #: The columns label, site and group (if any), held_out and features.
    frame: DataFrame
    rows: int
    encoding: Encoding
    labels: Labels
    table: TrainingTable
    notes: list[str]
    #: The Params that `--top`, `--force` and `--group` come to, once the columns are known.
    params: dict[str, Any]
    #: For each column of categories, those that only one row has.
    lone_levels: dict[str, list[str]]


def train(spark: SparkSession, args: Namespace) -> Result:
    estimator = estimator_of(args)
    check_model_path(Storage(spark), args.model, args.overwrite)
    data = read_training_data(spark, args, estimator.getOrDefault("maxFeatures"))
    estimator.setParams(**data.params)
    # Cached so that the text is parsed once more, not once for each pass of the fit and the error.
    frame = data.frame.persist()
    try:
        describe(spark, "fitting")
        training = frame.where(f"NOT {HELD_OUT}") if args.holdout else frame
        model, hashes = estimator.fit(named(training, data.encoding)), lowest_hashes(training)
        describe(spark, "measuring the error")
        error = _error(model, frame, args, data.rows)
    finally:
        frame.unpersist()
    describe(spark, "saving the model")
    model._record.notes = [*map(in_flags, model._record.notes)]
    saved = SavedModel(data.encoding, model, data.labels, data.table, hashes)
    save(spark, saved, args.model, args.overwrite)
    return training_result(saved, error, args.model, data.notes)


def read_training_data(spark: SparkSession, args: Namespace, max_features: int) -> TrainingData:
    def inspect(table: Table) -> Survey:
        own = {key(name) for name in (args.label, args.site, args.group) if name}
        if suffixed := table.suffix_repeats(lambda name, _: key(name) not in own):
            table.notes.append(
                f"some names are repeated, so these got a suffix: {listing(suffixed)}"
            )
        roles = _roles(table, args)
        table.frame = table.frame.withColumn(HELD_OUT, _held_out(table, roles, args))
        coded = roles.categorical | {roles.label} | (set() if roles.site is None else {roles.site})
        coded |= table.categorical & {*roles.candidates}
        return survey(table, {*roles.candidates, *coded}, coded, roles.label, rules_of(args, table))

    coded = [args.label, args.site or "", *args.categorical, *",".join(args.categorical).split(",")]
    numeric = (args.label,) * (args.positive_above is not None)
    options = replace(read_options(args, args.label), coded=tuple(coded), numeric=numeric)
    table, found = read_checked(spark, args, options, inspect)
    check_totals(found)
    roles = _roles(table, args)
    plain = {*roles.candidates} - roles.categorical - table.categorical
    rules = look_again(table, found, plain, roles.label, rules_of(args, table))
    shown_decimal = args.decimal or decimal_mark(table, found, roles.candidates)
    decimal = shown_decimal or "."
    labels = learn_labels(table, found, roles.label, args.positive_above, rules)
    label, counts = label_column(table, found, roles.label, labels, decimal, rules)
    if 0 in counts:
        raise ValueError(f"no row of {labels.column!r} is {labels.classes[counts.index(0)]}")
    if lone := [name for name, count in zip(labels.classes, counts, strict=True) if count == 1]:
        table.notes.append(f"only one row has the label {listing(lone)}; is it mistyped?")
    encoding = choose_features(
        table,
        found,
        roles.candidates,
        roles.asked,
        roles.categorical,
        decimal,
        rules,
    )
    if len(encoding.names) > max_features:
        raise ValueError(
            f"the columns make {len(encoding.names):,} features, and the limit is {max_features:,}"
            "; use --features or --drop, or --param maxFeatures=N"
        )

    added = {"label": label}
    if args.site_per_file:
        added["site"] = file_column(table, found).alias("site")
    elif roles.site is not None:
        added["site"] = site_column(table, found, roles.site).alias("site")
    if roles.group is not None and roles.group != roles.site:
        added["group"] = group_column(table, roles.group, rules).alias("group")
    params = {"groupCol": "site" if roles.group == roles.site else "group"} if args.group else {}
    if args.command == "train" and not args.group:
        table.notes += repeated_ids(table, set(roles.candidates) - roles.asked)
    table.frame = table.frame.select("*", *added.values())
    if sum(counts) < found.rows:
        table.frame = table.frame.where("label IS NOT NULL")
    names = [tidy(name) for name in table.names]
    written = TrainingTable(
        names,
        table.has_header,
        table.separator,
        shown_decimal,
        table.zero_based if table.format == "libsvm" else None,
    )
    params |= _list_params(encoding, [names[at] for at in roles.forced], args.top is not None)
    frame = encode(table, encoding, [*added, HELD_OUT])
    places = {name: at for at, name in enumerate(names)}
    single = {
        feature.column: _lone_levels(found.columns[places[feature.column]], feature.levels)
        for feature in encoding.features
        if feature.levels
    }
    return TrainingData(frame, sum(counts), encoding, labels, written, table.notes, params, single)


def _held_out(table: Table, roles: _Roles, args: Namespace) -> Column:
    if not args.holdout:
        return F.lit(False)
    if roles.group is None:
        return F.rand(args.seed) < args.holdout
    # Rows with no group stay in the fit, which refuses them.
    group = group_column(table, roles.group, rules_of(args, replace(table, notes=[])))
    return group.isNotNull() & (
        F.pmod(F.xxhash64(group, F.lit(args.seed)), 2**30) < args.holdout * 2**30
    )


def _lone_levels(content: Content, levels: list[str]) -> list[str]:
    counts: Counter[str] = Counter()
    for text, count in content.spellings.items():
        counts[key(text)] += count
    return [level for level in levels if counts[key(level)] == 1]


def _list_params(encoding: Encoding, forced: list[str], has_top: bool) -> dict[str, Any]:
    """A column counts as one, so all the dummies of a category are a group."""
    if encoding.vector and forced:
        raise ValueError(
            f"--force names columns, and the features are the vectors in {encoding.vector!r}; "
            "use --param forcedFeatures=[INDEX,...]"
        )
    places = encoding.places
    params = {
        "forcedFeatures": [j for column in forced for j in places[column]],
        "featureGroups": [
            at for c, at in places.items() if len(at) > 1 and (has_top or c in forced)
        ],
    }
    return {name: value for name, value in params.items() if value}


def estimator_of(args: Namespace) -> Any:
    params = flagged_options(args)
    is_tuned = params.pop("tune", False) or args.transform == "auto"
    estimator = DistributedSparseLDACV() if is_tuned else DistributedSparseLDA()
    if args.top is not None and args.top < 1:
        raise ValueError(f"--top must be 1 or more, not {args.top}")
    if args.site or args.site_per_file:
        params["siteCol"] = "site"
    if args.group:
        params["groupCol"] = "group"
    # The command owns the columns that pass between the stages.
    settable = [param.name for param in estimator.params if not param.name.endswith("Col")]
    for name, value in args.param:
        if name not in settable:
            raise ValueError(f"--param has no {name!r}; it sets {', '.join(settable)}")
        params[name] = value
    return estimator.setParams(**params)


def _roles(table: Table, args: Namespace) -> _Roles:
    columns = Columns(table.names)

    def find(name: str, flag: str) -> int:
        by_number = not table.has_header and name.strip().isdecimal()
        if by_number and 1 <= int(name) <= len(table.names):
            return int(name) - 1
        return columns.find(name, flag)

    def find_each(lists: Sequence[str], flag: str) -> list[int]:
        # A column's own name may hold a comma.
        parts = [[text] if columns.get(text) is not None else text.split(",") for text in lists]
        return [find(name, flag) for names in parts for name in names]

    label = find(args.label, "--label")
    site = find(args.site, "--site") if args.site else None
    group = find(args.group, "--group") if args.group else None
    features = find_each(args.features, "--features")
    categorical = find_each(args.categorical, "--categorical")
    forced, dropped = find_each(args.force, "--force"), find_each(args.drop, "--drop")
    if both := sorted(set(forced) & set(dropped)):
        raise ValueError(f"{table.names[both[0]]!r} is in both --force and --drop; pick one")
    if label in (site, group, *features, *forced):
        raise ValueError(f"the label {args.label!r} can't also be the site, the group or a feature")
    # The site is a feature only when it is asked for: a new site would have no coefficient.
    usual = set(features) or set(range(len(table.names))) - {site, group}
    asked = {*features, *categorical, *forced}
    candidates = (usual | asked) - {label, *dropped}
    return _Roles(label, site, group, sorted(candidates), asked, set(categorical), forced)


def _error(
    model: DistributedSparseLDAModel, data: DataFrame, args: Namespace, rows: int
) -> tuple[str, float, int]:
    """Which kind of error it is, the error, and the number of rows that it is from."""
    summary = model.summary
    if args.holdout:
        if rows == summary.numRows + summary.numSkipped:
            raise ValueError(f"--holdout {args.holdout:g} held out none of the {rows} rows")
        result = model.evaluate(data.where(HELD_OUT))
        return "held-out", result.error, result.numRows
    if summary.cvError is not None:
        return "cross-validated", summary.cvError, summary.numRows
    result = model.evaluate(data)
    return "training", result.error, result.numRows
