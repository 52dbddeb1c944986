"""The check that a site's rows pass before anything is summed for a file.

It is the threshold rule and the dominance rule of statistical disclosure control (Hundepool et al.,
2012), for each column and for sums of columns. It depends on the rows and the limit alone, so every
round leaves out the same.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from pyspark_dslda._federated.leverage import (
    ROWS_PER_COLUMN,
    Exposure,
    checks_of,
    exposures,
    run_width,
)
from pyspark_dslda._federated.suppression import Suppression, row_keys
from pyspark_dslda._federated.tally import ROWS, Tally, effective_rows
from pyspark_dslda._settings.small_counts import MIN_ROWS
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records
from pyspark_dslda.core._scans.view import View


@dataclass(frozen=True)
class Limits:
    """Only the site sets them."""

    min_rows: int = MIN_ROWS
    allows_wide_covariance: bool = False

    def most_candidates(self, rows: int) -> int | None:
        return None if self.allows_wide_covariance else rows // ROWS_PER_COLUMN


@dataclass
class Checked:
    """What is left out, and the tally of the rows that are kept."""

    suppression: Suppression
    tally: Tally
    min_rows: int

    @property
    def class_rows(self) -> list[int]:
        return self.tally.classes[ROWS].astype(int).tolist()

    @property
    def live(self) -> np.ndarray:
        """The features that are sent, and vary within a class."""
        return np.setdiff1d(np.flatnonzero(self.value_counts), self.suppression.features)

    @property
    def value_counts(self) -> np.ndarray:
        """(d,), of the values that tell a row from others of its class."""
        return self.tally.unusual[ROWS].sum(axis=0)

    @property
    def fewest(self) -> int:
        """The fewest effective rows that any class mean which is sent rests on."""
        classes, sent = effective_rows(self.tally.classes), self.tally.behind.copy()
        sent[:, self.suppression.features] = np.inf
        return int(np.ceil(min(sent.min(), classes[classes > 0].min())))

    @property
    def widths(self) -> list[int | None]:
        """How many neighbouring columns were checked together, in all the rows and in each class.

        None is all of them.
        """
        varies, rows = self.tally.unusual[ROWS][:, self.live] > 0, self.tally.classes[ROWS]
        pairs = zip([len(self.live), *varies.sum(axis=1)], [rows.sum(), *rows], strict=True)
        return [None if (width := run_width(d, n)) == d else width for d, n in pairs]


def check(
    view: View,
    min_rows: int,
    keeps_rows: bool = False,
    check_classes: Callable[[np.ndarray], None] = lambda rows: None,
    scored: Suppression | None = None,
) -> Checked:
    """Leave out rows and features until no fewer than `min_rows` rows stand alone in anything.

    With `keeps_rows`, only features go. `check_classes` gets the effective rows of each class, and
    may refuse. For rows that are to be `scored`, that much is left out from the start; and as a
    score needs each of the other features, rows go first wherever their class can spare them.
    Once rows go the features are judged anew, or which are withheld would tell of those rows.
    """
    start = scored or Suppression()
    suppression, tally, passed = start, None, set[Hashable]()
    while True:
        tally = tally or Tally(view, suppression, min_rows)
        check_classes(effective_rows(tally.classes))
        checked = Checked(suppression, tally, min_rows)
        if min_rows <= 1:
            return checked
        costs = _Costs(checked, keeps_rows)
        costs.rows *= scored is None
        # Single columns come first: they are counted exactly, at any width.
        features, found = _rare_values(view, checked, costs)
        if not len(features) and not found:
            due = [c for c in checks_of(tally, checked.live, min_rows) if c.name not in passed]
            by_check = exposures(view, suppression, tally, due, min_rows)
            passed |= {name for name, own in by_check.items() if not own}
            if not (found := [*chain(*by_check.values())]):
                return checked
            # A wild row makes others look alone with it, so single rows are dealt with first.
            found = [each for each in found if len(each.keys) == 1] or found
        # What a feature's going cures costs no row, so features go before any row does.
        cheaper, keys = costs.choose(found)
        if len(features := np.union1d(features, cheaper)):
            suppression = suppression.without(features=features)
        else:
            suppression = start.without(keys=suppression.keys).without(keys=keys)
            tally, passed = None, set()


class _Costs:
    """In values lost. A row counts for more in a small class, which can spare only so many."""

    def __init__(self, checked: Checked, keeps_rows: bool) -> None:
        rows = checked.tally.classes[ROWS]
        self.min_rows, self.features = checked.min_rows, checked.value_counts
        self.rows = len(checked.live) * rows[rows > 0].mean() / rows.clip(min=1)
        worth = np.ceil(effective_rows(checked.tally.classes))
        self.spare = (worth - self.min_rows) * (not keeps_rows)

    def choose(self, found: list[Exposure]) -> tuple[list[int], list[int]]:
        """The features to withhold, and the keys of the rows to leave out."""
        cures: dict[tuple[tuple[int, int], ...], set[int]] = {}
        for keys, labels, features in found:
            rows = tuple(sorted(zip(keys.tolist(), labels.tolist(), strict=True)))
            # Of two near copies, the one that stayed would still tell of the other's values.
            cure = features if len(features) == 2 else features[[self.features[features].argmin()]]
            cures.setdefault(rows, set()).update(cure.tolist())
        sharers = Counter(feature for features in cures.values() for feature in features)
        withheld, gone = set[int](), Counter[tuple[int, int]]()
        for rows, needed in sorted(cures.items(), key=lambda pair: sorted(pair[1])):
            after = gone | Counter(rows)
            lost = np.bincount([label for _, label in after.elements()], minlength=len(self.rows))
            of_rows = sum(self.rows[label] for _, label in rows)
            # A feature that would be too rare without these rows is lost either way.
            useful = [j for j in needed if self.features[j] - len(rows) >= self.min_rows]
            of_features = sum(self.features[j] / sharers[j] for j in useful)
            if of_rows < of_features and (lost <= self.spare.clip(min=0)).all():
                gone = after
            else:
                withheld |= needed
        return sorted(withheld), [key for key, _ in gone]


def _rare_values(view: View, checked: Checked, costs: _Costs) -> tuple[np.ndarray, list[Exposure]]:
    """Where a class mean rests on too few rows: the features that must go, or else those rows."""
    tally, suppression = checked.tally, checked.suppression
    is_rare = tally.behind <= costs.min_rows - 1
    is_rare[:, suppression.features] = False
    # Where the values themselves are few, all of them show, and not only the unusual ones.
    is_scarce = effective_rows(tally.known) <= costs.min_rows - 1
    odd_rows = np.where(is_scarce, tally.known[ROWS], tally.unusual[ROWS]) * is_rare
    is_cheaper = is_rare.any(axis=0) & (costs.features <= costs.rows @ odd_rows)
    if is_cheaper.any() or not is_rare.any():
        return np.flatnonzero(is_cheaper), []
    labels, features = np.nonzero(is_rare)
    usual = np.where(is_scarce, np.nan, tally.usual)[is_rare]
    terms = partial(_unusual_rows, labels, features, usual)
    keys = suppression.sums(view, "looking for rows with rare values", terms)
    found = ((int(at), np.array(own, np.uint64)) for at, own in keys.items())
    return features[:0], [
        Exposure(k, np.full(len(k), labels[at]), features[[at]]) for at, k in found
    ]


def _unusual_rows(
    labels: np.ndarray, features: np.ndarray, usual: np.ndarray, batches: Iterable[Rows]
) -> Records:
    """For each place in the first three: the keys of that class's rows with another value."""
    for batch in batches:
        for rows in replace(batch, keys=row_keys(batch)).columns(features).dense_blocks():
            is_odd = ~np.isnan(rows.x) & (rows.x != usual) & (rows.labels[:, None] == labels)
            yield from ((str(at), [rows.hashes()[row]]) for row, at in np.argwhere(is_odd))
