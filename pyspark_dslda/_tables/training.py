"""A fit on a raw table: profile it, choose its features, and fit. Every front end comes here."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.schema import Schema, TrainingTable
from pyspark_dslda._cells.spark_types import entry_names
from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._io.table import Lookup, Table
from pyspark_dslda._messages import Message, by_interface, option
from pyspark_dslda._preprocessing.checks import check_totals, decimal_mark
from pyspark_dslda._preprocessing.entries import add_entries, offered_entries, with_entries
from pyspark_dslda._preprocessing.features import (
    choose_features,
    gaps_note,
    look_again,
    without_rare_levels,
)
from pyspark_dslda._preprocessing.groups import Groups, hashed_cells, with_held_out
from pyspark_dslda._preprocessing.labels import FileSites, label_column, learn_labels, site_column
from pyspark_dslda._preprocessing.order import as_ordered
from pyspark_dslda._preprocessing.profile import Profile, profile
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader, vector_width
from pyspark_dslda._preprocessing.refinements import (
    least_level_rows,
    tell_spellings_apart,
    with_bands,
    with_codes,
    with_gap_terms,
)
from pyspark_dslda._preprocessing.request import Request, Roles, settings_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._preprocessing.subjects import subject_column
from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.settings import PIECEWISE
from pyspark_dslda._settings.small_counts import MIN_ROWS
from pyspark_dslda._settings.ways import choose_way, has_first_round, names_the_papers_round
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel, checked_thresholds
from pyspark_dslda._tables.monitoring import training_bins
from pyspark_dslda._tables.scorecard import card_of_table
from pyspark_dslda._tables.scoring import measure
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._fitting.screening import check_width, width_limit

_LEAST_GROUPS = 3  # that the folds take


@dataclass(frozen=True)
class TrainingData:
    table: Table
    reader: TableReader
    rows: int  # that have a label
    schema: Schema
    features: Features
    #: The fit's Params, now that the columns are known.
    params: dict[str, Any]
    #: The columns that have levels too rare to be listed, and how many.
    unlisted: dict[str, int]
    roles: Roles


def check_request(request: Request) -> None:
    """All that can be refused before a row is read."""
    params = request.fit_params
    params |= {"groupCol": "site"} if request.group and request.group == request.site else {}
    checked_thresholds(params.get("thresholds"))
    check_settings(settings_of(params))


def learn(
    source: Source, request: Request, min_rows: int = 1, finds_subjects: bool = False
) -> TrainingData:
    """What the table holds, and how its rows become those of a fit. It notes what it decides.

    A level is listed only if it has `min_rows`. If it `finds_subjects`, their IDs are the groups.
    """
    table, found = _profiled(source, request)
    check_totals(found)
    roles = with_entries(request.roles(table), table)
    plain = {*roles.candidates} - roles.categorical - table.categorical
    rules = look_again(table, found, plain, roles.label, source.rules(table))
    if is_refined := request.is_refined:
        plain -= table.categorical
        rules = with_bands(table, found, plain, roles.label, rules)
        rules = with_codes(table, found, plain, roles.label, rules)
    shown_decimal = source.decimal or decimal_mark(table, found, roles.candidates)
    decimal = shown_decimal or "."
    if labels := request.labels:
        places = {name: float(at) for at, name in enumerate(labels.classes)}
        label, rows = (
            Lookup(table.cells([roles.label]), places),
            found.columns[roles.label].spellings,
        )
        counts = [rows[name] for name in places]
    else:
        positive = request.positive_above, request.positive
        labels = learn_labels(table, found, roles.label, *positive, rules)
        label, counts = label_column(table, found, roles.label, labels, decimal, rules)
    if 0 in counts:
        raise ValueError(f"no row of {labels.column!r} is {labels.classes[counts.index(0)]}")
    if lone := [name for name, count in zip(labels.classes, counts, strict=True) if count == 1]:
        table.notes.append(f"only one row has the label {listing(lone)}; is it mistyped?")
    subjects = None
    if finds_subjects and roles.group is None:
        roles, subjects = _with_subjects(table, found, request, roles, label, rules)
    if is_refined:
        tell_spellings_apart(table, found, roles.candidates, label)
    chosen = roles.candidates, roles.asked, roles.categorical
    encoding = choose_features(table, found, *chosen, decimal, rules)

    names = [tidy(name) for name in table.names]
    if is_refined:
        encoding = with_gap_terms(table, found, encoding)
        min_rows = max(min_rows, least_level_rows(found.rows))
    at_of = {name: at for at, name in enumerate(names)}
    table.notes += gaps_note(found, {at_of[each.column]: each for each in encoding.features})
    contents = {names[at]: content for at, content in found.columns.items()}
    monotone = {names[at] for at in (*roles.increasing, *roles.decreasing)}
    ordered = [
        as_ordered(f, contents[f.column], request.orders, table.notes)
        if f.column in monotone
        else f
        for f in encoding.features
    ]
    encoding = replace(encoding, features=ordered)
    encoding, unlisted = without_rare_levels(encoding, contents, min_rows)
    params = _with_lists(request.fit_params, encoding, roles, names)
    # The user's own folds stay, and groups would turn one round into the path.
    is_path = choose_way(settings_of(params)) == "path"
    if subjects and roles.fold is None and (is_path or params.get("tune")):
        params["groupCol"] = "group"
    features, settings = features_of(table, encoding), settings_of(params)
    check_width(features.width, *width_limit(settings))
    site: Any = FileSites.of(table, found) if request.site_per_file else None
    site = site if roles.site is None else site_column(table, found, roles.site)
    group = subjects if roles.group is None else Groups.of(table, roles.group, rules)
    if roles.group is not None and roles.group == roles.site:
        group, params["groupCol"] = site, "site"
    like = Encoding(decimal=decimal, **vars(rules))
    weight, fold = (
        None if at is None else FeatureReader.of_number(table, at, like)
        for at in (roles.weight, roles.fold)
    )
    reader = TableReader(
        FeatureReader(table, encoding, features.width),
        label,
        len(labels.classes),
        None if settings.method == "centralized" else site,
        group if settings.groupCol else None,
        weight,
        fold,
        settings.handleInvalid == "skip",
        bool(request.holdout),
    )

    zero_based = table.zero_based if table.format == "libsvm" else None
    written = TrainingTable(names, table.has_header, table.separator, shown_decimal, zero_based)
    weight_name = None if roles.weight is None else names[roles.weight]
    schema = Schema(encoding, labels, written, features.width, weight_name)
    return TrainingData(table, reader, sum(counts), schema, features, params, unlisted, roles)


def _with_subjects(
    table: Table, found: Profile, request: Request, roles: Roles, label: Lookup, rules: Rules
) -> tuple[Roles, Groups | None]:
    """A column of their IDs is no feature, and the held-out rows are drawn anew by it."""
    folds = request.options.get("numFolds") or _LEAST_GROUPS
    at = subject_column(table, found, {*roles.candidates} - roles.asked, label, rules, folds)
    if at is None:
        return roles, None
    groups = replace(Groups.of(table, at, rules), alone=hashed_cells(table))
    if request.holdout:
        seed = request.options.get("seed", 0)
        table.rows = with_held_out(table, request.holdout, seed, groups).rows
    name = tidy(table.names[at])
    text = (
        "left out {name!r}: read as subjects' IDs, so that each subject's rows are held out "
        "together ({as_categories} makes it a feature)"
    )
    as_categories = option("categoricalCols", [name])
    table.notes.append(Message(text, "subjects", name=name, as_categories=as_categories))
    return replace(roles, candidates=[each for each in roles.candidates if each != at]), groups


def _profiled(source: Source, request: Request) -> tuple[Table, Profile]:
    def inspect(table: Table) -> Profile:
        own = {key(name) for name in request.params.values()}
        if suffixed := table.suffix_repeats(lambda name, _: key(name) not in own):
            table.notes.append(
                f"some names are repeated, so these got a suffix: {listing(suffixed)}"
            )
        roles = request.roles(table)
        if request.holdout:
            rules, seed = source.rules(replace(table, notes=[])), request.options.get("seed", 0)
            groups = None if roles.group is None else Groups.of(table, roles.group, rules)
            table.rows = with_held_out(table, request.holdout, seed, groups).rows
        if request.is_refined:
            add_entries(table, offered_entries(table, roles))
            roles = with_entries(roles, table)
        coded = roles.categorical | {roles.label} | (set() if roles.site is None else {roles.site})
        coded |= table.categorical & {*roles.candidates}
        columns = {*roles.candidates, *coded}
        return profile(table, columns, coded, roles.label, source.rules(table), request.is_refined)

    listed = ",".join(request.categorical).split(",")
    coded = (request.label, request.site or "", *request.categorical, *listed)
    numeric = (request.label,) * (request.positive_above is not None)
    beside = [name for name in (request.site, request.weight) if name]
    return source.expecting(request.label, coded=coded, numeric=numeric).read(inspect, beside)


def features_of(table: Table, encoding: Encoding) -> Features:
    if not encoding.vector:
        return Features(names := encoding.names, len(names), categories=encoding.categories)
    at = Columns(table.names).find(encoding.vector, "the model needs it")
    if not (width := vector_width(table, at)):
        raise ValueError(f"the vectors in {encoding.vector!r} are empty")
    if table.format == "libsvm" and not table.zero_based:  # They keep the file's numbers.
        return Features([f"features_{j}" for j in range(1, width + 1)], width)
    return Features(entry_names("features", table.metadata.get(at, {}), width), width)


def _with_lists(
    params: dict[str, Any], encoding: Encoding, roles: Roles, names: list[str]
) -> dict[str, Any]:
    """A forced category is a group. So is any under `numTopFeatures`, but for curves and steps."""
    signed = {"increasingFeatures": roles.increasing, "decreasingFeatures": roles.decreasing}
    for param, named in ({"forcedFeatures": roles.forced or roles.together} | signed).items():
        if encoding.vector and named:
            text = "{param} names columns, and the features are the vectors in {name!r}; {how}"
            flags = f"use --param {param}=[INDEX,...]"
            how = by_interface("fit on the vectors themselves", flags=flags)
            raise ValueError(Message(text, param=option(param), name=encoding.vector, how=how))
    places = encoding.places
    has_top = params.get("numTopFeatures") and params.get("featureTransform") not in PIECEWISE
    forced, joined = (
        [names[at] for at in roles.forced],
        {names[at] for at in chain(*roles.together)},
    )
    groups = [[j for at in own for j in places.get(names[at], [])] for own in roles.together]
    groups += [
        entries
        for column, entries in places.items()
        if len(entries) > 1 and column not in joined and (has_top or column in forced)
    ]
    lists = {"forcedFeatures": [j for column in forced for j in places.get(column, [])]}
    for param, own in signed.items():  # The flags of missing values and of codes are free.
        lists[param] = [j for at in own for j in places.get(names[at], [])[:1]]
    return params | {name: v for name, v in (lists | {"featureGroups": groups}).items() if v}


def train(
    source: Source, request: Request, measures: bool = False
) -> tuple[FittedModel, list[str], Evaluation | None]:
    """The model, and the notes on the table.

    If it `measures`, one more scan gives the results on the held-out rows, or else on all.
    """
    check_request(request)
    transform, asked = request.options.get("featureTransform"), settings_of(request.fit_params)
    if (is_default := not transform) and not has_first_round(asked):
        request = replace(request, options={**request.options, "featureTransform": "curves"})
    # Sites read their columns as a study's plan does, and the paper's way as they are.
    is_plain = transform or asked.siteCol or names_the_papers_round(asked)
    request = replace(request, is_refined=transform in PIECEWISE or not is_plain)
    data = learn(source, request, MIN_ROWS, finds_subjects=True)
    if is_default and data.schema.encoding.vector:
        data = replace(data, params=data.params | {"featureTransform": None})
    table, schema = data.table, data.schema
    if data.unlisted:
        text = "values of {names} that few rows have are not named, and count as the average row"
        table.notes.append(Message(text, "rare_levels", names=listing([*data.unlisted])))
    settings = with_indices(settings_of(data.params), data.features)
    settings = replace(settings, dummies=tuple(chain(*data.features.categories)))
    if settings.numTopFeatures:
        grouped, places = {*chain(*settings.featureGroups or ())}, schema.encoding.places.values()
        columns = (tuple(own) for own in places if len(own) > 1 and own[0] not in grouped)
        settings = replace(settings, columns=tuple(columns))
    # Text is slow to parse, and a view may be slow to compute.
    with table.rows.cached() if measures and table.format != "parquet" else nullcontext():
        source.engine.describe("fitting")
        result = fit(table.rows.runner(data.reader, settings), settings)
        model = FittedModel.of(
            result,
            settings,
            data.features,
            schema.labels.classes,
            is_of_table=not schema.encoding.vector,
        )
        own = {"groupCol": None, **request.params, "positiveLabel": request.positive}
        model = model.on_table(schema, data.params | own)
        if not request.group and settings.groupCol:  # It would name subjects.
            model.record.groupErrors = None
        if model.has_card and not schema.encoding.vector:
            model.record.card = card_of_table(table, data.reader, model)
        model.record.bins = training_bins(table, data.reader, model)
        if not measures:
            return model, table.notes, None
        if request.holdout and data.rows == model.summary.numRows + model.summary.numSkipped:
            raise ValueError(f"--holdout {request.holdout:g} held out none of the {data.rows} rows")
        source.engine.describe("measuring the error")
        model.record.settled()  # while the rows are cached
        evaluation, model.record.inputSums = measure(table, data.reader, model)
    return model, table.notes, evaluation
