"""From a raw table and a request to the rows of a fit: the steps, in their order."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.schema import Schema, TrainingTable
from pyspark_dslda._cells.spark_types import entry_names
from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message, by_interface, option
from pyspark_dslda._preprocessing.checks import check_totals, decimal_mark
from pyspark_dslda._preprocessing.entries import add_entries, offered_entries
from pyspark_dslda._preprocessing.features import choose_features
from pyspark_dslda._preprocessing.groups import Draw, Groups, hashed_cells, hold_out
from pyspark_dslda._preprocessing.labels import LabelReader, Sites, learn_labels
from pyspark_dslda._preprocessing.profile import Profile, profile
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader, vector_width
from pyspark_dslda._preprocessing.readings import Draft, read_codes, read_words
from pyspark_dslda._preprocessing.request import LISTS, Request, Roles, settings_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._preprocessing.subjects import is_named_id, subject_column, tell_spellings_apart
from pyspark_dslda._preprocessing.times import read_times
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import PERIODS, PIECEWISE
from pyspark_dslda._settings.ways import choose_way
from pyspark_dslda.core._fitting.screening import check_width, width_limit

_LEAST_GROUPS = 3  # that the folds take
_ROWS_PER_LEVEL_ROW = 30  # In a small table, a level is rare only if it has under this share.
_MOST_TOGETHER = 1000  # levels that enter a list at once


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


def learn(
    source: Source, request: Request, min_rows: int = 1, is_plan: bool = True
) -> TrainingData:
    """What the table holds, and how its rows become those of a fit. It notes what it decides.

    A level or a word is listed only if it has `min_rows`. A study's plan sees just an example of
    the rows, and so reads no codes, bands, arrays or subjects, and has no terms for gaps.
    """
    if request.text and request.options.get("featureTransform") == "steps":
        text = "a scorecard has no bins for words; unset {@textCols} or {@featureTransform='steps'}"
        raise ValueError(Message(text))
    table, found = _profiled(source, request, is_plan)
    check_totals(found)
    roles, params = request.roles(table), request.fit_params
    draft = Draft(table, found, roles.label, source.rules(table))
    read_words(draft, {*roles.candidates} - table.categorical, reads_bands=not is_plan)
    shown_decimal = source.decimal or decimal_mark(table, found, roles.candidates)
    draft.decimal = shown_decimal or "."
    numeric = (found.columns.keys() & roles.candidates) - table.categorical
    if draft.decimal != ".":
        misread = [at for at in numeric if found.columns[at].ambiguous]
        found.columns |= draft.again(misread, counts_tails=not is_plan)
    read_codes(draft, numeric)
    label, rows = _labels(draft, request)

    group: Any = Groups.of(table, roles.of["group"], draft.rules) if request.group else None
    if not is_plan:
        min_rows = max(min_rows, min(MIN_GAP_ROWS, found.rows // _ROWS_PER_LEVEL_ROW))
        tell_spellings_apart(draft, label, roles.candidates)
    if not (is_plan or group):
        roles, group = _with_subjects(draft, label, request, roles)
        # The user's own folds stay, and groups would turn one round into the path.
        has_folds = params.get("tune") or choose_way(settings_of(params)) == "path"
        if group and has_folds and not (request.fold or request.time):
            params["groupCol"] = "group"
    periods = None
    if request.time:
        others, count = {*roles.candidates} - table.categorical, params.get("numFolds") or PERIODS
        periods, latest = read_times(draft, label, roles.of["time"], others, count, request.holdout)
        if request.holdout:
            hold_out(table, latest.number)
    encoding, unlisted = choose_features(draft, roles, request.orders, min_rows, not is_plan)

    names = [*map(tidy, table.names)]
    params |= _lists(params, encoding, roles, names)
    features, settings = features_of(table, encoding), settings_of(params)
    check_width(features.width, *width_limit(settings))
    site = Sites.of_files(table, found) if request.site_per_file else None
    site = Sites.of(table, found, roles.of["site"]) if request.site else site
    if site and roles.of.get("group", -1) == roles.of.get("site"):
        group, params["groupCol"] = site, "site"
    like = Encoding(decimal=draft.decimal, **vars(draft.rules))
    weight, fold = (
        FeatureReader.of_number(table, roles.of[role], like) if role in roles.of else None
        for role in ("weight", "fold")
    )
    reader = TableReader(
        FeatureReader(table, encoding, features.width),
        label,
        None if settings.method == "centralized" else site,
        group if settings.groupCol else None,
        weight,
        fold or periods,
        settings.handleInvalid == "skip",
        bool(request.holdout),
    )
    zero_based = table.zero_based if table.format == "libsvm" else None
    written = TrainingTable(names, table.has_header, table.separator, shown_decimal, zero_based)
    weight_name = names[roles.of["weight"]] if weight else None
    schema = Schema(encoding, label.labels, written, features.width, weight_name)
    return TrainingData(table, reader, rows, schema, features, params, unlisted)


def _profiled(source: Source, request: Request, is_plan: bool) -> tuple[Table, Profile]:
    def inspect(table: Table) -> Profile:
        own = {key(name) for name in request.params.values()}
        if suffixed := table.suffix_repeats(lambda name, _: key(name) not in own):
            table.notes.append(
                f"some names are repeated, so these got a suffix: {listing(suffixed)}"
            )
        add_entries(table, [] if is_plan else offered_entries(table, request.roles(table)))
        roles, rules = request.roles(table), source.rules(table)
        if request.holdout and not request.time:
            groups = Groups.of(table, roles.of["group"], rules) if request.group else None
            _draw(table, request, groups)
        table.categorical |= {*roles.lists["categorical"]}
        columns = {*roles.candidates} - {*roles.lists["text"]}
        coded = (table.categorical & columns) | {roles.label, roles.of.get("site", roles.label)}
        columns |= {*coded, roles.of.get("time", roles.label)}
        return profile(table, columns, coded, roles.label, rules, counts_tails=not is_plan)

    listed = ",".join(request.categorical).split(",")
    coded = (request.label, request.site or "", *request.categorical, *listed)
    numeric = (request.label,) * (request.positive_above is not None)
    beside = [name for name in (request.site, request.weight, request.time) if name]
    return source.expecting(request.label, coded=coded, numeric=numeric).read(inspect, beside)


def _draw(table: Table, request: Request, groups: Groups | None) -> None:
    seed = request.options.get("seed", 0)
    hold_out(table, Draw(request.holdout or 0, seed, groups, hashed_cells(table)))


def _labels(draft: Draft, request: Request) -> tuple[LabelReader, int]:
    """With the number of rows that have one."""
    table = draft.table
    labels = request.labels or learn_labels(draft, request.positive_above, request.positive)
    reader = LabelReader(table.cells([draft.label]), labels, draft.rules, draft.decimal)
    if 0 in (counts := reader.class_rows(table, draft.found)):
        raise ValueError(f"no row of {labels.column!r} is {labels.classes[counts.index(0)]}")
    if lone := [name for name, count in zip(labels.classes, counts, strict=True) if count == 1]:
        table.notes.append(f"only one row has the label {listing(lone)}; is it mistyped?")
    return reader, sum(counts)


def _with_subjects(
    draft: Draft, label: LabelReader, request: Request, roles: Roles
) -> tuple[Roles, Groups | None]:
    """The held-out rows are drawn anew by a column of their IDs, which is then no feature."""
    table, folds = draft.table, request.options.get("numFolds") or _LEAST_GROUPS
    at = subject_column(draft, label, {*roles.candidates} - roles.asked, folds)
    if at is None:
        return roles, None
    groups = replace(Groups.of(table, at, draft.rules), alone=hashed_cells(table))
    if request.holdout and not request.time:
        _draw(table, request, groups)
    name, content = draft.name(at), draft.found.columns[at]
    if content.is_whole and not is_named_id(name, content):  # It may be a trait, such as an income.
        text = "its values seem to tell subjects apart, so the rows of each are held out together"
        draft.note(at, text, "subjects")
        return roles, groups
    text = (
        "left out {name!r}: read as subjects' IDs, so that each subject's rows are held out "
        "together ({as_categories} makes it a feature)"
    )
    as_categories = option("categoricalCols", [name])
    table.notes.append(Message(text, "subjects", name=name, as_categories=as_categories))
    return replace(roles, candidates=[each for each in roles.candidates if each != at]), groups


def features_of(table: Table, encoding: Encoding) -> Features:
    if not encoding.vector:
        return Features(names := encoding.names, len(names), categories=encoding.categories)
    at = Columns(table.names).find(encoding.vector, "the model needs it")
    if not (width := vector_width(table, at)):
        raise ValueError(f"the vectors in {encoding.vector!r} are empty")
    if table.format == "libsvm" and not table.zero_based:  # They keep the file's numbers.
        return Features([f"features_{j}" for j in range(1, width + 1)], width)
    return Features(entry_names("features", table.metadata.get(at, {}), width), width)


def _lists(
    params: dict[str, Any], encoding: Encoding, roles: Roles, names: list[str]
) -> dict[str, Any]:
    """The Params that list features.

    A forced category is a group. So is any under `numTopFeatures`, but for curves and steps.
    """
    places, found = encoding.places, dict[str, Any]()
    # The flags of missing values and of codes need not be monotone.
    for name, count in (("force", None), ("increasing", 1), ("decreasing", 1)):
        if encoding.vector and (roles.lists[name] or roles.together):
            text = "{param} names columns, and the features are the vectors in {name!r}; {how}"
            flags = f"use --param {LISTS[name]}=[INDEX,...]"
            how = by_interface("fit on the vectors themselves", flags=flags)
            raise ValueError(
                Message(text, param=option(LISTS[name]), name=encoding.vector, how=how)
            )
        found[LISTS[name]] = [
            j for at in roles.lists[name] for j in places.get(names[at], [])[:count]
        ]
    forced, joined = (
        {names[at] for at in own} for own in (roles.lists["force"], chain(*roles.together))
    )
    many = {column for column, own in places.items() if len(own) > _MOST_TOGETHER}
    many |= {names[at] for at in roles.lists["text"]}
    for column in sorted(many & (forced | joined)):
        raise ValueError(f"column {column!r} has too many levels or words to enter a model whole")
    has_top = params.get("numTopFeatures") and params.get("featureTransform") not in PIECEWISE
    whole = ({*places} if has_top else forced) - joined - many
    groups = [[j for at in own for j in places.get(names[at], [])] for own in roles.together]
    groups += [own for column, own in places.items() if len(own) > 1 and column in whole]
    return {param: own for param, own in (found | {"featureGroups": groups}).items() if own}
