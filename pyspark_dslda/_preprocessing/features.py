"""Decides from the profile which columns become features, and how."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain, is_vector
from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, Encoding, Feature
from pyspark_dslda._cells.entries import MOST_ENTRIES
from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import (
    bare,
    finder,
    in_order,
    key,
    looks_numeric,
    tidy,
)
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message, joined, option
from pyspark_dslda._preprocessing.checks import Fault, is_censored, number_fault, refuse_faults
from pyspark_dslda._preprocessing.profile import Content, Profile, profile
from pyspark_dslda._preprocessing.subjects import is_named_id
from pyspark_dslda._settings.small_counts import MIN_ROWS, is_small

MAX_CATEGORIES = 1_000
_MOST_CODES = 100  # In a text file, more zero-padded values are as likely numbers of a fixed width.

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = r"\d{1,2}:[0-5]\d(:[0-5]\d(\.\d+)?)?( ?(?i:[ap]m))?"
_DAYS = (
    r"\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{1,4}",
    rf"\d{{1,2}}([ -][^\W\d]{{3,9}}[ -]|{_MONTH})\d{{2,4}}",
    rf"([^\W\d]+, )?({_MONTH}[ /-]?(\d{{1,2}}\w{{0,2}},? )?\d{{2,4}}|\d{{2,4}}[ -]{_MONTH})",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/(19|20)\d\d",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})(,?[ T:].*)?|{_TIME}")
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|dob)(?![a-z]))|[a-z]Date(?![a-z])")
_SERIAL_DAYS = 1000, 73_050  # 1902 to 2099; a day of the month or of the year is below them
# $12, 12%, (12), 12-, <12, 12 kg: numbers to a reader, and no use as categories. Not 10.0.0.1.
_AMOUNT = re.compile(
    r"[-+(]?[$€£¥<>]? ?-?(?!(\d+\.){3}\d+$)\d[\d.,]*( ?[$€£¥%)-]| [^\W\d][\w/]{0,5})?"
)
_WITH_UNIT = re.compile(r"[+−-]?([$€£¥]) ?-?[\d.,]+|[+−-]?[\d.,][\d., ]*([$€£¥%])")
_CODE = re.compile(r"[^\W\d].*\d.*|\d{4,}[^\W\d]{1,2}")  # PC 17599, or 85123A


def spell(content: Content, is_gap: Callable[[str], bool]) -> dict[str, str]:
    """The commonest spelling of each value by its key, but for those that mean no value."""
    if not content.spellings:
        return {}
    counts: Counter[str] = Counter()
    for text, count in content.spellings.items():
        counts[tidy(text)] += count
    names: dict[str, str] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], len(text), text)):
        if not is_gap(text):
            names.setdefault(text if text in content.apart else key(text), text)
    return names


def merged_note(column: str, content: Content, names: dict[str, str]) -> list[str]:
    """Letter case can carry meaning, as in the genotypes AA and Aa, so say where it is ignored."""
    others = {tidy(text) for text in content.spellings if key(text) in names} - {*names.values()}
    pairs = [f"{t!r} as {names[key(t)]!r}" for t in sorted(others) if not looks_numeric(t)]
    return [f"column {column!r}: read {', '.join(pairs[:3])}"] if pairs else []


def strays_note(column: str, content: Content, names: dict[str, str]) -> list[str]:
    """Of categories that a final period or an unseen character sets apart from another."""
    pairs = [
        f"{text!r} and {names[bare(text)]!r}"
        for text in names.values()
        if bare(text) != key(text) and bare(text) in names
    ]
    mend = "are separate categories; if that is a slip, mend it"
    return [f"column {column!r}: {'; '.join(pairs[:3])} {mend}"] if pairs else []


def look_again(
    table: Table, found: Profile, columns: Collection[int], label: int, rules: Rules
) -> Rules:
    """Profile anew those of `columns` that may be amounts in one unit, or categories with digits.

    It updates `found` and `table.categorical`, and gives the rules with those units.
    """
    units, wordy = {}, set()
    for index in (index for index in columns if index in found.columns):
        content = found.columns[index]
        if not (content.spellings or content.has_codes):
            continue
        numbers = max(reading.numbers for reading in content.readings.values())
        levels = spell(content, lambda _: False)
        signs = {m and (m[1] or m[2]) for m in map(_WITH_UNIT.fullmatch, levels.values())}
        if not numbers and _are_amounts(levels) and len(signs) == 1 and (sign := signs.pop()):
            units[index], rules = sign, rules.amended(table.names[index], unit=sign)
        elif content.has_codes or (
            0 < 2 * numbers < content.present
            and not (content.overflowed or _are_amounts(levels) or any(map(is_censored, levels)))
        ):
            wordy.add(index)
    if not units and not wordy:
        return rules
    again = profile(table, {*units, *wordy, label}, {*wordy, label}, label, rules).columns
    for index, sign in units.items():
        found.columns[index] = again[index]
        table.notes.append(f"column {table.names[index]!r}: read as numbers, without the {sign}")
    for index in sorted(wordy):
        levels = spell(again[index], rules.gap_test(table.names[index]))
        digits = [text for text in levels.values() if looks_numeric(text)]
        # Many different numbers among a few words are measurements that are mostly missing.
        is_coded = again[index].has_codes and (
            table.format not in ("csv", "xlsx") or len(levels) <= _MOST_CODES
        )
        if is_coded or (2 * len(digits) < len(levels) and not again[index].overflowed):
            found.columns[index] = again[index]
            table.categorical.add(index)
            table.notes.append(
                f"column {table.names[index]!r}: {listing(digits, 3)} name categories"
            )
    return rules


def gaps_note(
    found: Profile, used: dict[int, Feature], mean: str = "the average row's"
) -> list[str]:
    """`used` goes by the columns' places in the table."""
    gaps = {index: found.rows - found.columns[index].present for index in used}
    places = sorted(filter(gaps.__getitem__, gaps), key=lambda index: -gaps[index])
    fates = {_fate(used[index], mean) for index in places}
    note = Message(
        "{count:,} missing value(s) in {names}: {fates}",
        code="gaps",
        count=sum(gaps.values()),
        names=listing([used[at].column for at in places]),
        fates="; ".join(sorted(fates, reverse=True)),
    )
    return [note] if places else []


def _fate(feature: Feature, mean: str) -> str:
    if feature.has_gap_term:
        return "a gap that training often had may get a term of its own"
    if feature.levels is None:
        return f"a number becomes {mean}"
    if feature.shares and not feature.keeps_gaps:
        return "a category that training seldom lacked counts as the average row"
    return "a category" + " that training often lacked" * feature.keeps_gaps + " is all zeros"


def choose_features(
    table: Table,
    found: Profile,
    candidates: Sequence[int],
    asked: Collection[int],
    categorical: Collection[int],
    decimal: str,
    rules: Rules,
) -> Encoding:
    """Columns that were `asked` for by name are used or refused; others may be left out."""
    vectors = [index for index in candidates if is_vector(table.types[index])]
    if len(vectors) > 1:
        shown = listing([table.names[index] for index in vectors])
        text = "the columns {shown} all hold vectors; choose one with {@inputCols}"
        raise ValueError(Message(text, shown=shown))
    others = [index for index in candidates if index not in vectors]
    if vectors and table.names[vectors[0]] == "features":  # Spark's name for all the features
        if names := [table.names[index] for index in others]:
            table.notes.append(f"left out {listing(names)}: the vectors in 'features' are used")
        return Encoding(vector="features")

    columns, categorical = Columns(table.names), {*categorical, *table.categorical}
    features, faults = [], list[Fault | None]()
    lone = len(candidates) == 1
    left_out: dict[str, list[str]] = {}
    for index in others:
        name, content = tidy(table.names[index]), found.columns.get(index) or Content()
        levels = spell(content, rules.gap_test(name)) if content.spellings else {}
        reason = _unusable(
            name, table.types[index], content, levels, decimal, index in categorical, found.rows
        )
        if reason and index in asked:
            faults.append(Fault(name, f"can't be a feature: {reason}"))
        if index in table.annotations and index not in asked:
            reason = (
                "it names or describes the samples ({@inputCols} or {as_categories} takes it in)"
            )
        if not reason and index not in asked and content.counts_rows and not lone:
            reason = "it numbers the rows ({@inputCols} takes it in)"
        if not reason and index not in asked:
            reason = _unpromising(name, content, levels, decimal)
        if reason:
            if name or content.present:
                left_out.setdefault(reason, []).append(name or f"column {index + 1}")
            continue
        columns.get(name)  # Refuses a name that two columns have.
        reading = content.readings[decimal]
        if index in categorical or not _is_numeric(content, levels, decimal):
            features.append(_category(name, content, levels, found.rows))
            table.notes += merged_note(name, content, levels) + strays_note(name, content, levels)
        else:
            faults.append(number_fault(name, content, decimal))
            features.append(Feature(name, reading.mean, spread=reading.spread))
    if vectors and features:
        raise ValueError(_beside_vectors(table.names[vectors[0]], features))
    refuse_faults(faults, training=True)
    notes = [_left_out_note(*pair) for pair in left_out.items()]
    if not (features or vectors):
        text = "no column is left to use as a feature{why}"
        raise ValueError(Message(text, why=joined("; ", ["", *notes])))
    table.notes += notes
    if vectors:
        return Encoding(vector=table.names[vectors[0]])
    return Encoding(features, decimal=decimal, **vars(rules))


def _beside_vectors(name: str, features: list[Feature]) -> Message:
    return Message(
        "column {name!r} holds vectors, which can't join {others} (only an array of up to "
        "{most:,} numbers can, with no sites and no transform but curves; Spark's "
        "vector_to_array makes one). Pass {alone} "
        "for the vectors alone, or {without} for the rest",
        name=name,
        others=listing([feature.column for feature in features]),
        most=MOST_ENTRIES,
        alone=option("inputCols", [name]),
        without=option("dropCols", [name]),
    )


def _left_out_note(reason: str, names: list[str]) -> Message:
    """`reason` is a template."""
    fields = {"names": listing(names), "as_categories": option("categoricalCols", names[:4])}
    return Message("left out {names}: " + reason, "left_out", **fields)


def level_rows(content: Content, levels: Sequence[str]) -> list[int]:
    counts, find = Counter[int](), finder(levels)
    for text, count in content.spellings.items():
        counts[find(text)] += count
    return [counts[at] for at in range(len(levels))]


def without_rare_levels(
    encoding: Encoding, contents: Mapping[str, Content], min_rows: int
) -> tuple[Encoding, dict[str, int]]:
    """With only the levels that have `min_rows`; and how many others each column has, if any.

    A column that has no such level is left out.
    """
    features, unlisted = list(encoding.features), {}
    for at, feature in enumerate(features):
        if levels := feature.dummies:
            is_kept = [rows >= min_rows for rows in level_rows(contents[feature.column], levels)]
            if not all(is_kept):
                shares = feature.shares and [*compress(feature.shares, is_kept)]
                if shares and feature.shares:  # The gaps keep theirs.
                    total = 1 - sum(feature.shares) + sum(shares)
                    shares = [share / total for share in shares]
                kept = [*compress(levels, is_kept)]
                features[at] = replace(feature, levels=kept, shares=shares, has_rare_levels=True)
                unlisted[feature.column] = is_kept.count(False)
    features = [each for each in features if each.levels != []]
    if unlisted and not features:
        raise ValueError(
            f"no value of {listing([*unlisted])} has {min_rows} rows, so a model would show single "
            "rows; add rows or columns"
        )
    return replace(encoding, features=features), unlisted


def _category(name: str, content: Content, names: dict[str, str], rows: int) -> Feature:
    levels = in_order(list(names.values()))
    counts = level_rows(content, levels)
    keeps_gaps = rows - sum(counts) >= MIN_GAP_ROWS
    shares = [count / (rows if keeps_gaps else sum(counts)) for count in counts]
    return Feature(name, levels=levels, shares=shares, keeps_gaps=keeps_gaps)


def _is_numeric(content: Content, levels: dict[str, str], decimal: str) -> bool:
    """Whether the column is meant to hold numbers, be there words among them or not."""
    if not content.spellings or content.readings[decimal].numbers:
        return True
    return _are_amounts(levels)


def _are_amounts(levels: dict[str, str]) -> bool:
    amounts = [text for text in levels if _AMOUNT.fullmatch(text) and not _DATE.fullmatch(text)]
    return len(levels) > 5 and 2 * len(amounts) > len(levels)


def _is_mostly_text(content: Content, levels: dict[str, str], decimal: str) -> bool:
    return 2 * content.readings[decimal].numbers < content.present and not _are_amounts(levels)


def _unusable(
    name: str,
    kind: pa.DataType,
    content: Content,
    levels: dict[str, str],
    decimal: str,
    categorical: bool,
    rows: int,
) -> str | None:
    if not is_plain(kind):
        return "not numbers or text"
    if not content.present:
        return "no values"
    if is_small(content.present) and rows - content.present >= MIN_ROWS:
        return f"under {MIN_ROWS} values"
    if not name:
        return "no name in the header"
    too_many = content.overflowed or len(levels) > MAX_CATEGORIES
    if too_many and (categorical or _is_mostly_text(content, levels, decimal)):
        return f"over {MAX_CATEGORIES:,} different values, the limit for categories"
    return None


def _unpromising(name: str, content: Content, levels: dict[str, str], decimal: str) -> str | None:
    if is_named_id(name, content):
        return "named like an ID ({@inputCols} or {as_categories} takes it in)"
    low, high = content.ends
    if _DATE_NAME.search(name) and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1]:
        return "dates, as a spreadsheet numbers them ({@inputCols} takes them in)"
    if not _is_mostly_text(content, levels, decimal):
        codes = sum(map(bool, map(_CODE.fullmatch, levels)))
        words = len(levels) if content.overflowed else sum(content.spellings.values())
        if codes > max(5, words / 2):
            return "numbers mixed with codes, like an ID ({as_categories} takes it in)"
        return None
    if levels and all(_DATE.fullmatch(text) for text in levels.values()):
        return "dates or times ({as_categories} takes them in)"
    if len(levels) > max(5, content.present / 2):
        return "text that seldom repeats, like an ID ({as_categories} takes it in)"
    return None
