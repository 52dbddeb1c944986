"""Sums of columns in which a few rows stand alone.

Let Z hold the weighted rows of some columns, with their classes and their gaps, and H = Z(ZᵀZ)⁻Zᵀ.
The largest share of any sum of those columns that row i can hold is its leverage Hᵢᵢ (Hoaglin and
Welsch, 1978), and for a set of rows it is the top eigenvalue of their block of H. A share near 1
means that the sum is all but constant without them, so its mean and its covariances show them.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._federated.suppression import Suppression, Terms, row_keys
from pyspark_dslda._federated.tally import ROWS, Tally
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records
from pyspark_dslda.core._scans.view import View

ROWS_PER_COLUMN = 3  # DataSHIELD's default for a parameter of a model (Gaye et al., 2014)
# s rows stand alone if the others hold under this share, over s². At the first, a covariance gives
# one row's values to half a standard deviation. The second is for sums that are all but constant.
_WILD, _EXACT = 0.2, 0.01
_MOST_COLUMNS = 1000  # that are checked together
_RUN, _ROWS_PER_RUN_COLUMN = 64, 5  # Of more, runs of neighbours are, as a category's dummies are.
_SUSPECTS = 300  # of the rows of highest leverage, among which sets are sought
_STEPS = 12  # of the truncated power method (Yuan and Zhang, 2013)
_RANK = 1e-11  # A sum with a smaller share of its columns' variance is rounding.


class Exposure(NamedTuple):
    """Rows that stand alone in a sum of these features."""

    keys: np.ndarray
    labels: np.ndarray
    features: np.ndarray


@dataclass(frozen=True)
class Check:
    """Of all the sums of some columns, in one class or in all."""

    label: int | None
    columns: np.ndarray
    gapped: np.ndarray  # places among them, whose gaps are a column of Z; rarer ones are filled
    slack: float

    @property
    def name(self) -> Hashable:
        return self.label, self.columns.tobytes(), self.slack


def run_width(columns: int, rows: float) -> int:
    """How many of these columns are checked together, on so many rows."""
    if columns <= min(rows // ROWS_PER_COLUMN, _MOST_COLUMNS):
        return columns
    return int(min(max(rows // _ROWS_PER_RUN_COLUMN, 1), _RUN))


def checks_of(tally: Tally, live: np.ndarray, min_rows: int) -> Iterator[Check]:
    """`live` are the features that are sent, and vary.

    The variances that are sent are pooled, so only there is a wild value a risk. Means are sent by
    class, so each class is checked too. With too few rows for its columns any row stands alone.
    """
    rows, is_live = tally.classes[ROWS], np.isin(np.arange(len(tally.fills)), live)
    for label in (None, *np.flatnonzero(rows).tolist()):
        among = slice(None) if label is None else [label]
        gaps, count = tally.gaps[ROWS, among].sum(axis=0), rows[among].sum()
        varying = np.flatnonzero(tally.unusual[ROWS, among].sum(axis=0))
        own = varying[is_live[varying]]
        width, slack = run_width(len(own), count), _WILD if label is None else _EXACT
        if width < 1 + (label is not None):  # The tally has seen each column of a class.
            continue
        runs = [(own, slack)]
        if width < len(own):  # A withheld feature keeps its place, so the other runs stay the same.
            starts = [*range(0, len(varying) - width, max(width // 2, 1)), len(varying) - width]
            spans = (varying[start : start + width] for start in starts)
            runs = [(span[is_live[span]], slack) for span in spans if is_live[span].any()]
        if label is None and width < len(own) <= min(count // 2, _MOST_COLUMNS):
            # Round 1 would give away the few covariances that a second round may not hold.
            runs.append((own, _EXACT))
        for columns, slack in runs:
            yield Check(label, columns, np.flatnonzero(gaps[columns] >= min_rows), slack)


def exposures(
    view: View, suppression: Suppression, tally: Tally, checks: list[Check], min_rows: int
) -> dict[Hashable, list[Exposure]]:
    """By the name of each check, its sets of fewer than `min_rows` rows. It takes two scans."""
    found: dict[Hashable, list[Exposure]] = {check.name: [] for check in checks}
    if not checks:
        return found
    designs, most = (
        partial(_designs, checks, tally.means, tally.fills),
        max(_SUSPECTS, 4 * min_rows),
    )
    grams = suppression.sums(view, "the sums that might show a row", partial(_grams, designs))
    bases = {at: _basis(gram) for at, gram in grams.items()}
    terms, add = partial(_suspects, designs, bases, most), partial(_joined, most)
    suspects = suppression.sums(view, "looking for rows that stand alone", terms, add)
    for at, check in ((str(at), check) for at, check in enumerate(checks)):
        (rows, white), scales = suspects[at], np.sqrt(grams[at].diagonal())
        for members, direction in _lone_sets(white, check.slack, min_rows - 1):
            # Single precision makes ties, so that the choice does not depend on rounding.
            sizes = np.abs(bases[at] @ direction * scales)[len(tally.means) :].astype(np.float32)
            features = np.r_[check.columns, check.columns[check.gapped]][sizes >= sizes.max() / 2]
            keys, labels = rows[:, members]
            found[check.name].append(Exposure(keys, labels.astype(int), features))
    return found


def _basis(gram: np.ndarray) -> np.ndarray:
    """B such that the columns of ZB are orthonormal, and span those of Z."""
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    real = values > _RANK * values[-1]
    return vectors[:, real] / np.sqrt(values[real]) / scales[:, None]


def _lone_sets(white: np.ndarray, slack: float, most: int) -> Iterator[tuple[np.ndarray, Any]]:
    """From some rows of ZB: sets of up to `most` of them, each with the unit sum that it holds."""
    most = min(most, len(white))
    bars = 1 - slack / np.arange(1, most + 1) ** 2
    directions, seen = white[(white**2).sum(axis=1) >= bars[-1] / most], set()
    for _ in range(_STEPS):
        if not len(directions):
            return
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        values = directions @ white.T
        tops = np.argsort(-np.abs(values), axis=1, kind="stable")[:, :most]
        held = np.take_along_axis(values, tops, axis=1)
        is_alone = (held**2).cumsum(axis=1) > bars
        for at in np.flatnonzero(is_alone.any(axis=1)):
            members = np.sort(tops[at, : is_alone[at].argmax() + 1])
            if members.tobytes() not in seen:
                seen.add(members.tobytes())
                yield members, directions[at]
        directions = np.einsum("sm,smc->sc", held, white[tops])[~is_alone.any(axis=1)]


def _designs(
    checks: list[Check], means: np.ndarray, fills: np.ndarray, batches: Iterable[Rows]
) -> Iterator[tuple[str, Rows]]:
    """Each check's number with some rows of its Z, and their keys. `means` are those by class."""
    for whole in (replace(batch, keys=row_keys(batch)) for batch in batches):
        for label, own in groupby(enumerate(checks), lambda pair: pair[1].label):
            part = whole if label is None else whole[whole.labels == label]
            part = part if isinstance(part.x, np.ndarray) else replace(part, x=part.x.tocsc())
            for at, check in own if len(part) else ():
                is_gap = np.isnan(x := part.columns(check.columns).dense())  # of a copy
                np.copyto(x, fills[check.columns], where=is_gap)
                x -= means[:, check.columns][part.labels]
                z = np.hstack([np.eye(len(means))[part.labels], x, is_gap[:, check.gapped]])
                z *= np.sqrt(part.weights)[:, None]
                yield str(at), replace(part, x=z)


def _grams(designs: Terms, batches: Iterable[Rows]) -> Records:
    return ((at, rows.x.T @ rows.x) for at, rows in designs(batches))


def _suspects(
    designs: Terms, bases: dict[str, np.ndarray], most: int, batches: Iterable[Rows]
) -> Records:
    for at, rows in designs(batches):
        names = np.array([rows.hashes(), rows.labels.astype(np.uint64)])
        yield at, _highest(most, names, rows.x @ bases[at])


def _highest(most: int, names: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of some rows' (2, ·) keys and labels, and their ZB: those of the highest leverage."""
    kept = np.lexsort((names[0], -np.einsum("ij,ij->i", white, white).astype(np.float32)))[:most]
    return names[:, kept], white[kept]


def _joined(most: int, one: Any, other: Any) -> tuple[np.ndarray, np.ndarray]:
    return _highest(most, np.hstack([one[0], other[0]]), np.vstack([one[1], other[1]]))
