"""The user's labels as class indices, and the user's sites as shard names."""

import posixpath
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_number, type_name
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._cells.text import (
    bare,
    finder,
    in_order,
    key,
    parse_numbers,
    tidy,
    trimmed,
)
from pyspark_dslda._io.table import FILE, Lookup, Table
from pyspark_dslda._messages import Message, by_interface
from pyspark_dslda._preprocessing.features import merged_note, spell
from pyspark_dslda._preprocessing.profile import MAX_SPELLINGS, Content, Profile
from pyspark_dslda.core._scans.runner import MAX_CLASSES


def learn_labels(
    table: Table,
    found: Profile,
    index: int,
    above: float | None,
    positive: str | None,
    rules: Rules,
) -> Labels:
    name, content = tidy(table.names[index]), _content(table, found, index)
    if above is not None:
        return Labels(name, [f"{above:g} or below", f"above {above:g}"], above)
    names = spell(content, rules.gap_test(name))
    kind = table.types[index]
    classes = in_order(list(names if is_number(kind) else names.values()))
    if len(classes) < 2:
        held = f"only the label {classes[0]!r}" if classes else "no labels"
        raise ValueError(f"column {name!r} has {held}; training needs at least two classes")
    if len(classes) > min(MAX_CLASSES, max(10, content.present / 2)):
        raise ValueError(
            Message(
                "column {name!r} has {count:,} different values in {rows:,} rows, too many for "
                "classes (the limit is {most:,}){advice}",
                name=name,
                count=len(classes),
                rows=content.present,
                most=MAX_CLASSES,
                advice=by_interface(flags="; --positive-above splits numbers"),
            )
        )
    for text in classes:
        if bare(text) != key(text) and bare(text) in names:
            raise ValueError(
                f"column {name!r} has both {names[bare(text)]!r} and {text!r}; mend one"
            )
    table.notes += merged_note(name, content, names)
    if positive is not None:
        if len(classes) > 2 or (second := finder(classes)(positive)) < 0:
            text = (
                "{@positiveLabel} is {positive!r}, and must be one of exactly two classes; column "
                "{name!r} has {classes}"
            )
            raise ValueError(Message(text, positive=positive, name=name, classes=listing(classes)))
        classes = [classes[1 - second], classes[second]]
    typed = is_number(kind) or kind == pa.bool_()
    return Labels(name, classes, type=type_name(kind) if typed else "string")


def label_column(
    table: Table,
    found: Profile,
    index: int,
    labels: Labels,
    decimal: str,
    rules: Rules,
    aliases: Mapping[str, str] | None = None,
    remedy: str = "",
) -> tuple[Lookup, list[int]]:
    """The class index of each row, None where it has no label, and the rows of each class.

    `aliases` give the classes of labels that the table writes in its own way.
    """
    content, is_gap = _content(table, found, index), rules.gap_test(table.names[index])
    texts = [text for text in content.spellings if not is_gap(text)]
    find, own = finder(labels.classes), {key(a): b for a, b in (aliases or {}).items()}
    if unknown := [name for name in own.values() if find(name) < 0]:
        raise ValueError(
            f"--map-label names {unknown[0]!r}; the classes are {listing(labels.classes)}"
        )
    indices = {text: float(find(own[key(text)])) for text in texts if key(text) in own}
    texts = [text for text in texts if text not in indices]
    if labels.above is None:
        indices |= {text: float(find(text)) for text in texts if find(text) >= 0}
        loose = {bare(name): float(place) for place, name in enumerate(labels.classes)}
        for text in (text for text in texts if text not in indices and bare(text) in loose):
            indices[text] = loose[bare(text)]
            table.notes.append(f"read the label {text!r} as {labels.classes[int(indices[text])]!r}")
        problem = f"which the model does not know; its labels are {listing(labels.classes)}"
    else:
        values = parse_numbers(trimmed(pa.array(texts, pa.string())), decimal)
        pairs = zip(texts, values, strict=True)
        indices |= {
            text: float(value > labels.above) for text, value in pairs if not np.isnan(value)
        }
        problem = "but the classes are split at a number"
    if odd := [text for text in texts if text not in indices]:
        skip = shlex.quote(f"{labels.column}={odd[0]}")
        if aliases is not None:
            remedy += f"pass --map-label={shlex.quote(f'{odd[0]}=CLASS')}, "
        advice = by_interface(flags=f", {remedy}or skip them with --missing={skip}")
        text = "column {name!r} holds {odd}, {problem}\nMend those rows{advice}."
        raise ValueError(
            Message(text, name=labels.column, odd=listing(odd), problem=problem, advice=advice)
        )
    counts = [0] * len(labels.classes)
    for text, place in indices.items():
        counts[int(place)] += content.spellings[text]
    if not sum(counts):
        raise ValueError(f"column {labels.column!r} has no labels")
    if unlabelled := found.rows - sum(counts):
        why = ""
        if words := sorted({tidy(text) for text in content.spellings if is_gap(text)} - {""}):
            keep = shlex.quote(f"{labels.column}={words[0]}")
            advice = by_interface(flags=f"; --not-missing={keep} makes it a class")
            why = Message(
                ", where {words} means no value{advice}", words=listing(words), advice=advice
            )
        text = "skipped {count:,} row(s) with no label in {name!r}{why}"
        table.notes.append(
            Message(text, "unlabelled", count=unlabelled, name=labels.column, why=why)
        )
    return Lookup(table.cells([index]), indices), counts


def site_column(table: Table, found: Profile, index: int) -> Lookup:
    """Only a blank cell is no site: NA may well be North America."""
    content = _content(table, found, index)
    names = spell(content, lambda text: not tidy(text))
    table.notes += merged_note(tidy(table.names[index]), content, names)
    sites = {text: names.get(key(text), "(no site)") for text in content.spellings}
    return Lookup(table.cells([index]), sites)


@dataclass(frozen=True)
class FileSites:
    """Each row's file, named by as much of its path as tells it from the others."""

    names: dict[str, str]

    @classmethod
    def of(cls, table: Table, found: Profile) -> "FileSites":
        if table.format == "table":
            raise ValueError("a catalog table has no files; name a column with --site")
        shared = len(posixpath.commonprefix(sorted(found.files)).rpartition("/")[0])
        return cls({path: unquote(path[shared:]).lstrip("/") for path in found.files})

    def __call__(self, batch: pa.RecordBatch) -> np.ndarray:
        coded = batch.column(FILE).dictionary_encode()
        names = [self.names[path] for path in coded.dictionary.to_pylist()]
        return np.array(names, object)[coded.indices.to_numpy()]


def _content(table: Table, found: Profile, index: int) -> Content:
    name = tidy(table.names[index])
    if index not in found.columns:
        kind = type_name(table.types[index])
        raise ValueError(f"column {name!r} holds {kind}, not one word or number a row")
    if found.columns[index].overflowed:
        raise ValueError(
            f"column {name!r} has over {MAX_SPELLINGS:,} different values, "
            "too many for labels or sites"
        )
    return found.columns[index]
