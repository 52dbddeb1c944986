"""Decides from the profile which columns become features, and how."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyspark_dslda._cells.arrays import is_plain, is_vector
from pyspark_dslda._cells.dates import are_packed
from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding, Feature
from pyspark_dslda._cells.entries import MOST_ENTRIES
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.text import in_order
from pyspark_dslda._messages import Message, joined, option
from pyspark_dslda._preprocessing.checks import Fault, number_fault, refuse_faults
from pyspark_dslda._preprocessing.labels import merged_note, strays
from pyspark_dslda._preprocessing.order import as_ordered
from pyspark_dslda._preprocessing.profile import MAX_LEVELS, Content, Profile
from pyspark_dslda._preprocessing.readings import Draft, are_amounts, are_dates
from pyspark_dslda._preprocessing.request import Roles
from pyspark_dslda._preprocessing.subjects import is_named_id
from pyspark_dslda._preprocessing.vocabulary import vocabularies
from pyspark_dslda._settings.small_counts import MIN_ROWS, is_small

_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|dob)(?![a-z]))|[a-z]Date(?![a-z])")
_SERIAL_DAYS = 1000, 73_050  # 1902 to 2099; a day of the month or of the year is below them
_CODE = re.compile(r"[^\W\d].*\d.*|\d{4,}[^\W\d]{1,2}")  # PC 17599, or 85123A
# The average row has a share of every level. It may add so many products to a row, in the mean.
_MOST_PRODUCTS = 25_000


def choose_features(
    draft: Draft,
    roles: Roles,
    orders: Mapping[str, Sequence[str]],
    min_rows: int,
    has_gap_terms: bool,
) -> tuple[Encoding, dict[str, int]]:
    """The encoding; and for each column that has levels with under `min_rows`, how many."""
    table, found = draft.table, draft.found
    vectors = [table.names[at] for at in roles.candidates if is_vector(table.types[at])]
    others = [at for at in roles.candidates if not is_vector(table.types[at])]
    if len(vectors) > 1:
        text = "the columns {shown} all hold vectors; choose one with {@inputCols}"
        raise ValueError(Message(text, shown=listing(vectors)))
    if vectors == ["features"]:  # Spark's name for all the features
        if names := [table.names[at] for at in others]:
            table.notes.append(f"left out {listing(names)}: the vectors in 'features' are used")
        return Encoding(vector="features"), {}

    texts = [at for at in others if at in roles.lists["text"] and is_plain(table.types[at])]
    words, columns = vocabularies(table, texts, min_rows), Columns(table.names)
    monotone = {*roles.lists["increasing"], *roles.lists["decreasing"]}
    features, faults = dict[int, Feature](), list[Fault | None]()
    left_out, unlisted = dict[str, list[str]](), dict[str, int]()
    for at in others:
        name, content, levels = draft.name(at), found.columns.get(at, Content()), draft.levels(at)
        if at in words:
            reason = "" if words[at] else f"no word is in {min_rows} rows"
            reason = "its words have no order" if at in monotone else reason
        else:
            reason = _unusable(draft, at, content, levels)
        if at not in roles.asked:
            reason = _unpromising(draft, at, content, levels, len(roles.candidates)) or reason
        elif reason:
            faults.append(Fault(name, f"can't be a feature: {reason}"))
        if reason:
            if name or content.present:
                left_out.setdefault(reason, []).append(name or f"column {at + 1}")
            continue
        columns.get(name)  # Refuses a name that two columns have.
        if at in words:
            features[at] = Feature(name, levels=words[at], kind="text")
        elif at not in table.categorical and (
            content.most_numbers or not levels or are_amounts(levels)
        ):
            faults.append(number_fault(name, content, draft.decimal))
            features[at] = _number(draft, at, has_gap_terms)
        else:
            table.notes += merged_note(name, content, levels) + _strays_note(name, levels)
            features[at] = _category(name, levels, found.rows, min_rows, has_gap_terms)
            if at in monotone:
                features[at] = as_ordered(features[at], levels, orders.get(name), table.notes)
            if rare := len(levels) - len(features[at].levels or ()):
                unlisted[name] = rare
    if vectors and features:
        raise ValueError(_beside_vectors(vectors[0], [*map(draft.name, features)]))
    refuse_faults(faults, training=True)
    notes = [_left_out_note(*pair) for pair in left_out.items()]
    if not (features or vectors):
        text = "no column is left to use as a feature{why}"
        raise ValueError(Message(text, why=joined("; ", ["", *notes])))
    table.notes += notes + gaps_note(found, features)
    if vectors:
        return Encoding(vector=vectors[0]), {}
    if not (kept := [feature for feature in features.values() if feature.levels != []]):
        raise ValueError(
            f"no value of {listing([*unlisted])} has {min_rows} rows, so a model would show single "
            "rows; add rows or columns"
        )
    if any(feature.kind == "age" for feature in kept):
        kept.append(Feature(draft.name(roles.of["time"]), kind="time"))
    return Encoding(kept, decimal=draft.decimal, **vars(draft.rules)), unlisted


def _number(draft: Draft, at: int, has_gap_terms: bool) -> Feature:
    name, content = draft.name(at), draft.found.columns[at]
    gaps = draft.found.gaps(at)
    return Feature(
        name,
        content.mean,
        spread=content.spread,
        has_gap_term=has_gap_terms and min(gaps, draft.found.rows - gaps) >= MIN_GAP_ROWS,
        codes=[*content.codes],
        kind="age" if draft.rules.dates_of(name) else "",
    )


def _category(
    name: str, levels: dict[str, int], rows: int, min_rows: int, has_gap_terms: bool
) -> Feature:
    kept = in_order([level for level, count in levels.items() if count >= min_rows])
    keeps_gaps = (gaps := rows - sum(levels.values())) >= MIN_GAP_ROWS
    total = sum(map(levels.__getitem__, kept)) + gaps * keeps_gaps
    feature = Feature(
        name,
        levels=kept,
        keeps_gaps=keeps_gaps,
        has_gap_term=keeps_gaps and has_gap_terms,
        has_rare_levels=len(kept) < len(levels),
    )
    if (rows - total) * len(kept) ** 2 > _MOST_PRODUCTS * rows:
        return feature
    return replace(feature, shares=[levels[level] / total for level in kept])


def _is_mostly_text(draft: Draft, content: Content, levels: dict[str, int]) -> bool:
    return 2 * content.numbers[draft.decimal] < content.present and not are_amounts(levels)


def _unusable(draft: Draft, at: int, content: Content, levels: dict[str, int]) -> str:
    if not is_plain(draft.table.types[at]):
        return "not numbers or text"
    if not content.present:
        return "no values"
    if is_small(content.present) and draft.found.rows - content.present >= MIN_ROWS:
        return f"under {MIN_ROWS} values"
    if not draft.name(at):
        return "no name in the header"
    is_category = at in draft.table.categorical or _is_mostly_text(draft, content, levels)
    if content.overflowed and is_category:
        return f"values that seldom repeat, or over {MAX_LEVELS:,} different values"
    return ""


def _unpromising(
    draft: Draft, at: int, content: Content, levels: dict[str, int], candidates: int
) -> str:
    """A template for `_left_out_note`."""
    name, (low, high) = draft.name(at), content.ends
    if at in draft.table.annotations:
        return "it names or describes the samples ({@inputCols} or {as_categories} takes it in)"
    if not (name and content.present) or draft.rules.dates_of(name):
        return ""
    if content.counts_rows and candidates > 1:
        return "it numbers the rows ({@inputCols} takes it in)"
    if is_named_id(name, content):
        return "named like an ID ({@inputCols} or {as_categories} takes it in)"
    if _DATE_NAME.search(name) and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1]:
        return "dates, as a spreadsheet numbers them ({@inputCols} takes them in)"
    if are_packed(content.ends) and not levels:
        return "dates such as 20240131 ({@timeCol} makes them ages, or {@inputCols} takes them in)"
    if not _is_mostly_text(draft, content, levels):
        codes = sum(map(bool, map(_CODE.fullmatch, levels)))
        if codes > max(5, sum(content.spellings.values()) / 2):
            return "numbers mixed with codes, like an ID ({as_categories} takes it in)"
    elif are_dates(levels):
        return "dates or times (beside {@timeCol}, dates of one clear spelling become ages)"
    elif content.overflowed or len(levels) > max(5, content.present / 2):
        return "text that seldom repeats, like an ID ({as_categories} or {as_text} takes it in)"
    return ""


def _left_out_note(reason: str, names: list[str]) -> Message:
    uses = {"as_categories": option("categoricalCols", names[:4])}
    uses["as_text"] = option("textCols", names[:4])
    return Message("left out {names}: " + reason, "left_out", names=listing(names), **uses)


def _beside_vectors(name: str, others: list[str]) -> Message:
    return Message(
        "column {name!r} holds vectors, which can't join {others} (only an array of up to "
        "{most:,} numbers can, outside a study's plan; Spark's vector_to_array makes one). Pass "
        "{alone} for the vectors alone, or {without} for the rest",
        name=name,
        others=listing(others),
        most=MOST_ENTRIES,
        alone=option("inputCols", [name]),
        without=option("dropCols", [name]),
    )


def _strays_note(column: str, levels: dict[str, int]) -> list[str]:
    pairs = "; ".join(f"{text!r} and {other!r}" for text, other in strays(levels)[:3])
    mend = "are separate categories; if that is a slip, mend it"
    return [f"column {column!r}: {pairs} {mend}"] if pairs else []


def gaps_note(
    found: Profile, used: dict[int, Feature], mean: str = "the average row's"
) -> list[str]:
    """`used` goes by the columns' places in the table."""
    gaps = {at: found.gaps(at) for at, feature in used.items() if feature.kind != "text"}
    places = sorted(filter(gaps.__getitem__, gaps), key=lambda at: -gaps[at])
    note = Message(
        "{count:,} missing value(s) in {names}: {fates}",
        code="gaps",
        count=sum(gaps.values()),
        names=listing([used[at].column for at in places]),
        fates="; ".join(sorted({_fate(used[at], mean) for at in places}, reverse=True)),
    )
    return [note] if places else []


def _fate(feature: Feature, mean: str) -> str:
    if feature.has_gap_term:
        return "they may get a term of their own, as training had many"
    if feature.dummies is None:
        return f"a number becomes {mean}"
    if feature.shares and not feature.keeps_gaps:
        return "a category that training seldom lacked counts as the average row"
    return "a category" + " that training often lacked" * feature.keeps_gaps + " is all zeros"
