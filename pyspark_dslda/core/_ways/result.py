"""What a way to fit gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import Consensus
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._classifier.held_out import FoldModel
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.selection import Selection
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import FirstRound


@dataclass
class Round:
    """What the driver made of the shards' estimates."""

    shards: FirstRound
    settings: RoundSettings  # as they were asked for
    average: Consensus
    threshold: float | None  # t; None where `fdr` selected the features
    columns: np.ndarray  # of whole rows, that the shards saw


@dataclass
class Screening:
    """What screening found, in indices into whole rows."""

    features: np.ndarray  # those that a first round takes; rising
    marginals: Marginals  # of all the features
    violators: np.ndarray  # for the path to take in, worst first
    scans: int
    clean: bool  # whether every feature that the last check found was taken in
    size: int | None = None  # the most that may be fitted on


@dataclass
class LogisticStep:
    penalty: float  # infinite if it did not move
    scans: int
    converged: bool
    start: LinearModel  # Fisher's rule, which the discriminant coordinates still come from


@dataclass
class Tuning:
    fits: list[Fit]  # one for each plan that was tried
    best: int
    error: float  # on held-out rows, with the luck of the choice counted in


@dataclass
class Fit:
    """`model` and `marginals` are on `columns` of whole rows, as `view` transforms them.

    The model's priors are the class shares, until the last stage sets the user's.
    """

    view: View
    columns: np.ndarray
    marginals: Marginals
    model: LinearModel
    round: Round | None = None
    selection: Selection | None = None
    debiased: Consensus | None = None  # the estimate that the error bars describe
    screening: Screening | None = None
    logistic: LogisticStep | None = None
    # Where folds were held out: their models, and the (folds, 4) sums of their `row_scores`.
    fold_models: Callable[[], Iterable[FoldModel]] = field(default=tuple)
    fold_sums: np.ndarray | None = None
    tuning: Tuning | None = None
    # Where the data chose between one round and two: why, as a clause.
    why_rounds: str | None = None

    @classmethod
    def of_round(
        cls,
        view: View,
        shards: FirstRound,
        settings: RoundSettings,
        average: Consensus,
        threshold: float | None,
        model: LinearModel,
    ) -> Fit:
        columns = np.arange(len(shards.total.variances)) if view.features is None else view.features
        made = Round(shards, settings, average, threshold, columns)
        debiased = average if settings.penalties.clime else None
        excluded = view.excluded.union(compress(shards.estimates.names, average.excluded))
        view = replace(view, sharding=shards.sharding, excluded=excluded)
        return cls(view, columns, average.marginals, model, made, None, debiased)

    @property
    def selected(self) -> np.ndarray:
        """The model's features, in whole rows."""
        return self.columns[self.model.features]

    @property
    def places(self) -> np.ndarray:
        """Those of the selected features in the path's shortlist, which need not be rising."""
        assert self.selection
        order = np.argsort(self.selection.columns)
        return order[self.selection.columns.searchsorted(self.selected, sorter=order)]

    @property
    def sources(self) -> np.ndarray:
        """The column of each selected feature. They are the same, but for the terms of curves."""
        return self.selected // self.view.transform.stride

    @property
    def has_all_rows(self) -> bool:
        """Whether the path's sample is all of them."""
        return bool(self.selection and self.selection.sample and self.selection.sample.complete)

    @property
    def excluded(self) -> frozenset[str]:
        """The shards whose rows are not trusted."""
        return self.view.excluded
