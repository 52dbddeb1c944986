"""What tuning tried and chose, as Params."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import may_step
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._classifier.held_out import BRIER, ERROR, LOSS, mean_scores
from pyspark_dslda.core._ways.result import Fit, Round

_PARAMS = (
    *("featureTransform", "regScale", "precisionRegScale", "hardThreshold", "refine"),
    *("refineSize", "refineRidge", "refinePrune", "numTopFeatures"),
)


def tuning_of(fit: Fit, settings: Settings) -> dict[str, Any] | None:
    """The record's `tuning`, which docs/format.md describes."""
    if not (tuning := fit.tuning):
        return None
    fits = enumerate(tuning.fits)
    table = [row for at, each in fits for row in _table(each, settings, at == tuning.best)]
    (chosen,) = (row for row in table if row["chosen"])
    params = {name: chosen[name] for name in _PARAMS if chosen[name] is not None}
    if (selection := fit.selection) and selection.is_relaxed and "refinePrune" in params:
        params["forcedFeatures"] = fit.selected.tolist()  # No one ridge would select them.
    if fit.logistic and fit.logistic.penalty < np.inf:
        params |= {"logisticRefit": True, "logisticPull": fit.logistic.penalty}
    elif fit.logistic or may_step(settings):
        params["logisticRefit"] = False
    return {"error": tuning.error, "chosen": params, "table": table}


def _table(fit: Fit, settings: Settings, is_best: bool) -> Iterator[dict[str, Any]]:
    """A row for each setting that was tried: the Params that would give it, and its scores."""
    selection, params = fit.selection, dict[str, Any].fromkeys(_PARAMS)
    params |= {"featureTransform": fit.view.transform.kind, "refine": bool(selection)}
    if fit.round:
        given = fit.round.settings
        params["hardThreshold"] = given.threshold if selection else fit.round.threshold
        if not given.adaptive:  # Otherwise the data chose the penalties, and will again.
            params |= _scales(fit.round)

    def scores(sums: Any, features: int, chosen: bool) -> dict[str, Any]:
        means = mean_scores(sums).tolist()
        found = {"error": means[ERROR], "brier": means[BRIER], "loss": means[LOSS]}
        return {"features": features, **found, "chosen": chosen}

    if not selection:
        yield params | scores(fit.fold_sums, len(fit.model.features), is_best)
        return
    for at, trial in enumerate(selection.trials):
        own = {
            "refineSize": None if settings.fdr else selection.leaders or None,
            "refineRidge": trial.ridge.model,
            "refinePrune": False,
            "numTopFeatures": None if selection.settings.keeps_all else trial.size or None,
        }
        if (
            fit.view.transform.is_piecewise or settings.columns
        ):  # No Param fixes the number of terms.
            own |= {"refinePrune": None, "numTopFeatures": settings.numTopFeatures}
        yield params | own | scores(trial.sums, trial.count, is_best and at == selection.chosen)


def _scales(made: Round) -> dict[str, float]:
    """C and C'. Where the shards moved one, it is the C of their mean λ, at their mean size."""
    given, average = made.settings.penalties, made.average
    rate = Penalty(1.0).at(len(made.columns), average.marginals.size / average.used.sum())
    pairs = zip(
        ("regScale", "precisionRegScale"),
        (given.dantzig, given.clime),
        average.lams[:2],
        strict=True,
    )
    return {
        name: float(f"{lam / rate:.2g}") if each.may_rise and rate else each.value
        for name, each, lam in pairs
        if each and not each.absolute
    }
