"""How steady the list is: which of its features the folds chose too, and what they took instead."""

from collections import Counter
from typing import Any

import numpy as np

from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._ways.result import Fit

_NEAR_COPY = 0.8  # a correlation within classes: the two share about two thirds of their variance


def stability_of(fit: Fit, features: Features) -> dict[str, Any] | None:
    """The record's `stability`, which docs/format.md describes."""
    if not (selection := fit.selection) or not selection.fold_lists:
        return None
    selected, pool, columns = selection.entered, selection.pool, selection.columns
    lists = [np.unique(selection.shortlist.leads_of(each)) for each in selection.fold_lists]
    scales, votes = pool.marginals.scales(), [Counter[int]() for _ in selected]
    for chosen in lists:
        dropped, others = np.flatnonzero(~np.isin(selected, chosen)), np.setdiff1d(chosen, selected)
        at = selected[dropped]
        alike = np.abs(pool.sigma[np.ix_(at, others)]) / scales[others] / scales[at, None]
        for place, row in zip(dropped, alike, strict=True):
            if row.max(initial=0.0) >= _NEAR_COPY:
                votes[place][columns[others[row.argmax()]]] += 1
    taken = Counter(j for chosen in lists for j in np.setdiff1d(chosen, selected).tolist())
    return {
        "folds": len(lists),
        "features": columns[selected].tolist(),
        "shares": np.mean([np.isin(selected, chosen) for chosen in lists], axis=0).tolist(),
        "standIns": [features.named([max(v, key=v.__getitem__)])[0] if v else None for v in votes],
        "runnersUp": columns[sorted(taken)].tolist(),
        "runnerUpShares": [taken[j] / len(lists) for j in sorted(taken)],
    }
