"""What a column's values show by their classes: subjects' IDs, and spellings that differ.

A subject that is both fitted and tested flatters the error.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pyspark_dslda._cells.encoding import MIN_GAP_ROWS
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import key, named_like_id, tidy
from pyspark_dslda._preprocessing.class_counts import class_counts
from pyspark_dslda._preprocessing.labels import LabelReader
from pyspark_dslda._preprocessing.profile import Content
from pyspark_dslda._preprocessing.readings import Draft

_SUBJECT = "(?i:patient|subject|participant|person|customer|client|user|member|account|student)"
_BARE_SUBJECT = re.compile(_SUBJECT + r"(?i:[\W_]?(no|nr|number|code))?\.?")
_FEW = 20  # With no more values, a column may well say which kind of subject.
_REPEATS = 0.05  # Fewer rows than this share can hardly move an error.
_AGREEMENT = 0.9  # κ of the labels within a value, from which it is all but one label a value
_MOST_NUMBERED = 30  # columns of whole numbers that are looked at, from either end of the table
_ROWS = 100_000  # that are looked at in each partition
_MOST_CODES = 30  # different cells in a column of numbers, if 1.1 and 1.10 may be two
_LEVEL = 0.001  # of the test of whether two spellings mean different things


def is_named_id(name: str, content: Content) -> bool:
    is_many = len(content.spellings) > _FEW or content.ends[1] - content.ends[0] > _FEW
    return named_like_id(name) or bool(is_many and _BARE_SUBJECT.fullmatch(tidy(name)))


def subject_column(
    draft: Draft, label: LabelReader, columns: Collection[int], folds: int
) -> int | None:
    """Its values repeat, and it is named like an ID, or has one label to each value.

    Of several, one that is named after subjects wins, and else that whose labels agree most.
    """
    contents = {at: draft.found.columns[at] for at in sorted(draft.found.columns.keys() & columns)}
    named = [at for at, own in contents.items() if is_named_id(draft.name(at), own)]
    texts = [at for at, own in contents.items() if len(own.spellings) > _FEW]
    whole = [at for at, own in contents.items() if own.is_whole and np.ptp(own.ends) > _FEW]
    suspects = {*named, *texts, *whole[:_MOST_NUMBERED], *whole[-_MOST_NUMBERED:]}
    ranks = {}
    for at, counts in class_counts(draft, label, sorted(suspects), _ROWS).items():
        counts = counts.drop("", errors="ignore")
        is_subject = at in named and bool(re.search(f"{_SUBJECT}|^(?i:id)$", draft.name(at)))
        least = folds if is_subject else max(folds, _FEW + 1)
        if not least <= len(counts) <= (1 - _REPEATS) * counts.to_numpy().sum():
            continue
        kappa = _agreement(counts.to_numpy())
        if at in named or (kappa >= _AGREEMENT and (at not in whole or _is_arbitrary(counts))):
            ranks[at] = is_subject, at not in whole, kappa
    return max(ranks, key=ranks.__getitem__, default=None)


def _agreement(counts: np.ndarray) -> float:
    """Fleiss's (1971) κ of (values, classes) rows, among the values that repeat."""
    counts = counts[counts.sum(axis=1) > 1]
    sizes, shares = counts.sum(axis=1), counts.sum(axis=0) / counts.sum()
    agreed = np.sum((counts * (counts - 1)).sum(axis=1) / (sizes - 1)) / sizes.sum()
    chance = shares @ shares
    return float((agreed - chance) / (1 - chance)) if chance < 1 else 0.0


def _is_arbitrary(counts: pd.DataFrame) -> bool:
    """Whether neighbouring numbers hardly share their class, as those of a measurement would."""
    order = np.argsort(pd.to_numeric(counts.index, errors="coerce").to_numpy(float))
    classes = np.eye(counts.shape[1])[counts.to_numpy().argmax(axis=1)[order]]
    return _agreement(classes[1:] + classes[:-1]) < _AGREEMENT / 2


def tell_spellings_apart(draft: Draft, label: LabelReader, columns: Collection[int]) -> None:
    """Marks in the profile the spellings of one word, such as AA and Aa, whose classes differ."""
    contents = {at: draft.found.columns[at] for at in sorted(draft.found.columns.keys() & columns)}
    numbers = [at for at, own in contents.items() if own.is_uneven and not own.spellings]
    as_codes = draft.again(numbers, numbers)
    contents |= {at: own for at, own in as_codes.items() if len(own.spellings) <= _MOST_CODES}
    twins = {at: found for at, own in contents.items() if (found := _twins(own))}
    for at, counts in class_counts(draft, label, [*twins]).items():
        counts = counts.groupby(tidy).sum()
        for texts in twins[at]:
            rows = counts[counts.index.isin(texts)].to_numpy()
            if min((rows := rows[:, rows.any(axis=0)]).shape) > 1 and _chance_of(rows) < _LEVEL:
                contents[at].apart |= {*texts}
        if at in as_codes and contents[at].apart:
            draft.found.columns[at] = contents[at]
            draft.table.categorical |= {at}
            draft.note(at, "{codes} name categories", codes=listing(sorted(contents[at].apart), 3))


def _twins(content: Content) -> list[list[str]]:
    """For each word that has several common spellings, those. 1 and 1.0 are always one."""
    counts, spellings = Counter[str](), defaultdict(list)
    for text, count in content.spellings.items():
        counts[tidy(text)] += count
    for text in (text for text, count in counts.items() if count >= MIN_GAP_ROWS):
        spellings[key(text)].append(text)
    return [own for word, own in spellings.items() if own[1:] and not word.lstrip("-").isdigit()]


def _chance_of(counts: np.ndarray) -> float:
    """The p-value of Pearson's χ² test of independence."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    freedom = (len(counts) - 1) * (counts.shape[1] - 1)
    return float(chdtrc(freedom, np.sum((counts - expected) ** 2 / expected)))
