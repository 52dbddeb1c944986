"""Pairs of features whose cross table has a small cell.

The product of two flags counts the rows that have both, and that of a flag and a dose is the dose
of those rows. So any file with products of features must pass this check too.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from pyspark_dslda._federated.disclosure import Checked
from pyspark_dslda._federated.tally import ROWS, effective_rows
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records
from pyspark_dslda.core._scans.view import View


def in_small_cells(view: View, checked: Checked, features: np.ndarray) -> np.ndarray:
    """Those of the `features` to leave out, so that no cell of the rest is under `min_rows`."""
    features, min_rows = np.intersect1d(features, checked.live), checked.min_rows
    features = features[~np.isnan(checked.tally.mode[features])]
    if min_rows <= 1 or len(features) < 2:
        return features[:0]
    terms = partial(_cross_tables, features, usual := checked.tally.mode[features])
    found = checked.suppression.sums(view, "looking for pairs of rare values", terms, _add)
    masses, low, high = found["cross"]

    # Each indicator is a sum of the pass's columns. That of a flag is its higher value.
    is_flag, indicators = low == high, np.eye(1 + len(features))[1:]
    indicators[is_flag & (high < usual)] *= -1
    indicators[is_flag & (high < usual), 0] = 1
    shared = indicators @ masses[ROWS] @ indicators.T
    kept = np.arange(len(features))
    while len(kept):
        # The rows that have no level of a category, or lack a flag, can be counted by difference.
        runs = _exclusive_runs(kept[is_flag[kept]], shared)
        rests = [np.eye(1, len(masses[0]))[0] - indicators[run].sum(axis=0) for run in runs]
        sums = np.vstack([indicators[kept], *rests])
        owners = np.array([*kept, *(run[shared[run, run].argmin()] for run in runs)])
        cells = sums @ masses @ sums.T
        is_small = (cells[ROWS] > 0) & (effective_rows(cells) <= min_rows - 1)
        if not is_small.any():
            break
        while (counts := is_small.sum(axis=1)).any():  # The most troubled, and then the rarest.
            worst = owners[np.lexsort((cells[ROWS].diagonal(), -counts))[0]]
            is_small[owners == worst] = is_small[:, owners == worst] = False
            kept = kept[kept != worst]
    return np.delete(features, kept)


def _exclusive_runs(flags: np.ndarray, shared: np.ndarray) -> list[list[int]]:
    """Neighbours of which no row has two, as a category's dummies are."""
    runs: list[list[int]] = []
    for at in flags.tolist():
        if runs and not shared[at, runs[-1]].any():
            runs[-1].append(at)
        else:
            runs.append([at])
    return runs


#: With u = (1, whether each of k features has an unusual value): the (3, 1 + k, 1 + k) mass of uuᵀ,
#: and the (k,) least and greatest of those values.
_Cross = tuple[np.ndarray, np.ndarray, np.ndarray]


def _cross_tables(features: np.ndarray, usual: np.ndarray, batches: Iterable[Rows]) -> Records:
    for rows in (block for batch in batches for block in batch.columns(features).dense_blocks()):
        is_odd = (rows.x != usual) & ~np.isnan(rows.x)
        u = np.c_[np.ones(len(rows)), is_odd]
        masses = np.array([(u.T * rows.weights**power) @ u for power in range(3)])
        low, high = np.where(is_odd, rows.x, np.inf), np.where(is_odd, rows.x, -np.inf)
        yield "cross", (masses, low.min(axis=0), high.max(axis=0))


def _add(one: _Cross, other: _Cross) -> _Cross:
    return one[0] + other[0], np.minimum(one[1], other[1]), np.maximum(one[2], other[2])
