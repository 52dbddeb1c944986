"""The logistic regression of a fit's list on all its rows: Newton's method, a scan for a step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyspark_dslda._inference.gaussian_refit import Refit
from pyspark_dslda._inference.likelihood import EVERY_SITE, Design, Likelihood, Point
from pyspark_dslda._inference.reference_coding import ReferenceCoding
from pyspark_dslda.core._classifier.loss import one_hot
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Partition, Records
from pyspark_dslda.core._scans.sharding import SITE, Sharding, split
from pyspark_dslda.core._scans.sum_pass import SumPass
from pyspark_dslda.core._ways.result import Fit

_SUMS = "class sums"
_UNMOVED = 0.01  # standard errors, by which a class mean may differ from that of the fit
_VAGUE = 0.5  # A sample with a larger error of a flag's log odds is a worse start than the moments.


class RowsLost(Exception):
    """The rows are no longer those of the fit, or cannot be read."""


@dataclass
class _Reader:
    """What a worker makes of the list's columns."""

    sharding: Sharding
    coding: ReferenceCoding
    unit: float  # of the weights, so that their squares do not overflow
    by_group: bool

    def recoded(self, rows: Rows) -> Rows:
        x, groups = self.coding.recoded(rows.dense()), rows.groups if self.by_group else None
        return Rows(x, rows.labels, rows.weights / self.unit, groups=groups)

    def sums(self, points: Mapping[str, Point], partition: Partition) -> Records:
        """Each site's `Likelihood` at its point, and each class's sum of the features."""
        for batch in partition.batches:
            names, site_of = [EVERY_SITE], np.zeros(len(batch.rows), int)
            if EVERY_SITE not in points:
                names, site_of, _ = self.sharding.assign(batch, partition)
            for at, own in split(batch.rows, site_of):
                point = points[names[at]]
                for rows in own.dense_blocks():
                    yield SITE + names[at], point.likelihood(self.recoded(rows))
                    yield _SUMS, one_hot(rows.labels, point.classes[-1] + 1) * rows.weights @ rows.x


class LogisticRefit:
    """The list has these `marginals`, and those at any `sites`. It refers to the fit's rows."""

    def __init__(
        self,
        fit: Fit,
        marginals: Marginals,
        sites: dict[str, Marginals],
        coding: ReferenceCoding,
        by_group: bool,
    ) -> None:
        assert fit.selection
        view = replace(fit.view.narrowed(fit.selected), scans=fit.view.scans[:1], memo={})
        # With no shards or folds to deal, no row is hashed, so only the list's columns are read.
        self._view = view if sites or fit.excluded else view.dealt(Sharding(0))
        unit = marginals.weights.sum() / marginals.rows.sum()
        self._reader = _Reader(view.sharding, coding, unit, by_group)
        self._marginals, self._sites = marginals, sites or {EVERY_SITE: marginals}
        self._sample, self._is_complete = None, fit.has_all_rows and not sites
        if (sample := fit.selection.sample) and not sites:  # A sample knows no sites.
            self._sample, self._copies = sample.weighted().columns(fit.places), sample.rows()[1]
        own_terms = dict.fromkeys(self._sites, np.eye(1, 1 + len(coding.units)))
        self._design = Design(coding, coding.marginals.shares, own_terms)

    def on_all_rows(self, gaussian: Refit) -> Refit | None:
        """None if the classes are separated. Raises RowsLost."""
        if self._is_complete:
            return self.on_sample()
        points = self._points(gaussian.coefficients)
        if self._sample:
            rows = self._reader.recoded(_calibrated(self._sample, self._marginals))
            if start := self._solve(rows):
                errors = np.sqrt(np.einsum("jaa->aj", start.covariances))
                is_vague = self._reader.coding.is_flag & ~(errors < _VAGUE)
                points = self._points(np.where(is_vague, gaussian.coefficients, start.coefficients))
        return self._design.solve(self._scan, points)

    def on_sample(self) -> Refit | None:
        """With the errors of a sample. None if there is none, or its classes are separated."""
        return self._solve(self._reader.recoded(self._sample)) if self._sample else None

    def _solve(self, sample: Rows) -> Refit | None:
        def sums_at(points: Mapping[str, Point]) -> dict[str, Likelihood]:
            return {EVERY_SITE: points[EVERY_SITE].likelihood(sample, self._copies)}

        size = len(self._marginals.classes) - 1, len(self._reader.coding.basis)
        return self._design.solve(sums_at, self._points(np.zeros(size)), is_cheap=True)

    def _points(self, slopes: np.ndarray) -> dict[str, Point]:
        coding, own = self._reader.coding, self._marginals
        coefficients = np.c_[np.zeros(len(slopes)), slopes @ coding.basis / coding.units]
        point = Point(coefficients, own.shares @ own.means, own.classes)
        return {site: point.centred_on(each) for site, each in self._sites.items()}

    def _scan(self, points: Mapping[str, Point]) -> dict[str, Likelihood]:
        job = SumPass("the logistic regression of the list", partial(self._reader.sums, points))
        try:
            found = dict(self._view.run(job))
        except Exception as error:  # Spark has many ways to say that a table or a session is gone.
            cause = str(error).strip().partition("\n")[0].partition(". ")[0]
            raise RowsLost(cause or type(error).__name__) from error
        # The view has checked the counts. It checks the values only if it reads whole rows.
        own, at = self._marginals, self._marginals.classes
        moves = np.abs(found.pop(_SUMS)[at] / own.weights[at, None] - own.means[at])
        bars = _UNMOVED * np.outer(own.mean_variances**0.5, own.scales())
        if (moves > bars + 1e-9 * np.abs(own.means[at])).any():
            raise RowsLost("the values differ")
        return {key.removeprefix(SITE): sums for key, sums in found.items()}


def _calibrated(sample: Rows, marginals: Marginals) -> Rows:
    """Weighted to have about these class means, by regression (Deville and Särndal, 1992)."""
    x, weights = sample.dense(), sample.weights.copy()
    for label in np.unique(sample.labels):
        shares = weights[own := sample.labels == label] / weights[sample.labels == label].sum()
        z = (x[own] - shares @ x[own]) / marginals.scales()
        misses = (marginals.means[label] - shares @ x[own]) / marginals.scales()
        tilt = np.linalg.lstsq(z.T * shares @ z, misses, rcond=1e-9)[0]
        weights[own] *= (1 + z @ tilt).clip(min=0.1)
    return replace(sample, x=x, weights=weights)
