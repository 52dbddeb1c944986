"""Cross-validation: fit some plans, score them on folds, and pick one.

The path scores itself, in its one scan. A fit of one round is made again without each fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._classifier.held_out import (
    ERROR,
    LOSS,
    WEIGHT,
    FoldModel,
    SizePenalty,
    mean_scores,
    nested_sums,
    row_scores,
)
from pyspark_dslda.core._fitting.stages import Plan, fit_plans
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._path.shortlist import SAMPLE_ROWS
from pyspark_dslda.core._scans.sample_pass import sample_folds
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.result import Fit, Tuning

_THRESHOLD_FACTORS = (0.5, 1.0, 1.5, 2.0, 3.0)  # times the t that the data choose


def tune(view: View, settings: Settings) -> Fit:
    base = Plan.of(settings)
    kinds = [base.transform]
    if base.transform == "auto":
        kinds = ["none", "sqrt", "normal", *["curves"] * (not base.round)]
    plans = [replace(plan, transform=kind) for kind in kinds for plan in _grid(base, settings)]
    if base.path:
        fits = fit_plans(view, settings, plans)
    else:
        fits = _cross_validate(view, settings, plans, [replace(base, transform=k) for k in kinds])

    sums = np.stack([fit.fold_sums for fit in fits if fit.fold_sums is not None], axis=2)
    sizes = np.array([len(fit.model.features) for fit in fits])
    penalty = SizePenalty(fits[0].marginals.size, view.width or 1).under(settings.numTopFeatures)
    margins = _margins(sums, plans, replace(base, transform=kinds[0]))

    def choose(losses: np.ndarray) -> int:
        return penalty.best(losses + margins, sizes)

    best = choose(mean_scores(sums)[LOSS])
    error = float(mean_scores(nested_sums(sums, choose))[ERROR])
    return replace(fits[best], tuning=Tuning(fits, best, error))


def _margins(sums: np.ndarray, plans: list[Plan], untuned: Plan) -> np.ndarray:
    """What each plan must gain on the untuned one: a standard error, or luck would pick."""
    if untuned not in plans:
        return np.zeros(len(plans))
    gains = sums[:, LOSS] - sums[:, LOSS, [plans.index(untuned)]]
    gains -= sums[:, WEIGHT] * gains.sum(axis=0) / sums[:, WEIGHT].sum(axis=0)
    errors = np.sqrt(np.sum(gains**2, axis=0) * len(sums) / max(len(sums) - 1, 1))
    return errors / sums[:, WEIGHT].sum(axis=0)


def _grid(base: Plan, settings: Settings) -> list[Plan]:
    if base.path:
        sizes = sorted(set(settings.refineSizeGrid or ()))
        paths = [replace(base.path, candidates=size) for size in sizes] or [base.path]
        is_listed = settings.given("regScaleGrid", "precisionRegScaleGrid", "hardThresholdGrid")
        rounds = _rounds(base.round, settings) if base.round and is_listed else [base.round]
        return [replace(base, round=first, path=path) for first, path in product(rounds, paths)]
    assert base.round
    return [replace(base, round=each) for each in _rounds(base.round, settings)]


def _rounds(base: RoundSettings, settings: Settings) -> Sequence[RoundSettings]:
    if base.fdr:  # Settings that are picked for the features that they select would void it.
        return [base]
    cuts = [replace(base, threshold=t) for t in settings.hardThresholdGrid or ()]
    if not cuts:
        factors = _THRESHOLD_FACTORS if base.threshold is None else [1.0]
        cuts = [replace(base, threshold_factor=factor) for factor in factors]
    if not settings.given("regScaleGrid", "precisionRegScaleGrid"):
        return cuts  # The shards' own held-out rows choose among the penalties.

    def tried(own: Penalty | None, given: Sequence[float] | None) -> list[Any]:
        return [*map(Penalty, given)] if own and given else [own]

    pairs = product(
        tried(base.penalties.dantzig, settings.regScaleGrid),
        tried(base.penalties.clime, settings.precisionRegScaleGrid),
    )
    return [
        replace(cut, penalties=Penalties(*pair), adaptive=False, chooses=False)
        for pair, cut in product(pairs, cuts)
    ]


def _cross_validate(
    view: View, settings: Settings, plans: list[Plan], untuned: list[Plan]
) -> list[Fit]:
    """Each plan's fit on all the rows, with its folds' scores and the `untuned` error bars."""
    found = fit_plans(view, settings, [*plans, *untuned])
    fits, view = found[: len(plans)], view.dealt(found[0].view.sharding)
    error_bars = {fit.view.transform.kind: fit.debiased for fit in found[len(plans) :]}
    try:
        by_fold = [
            fit_plans(replace(view, without=fold), settings, plans)
            for fold in range(view.sharding.folds)
        ]
    except UnusableShards as cause:
        raise ValueError(Message("With a fold held out: {cause}", cause=cause.args[0])) from None
    used = np.unique(np.concatenate([[0], *(fit.selected for own in by_fold for fit in own)]))
    samples = sample_folds(replace(view.narrowed(used), excluded=fits[0].excluded), SAMPLE_ROWS)
    view.sharding.check_folds({fold: np.unique(rows.labels) for fold, rows in samples.items()})

    folds = [*samples.values()]
    return [
        replace(
            with_folds(fit, [by_fold[fold][at] for fold in samples], folds, used),
            debiased=error_bars[fit.view.transform.kind],
        )
        for at, fit in enumerate(fits)
    ]


def with_folds(fit: Fit, without: Sequence[Fit], folds: Sequence[Rows], columns: np.ndarray) -> Fit:
    """`fit`, scored by the fits `without` each of the `folds`. Those hold these `columns`."""

    def fold_models() -> Iterator[FoldModel]:
        for own, test in zip(without, folds, strict=True):
            rest = partial(_as_fitted, [rows for rows in folds if rows is not test], columns, own)
            model = own.model.padded(len(fit.marginals.rows))
            model.features = np.arange(len(model.features))
            yield FoldModel(model, rest, _as_fitted([test], columns, own))

    sums = [
        row_scores(m.scores(rows.x), rows.labels) @ rows.weights for m, _, rows in fold_models()
    ]
    return replace(fit, fold_models=fold_models, fold_sums=np.array(sums))


def _as_fitted(parts: Sequence[Rows], columns: np.ndarray, fit: Fit) -> Rows:
    """Rows of these `columns`, on the features of the fit's model, transformed."""
    own = Rows.join(parts).columns(columns.searchsorted(fit.sources))
    return replace(own, x=fit.view.narrowed(fit.selected).transform.apply(own.x))
