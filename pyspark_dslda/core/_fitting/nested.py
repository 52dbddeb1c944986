"""Nested cross-validation (Varma and Simon, 2006): the whole fit, made again without each fold.

The folds that chose the settings flatter the choice. On many rows that is a small part of the
error, but on few it makes noise look like signal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyspark_dslda._settings.settings import FOLDS, Settings
from pyspark_dslda.core._classifier.held_out import ERROR, mean_scores
from pyspark_dslda.core._fitting.tuning import with_folds
from pyspark_dslda.core._moments.folds import deal
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._scans.memory import FEW_ROWS, ArrayRunner
from pyspark_dslda.core._scans.runner import Runner
from pyspark_dslda.core._scans.sample_pass import sample_folds
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.result import Fit


def with_nested_error(
    view: View, fit: Fit, settings: Settings, fit_again: Callable[[Runner, Settings], Fit]
) -> Fit:
    """For a tuned path on few rows, unless the user has asked for the error on certain folds."""
    sharding, width = view.sharding, view.width or 1
    is_few = view.scans[0].class_rows.total() <= RowSample(FEW_ROWS, width).size
    if not (fit.tuning and is_few) or fit.round or sharding.own_folds or sharding.fold_names:
        return fit
    folds = [*sample_folds(view, FEW_ROWS).values()]
    if not sharding.groups:
        (rows,) = folds
        dealt = deal(rows.labels, settings.numFolds or FOLDS, settings.seed % 2**32)
        folds = [rows[dealt == fold] for fold in np.unique(dealt)]
    if np.sum(np.bincount(np.concatenate([np.unique(own.labels) for own in folds])) > 2) < 2:
        return fit  # Without one fold, too few rows are left to hold out another.

    inner, fits = replace(settings, priors=None, numFolds=None), []
    for fold in folds:
        rest = Rows.join([other for other in folds if other is not fold])
        runner = ArrayRunner(rest.x, rest.labels, weights=rest.weights, groups=rest.groups)
        fits.append(fit_again(runner, inner))
    tuning, fit = fit.tuning, with_folds(fit, fits, folds, np.arange(width))
    assert fit.fold_sums is not None
    return replace(fit, tuning=replace(tuning, error=float(mean_scores(fit.fold_sums)[ERROR])))
