"""How steady the list is: which of its features the folds chose too, and what they took instead."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyspark_dslda.core._path.folds import Pool

_NEAR_COPY = 0.8  # a correlation within classes: the two share about two thirds of their variance


@dataclass
class Stability:
    """With a value for each selected feature."""

    folds: int
    shares: np.ndarray  # of the folds that chose it
    stand_ins: np.ndarray  # the near copy that the other folds took most often, or -1
    runners_up: dict[int, float]  # the share of the folds that chose each unselected feature


def stability(selected: np.ndarray, by_fold: Sequence[np.ndarray], pool: Pool) -> Stability:
    """`selected`, each fold's own choice, and the stand-ins all index the features of `pool`."""
    scales, votes = pool.marginals.scales(), [Counter[int]() for _ in selected]
    for chosen in by_fold:
        dropped, others = np.flatnonzero(~np.isin(selected, chosen)), np.setdiff1d(chosen, selected)
        at = selected[dropped]
        alike = np.abs(pool.sigma[np.ix_(at, others)]) / scales[others] / scales[at, None]
        for place, row in zip(dropped, alike, strict=True):
            if row.max(initial=0.0) >= _NEAR_COPY:
                votes[place][others[row.argmax()]] += 1
    shares = np.mean([np.isin(selected, chosen) for chosen in by_fold], axis=0)
    stand_ins = [each.most_common(1)[0][0] if each else -1 for each in votes]
    taken = Counter(j for chosen in by_fold for j in np.setdiff1d(chosen, selected).tolist())
    runners_up = {j: taken[j] / len(by_fold) for j in sorted(taken)}
    return Stability(len(by_fold), shares, np.array(stand_ins, dtype=int), runners_up)
