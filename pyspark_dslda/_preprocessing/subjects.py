"""Finds a column of subjects' IDs. A subject that is both fitted and tested flatters the error."""

import re
from collections.abc import Collection, Iterable
from functools import partial

import numpy as np
import pandas as pd

from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import named_like_id, tidy
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import Lookup, Table
from pyspark_dslda._preprocessing.groups import Groups
from pyspark_dslda._preprocessing.profile import Content, Profile

_SUBJECT = "(?i:patient|subject|participant|person|customer|client|user|member|account|student)"
_BARE_SUBJECT = re.compile(_SUBJECT + r"(?i:[\W_]?(no|nr|number|code))?\.?")
_FEW = 20  # With no more values, a column may well say which kind of subject.
_REPEATS = 0.05  # Fewer rows than this share can hardly move an error.
_AGREEMENT = 0.9  # κ of the labels within a value, from which it is all but one label a value
_COUNTED = 2**16  # Of more values, those with the lowest hashes stand for all.
_SAMPLE_ROWS = 30_000


def is_named_id(name: str, content: Content) -> bool:
    low, high = content.ends
    is_many = content.overflowed or len(content.spellings) > _FEW or high - low > _FEW
    return named_like_id(name) or bool(is_many and _BARE_SUBJECT.fullmatch(tidy(name)))


def subject_column(
    table: Table, found: Profile, columns: Collection[int], label: Lookup, rules: Rules, folds: int
) -> int | None:
    """Its values repeat, and it is named like an ID, or is text with one label to each value.

    Of several, one that is named after subjects wins, and else that whose labels agree most.
    """
    contents = {at: found.columns[at] for at in sorted(columns) if at in found.columns}
    named = [at for at, own in contents.items() if is_named_id(table.names[at], own)]
    texts = [at for at, own in contents.items() if own.overflowed or len(own.spellings) > _FEW]
    if not (suspects := [*dict.fromkeys([*named, *texts])]):
        return None
    needed = [*table.cells(suspects).columns, *label.cells.columns]
    rows = table.rows if named else table.rows.sampled(needed, _SAMPLE_ROWS / found.rows)
    count = partial(_count, [Groups.of(table, at, rules) for at in suspects], label)
    ranks = {}
    for at, *parts in zip(suspects, *rows.scan(needed, count), strict=True):
        counts = _lowest(parts).to_numpy()
        is_subject = at in named and bool(re.search(f"{_SUBJECT}|^(?i:id)$", table.names[at]))
        least = folds if is_subject else max(folds, _FEW + 1)
        if not least <= len(counts) <= (1 - _REPEATS) * counts.sum():
            continue
        if (kappa := _agreement(counts)) >= _AGREEMENT or at in named:
            ranks[at] = is_subject, kappa
    return max(ranks, key=ranks.__getitem__, default=None)


def _agreement(counts: np.ndarray) -> float:
    """Fleiss's (1971) κ of (values, classes) rows, among the values that repeat."""
    counts = counts[counts.sum(axis=1) > 1]
    sizes, shares = counts.sum(axis=1), counts.sum(axis=0) / counts.sum()
    agreed = np.sum((counts * (counts - 1)).sum(axis=1) / (sizes - 1)) / sizes.sum()
    chance = shares @ shares
    return float((agreed - chance) / (1 - chance)) if chance < 1 else 0.0


def _count(columns: list[Groups], label: Lookup, batches: Batches) -> list[pd.DataFrame]:
    """For each column: its rows by their value's hash, and by class."""
    found = [pd.DataFrame(index=np.array([], np.uint64)) for _ in columns]
    for batch in batches:
        labels = label(batch, float)
        for at, column in enumerate(columns):
            is_known = pd.notna(names := column(batch)) & ~np.isnan(labels)
            hashes, places = np.unique(pd.util.hash_array(names[is_known]), return_inverse=True)
            counts = np.zeros((len(hashes), int(labels[is_known].max(initial=0)) + 1))
            np.add.at(counts, (places, labels[is_known].astype(int)), 1)
            found[at] = _lowest([found[at], pd.DataFrame(counts, hashes)])
    return found


def _lowest(counts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(counts).groupby(level=0).sum().iloc[:_COUNTED]
