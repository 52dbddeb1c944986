"""The user's labels as class indices, and the user's sites as shard names."""

import posixpath
import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.arrays import Coded, is_number, type_name
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._cells.text import (
    bare,
    finder,
    in_order,
    key,
    looks_numeric,
    parse_numbers,
    tidy,
    trimmed,
)
from pyspark_dslda._io.table import FILE, Cells, Table
from pyspark_dslda._messages import Message, by_interface
from pyspark_dslda._preprocessing.profile import MAX_LEVELS, Content, Profile
from pyspark_dslda._preprocessing.readings import Draft, spell
from pyspark_dslda.core._scans.runner import MAX_CLASSES


def learn_labels(draft: Draft, above: float | None, positive: str | None) -> Labels:
    name, content = draft.name(at := draft.label), _content(draft.table, draft.found, draft.label)
    if above is not None:
        return Labels(name, [f"{above:g} or below", f"above {above:g}"], above)
    levels, kind = draft.levels(at), draft.table.types[at]
    classes = in_order([*map(key, levels)] if is_number(kind) else [*levels])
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
    for text, other in strays(classes):
        raise ValueError(f"column {name!r} has both {other!r} and {text!r}; mend one")
    draft.table.notes += merged_note(name, content, levels)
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


def merged_note(column: str, content: Content, levels: Collection[str]) -> list[str]:
    """Letter case can carry meaning, as in the genotypes AA and Aa, so say where it is ignored."""
    names = {key(level): level for level in levels}
    others = {tidy(text) for text in content.spellings if key(text) in names} - {*levels}
    pairs = [f"{t!r} as {names[key(t)]!r}" for t in sorted(others) if not looks_numeric(t)]
    return [f"column {column!r}: read {', '.join(pairs[:3])}"] if pairs else []


def strays(levels: Collection[str]) -> list[tuple[str, str]]:
    """Each that only a final period or an unseen character sets apart from another; and that."""
    names = {key(level): level for level in levels}
    odd = (text for text in levels if not (text.isprintable() and text[-1:].isalnum()))
    return [(t, names[bare(t)]) for t in odd if bare(t) != key(t) and bare(t) in names]


@dataclass(frozen=True)
class LabelReader:
    """Gives each row's class, or NaN. `class_rows` refuses a label that is none of the classes."""

    cells: Cells
    labels: Labels
    rules: Rules
    decimal: str
    aliases: Mapping[str, str] = field(default_factory=dict)  # by key, of a table's own labels

    @property
    def columns(self) -> list[str]:
        return self.cells.columns

    def __call__(self, batch: pa.RecordBatch) -> np.ndarray:
        texts, codes = self.cells.texts(batch)
        return np.where((found := self._indices(texts)) < 0, np.nan, found)[codes[:, 0]]

    def _indices(self, cells: pa.Array) -> np.ndarray:
        """NaN for no label, and -1 for an unknown one."""
        labels, texts, find = self.labels, cells.to_pylist(), finder(self.labels.classes)
        if labels.above is None:
            loose = {bare(name): at for at, name in enumerate(labels.classes)}
            found = [find(text) if find(text) >= 0 else loose.get(bare(text), -1) for text in texts]
        else:
            numbers = parse_numbers(trimmed(cells), self.decimal)
            found = np.where(np.isnan(numbers), -1, numbers > labels.above).tolist()
        is_gap, aliases = self.rules.gap_test(labels.column), self.aliases
        pairs = zip(texts, found, strict=True)
        found = [find(aliases[key(text)]) if key(text) in aliases else at for text, at in pairs]
        return np.where([*map(is_gap, texts)], np.nan, found)

    def class_rows(self, table: Table, found: Profile, remedy: str | None = None) -> list[int]:
        """It notes the rows that it skips. With a `remedy`, it also suggests --map-label."""
        labels, content = self.labels, _content(table, found, self.cells.indices[0])
        name, classes, find = labels.column, listing(labels.classes), finder(labels.classes)
        for unknown in (each for each in self.aliases.values() if find(each) < 0):
            raise ValueError(f"--map-label names {unknown!r}; the classes are {classes}")
        texts, counts = [*content.spellings], [0] * len(labels.classes)
        indices = dict(zip(texts, self._indices(pa.array(texts, pa.string())), strict=True))
        if odd := [text for text in texts if indices[text] < 0]:
            problem = f"which the model does not know; its labels are {classes}"
            problem = problem if labels.above is None else "but the classes are split at a number"
            mapping = f"{remedy}pass --map-label={shlex.quote(f'{odd[0]}=CLASS')}, "
            skip = f"or skip them with --missing={shlex.quote(f'{name}={odd[0]}')}"
            advice = by_interface(flags=f", {mapping * (remedy is not None)}{skip}")
            text = "column {name!r} holds {odd}, {problem}\nMend those rows{advice}."
            fields = {"odd": listing(odd), "problem": problem, "advice": advice}
            raise ValueError(Message(text, name=name, **fields))
        for text, at in ((text, int(at)) for text, at in indices.items() if at >= 0):
            counts[at] += content.spellings[text]
            if labels.above is None and find(text) < 0 and key(text) not in self.aliases:
                table.notes.append(f"read the label {text!r} as {labels.classes[at]!r}")
        if not sum(counts):
            raise ValueError(f"column {name!r} has no labels")
        if unlabelled := found.rows - sum(counts):
            words = sorted({tidy(text) for text in texts if np.isnan(indices[text])} - {""})
            table.notes.append(_unlabelled_note(name, unlabelled, words))
        return counts


def _unlabelled_note(name: str, count: int, words: list[str]) -> Message:
    text = "skipped {count:,} row(s) with no label in {name!r}"
    text += ", where {words} means no value{advice}" * bool(words)
    keep = shlex.quote(f"{name}={min(words, default='')}")
    advice = by_interface(flags=f"; --not-missing={keep} makes it a class")
    return Message(text, "unlabelled", count=count, name=name, words=listing(words), advice=advice)


@dataclass(frozen=True)
class Sites:
    """Gives each row's site, by the text of its cell; or with no `cells`, by its file."""

    names: dict[str, str]
    cells: Cells | None = None

    @classmethod
    def of(cls, table: Table, found: Profile, at: int) -> "Sites":
        """Only a blank cell is no site: NA may well be North America."""
        levels = spell(content := _content(table, found, at), lambda text: not tidy(text))
        table.notes += merged_note(tidy(table.names[at]), content, levels)
        names = {key(level): level for level in levels}
        sites = {text: names.get(key(text), "(no site)") for text in content.spellings}
        return cls(sites, table.cells([at]))

    @classmethod
    def of_files(cls, table: Table, found: Profile) -> "Sites":
        """Each is named by as much of its path as tells it from the others."""
        if table.format == "table":
            raise ValueError("a catalog table has no files; name a column with --site")
        shared = len(posixpath.commonprefix(sorted(found.files)).rpartition("/")[0])
        return cls({path: unquote(path[shared:]).lstrip("/") for path in found.files})

    @property
    def columns(self) -> list[str]:
        return self.cells.columns if self.cells else [FILE]

    def __call__(self, batch: pa.RecordBatch) -> np.ndarray:
        texts, codes = (
            self.cells.texts(batch) if self.cells else Coded.of([batch[FILE]], len(batch))
        )
        return np.array([*map(self.names.get, texts.to_pylist())], object)[codes[:, 0]]


def _content(table: Table, found: Profile, at: int) -> Content:
    name, kind = tidy(table.names[at]), type_name(table.types[at])
    if at not in found.columns:
        raise ValueError(f"column {name!r} holds {kind}, not one word or number a row")
    if found.columns[at].overflowed:
        raise ValueError(
            f"column {name!r} has over {MAX_LEVELS:,} different values, "
            "too many for labels or sites"
        )
    return found.columns[at]
