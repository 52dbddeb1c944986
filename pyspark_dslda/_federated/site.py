"""A site's rows as the disclosure check leaves them, and its statistics of those."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda._federated.disclosure import Limits, check
from pyspark_dslda._federated.documents import CHECK, SiteRequest
from pyspark_dslda._federated.pairs import in_small_cells
from pyspark_dslda._federated.passes import BY_SITE, Query, Result
from pyspark_dslda._federated.tally import ROWS
from pyspark_dslda.core._fitting.quantiles import QuantilePass
from pyspark_dslda.core._fitting.violations import ScreeningPass
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._scans.memory import HoldingRunner
from pyspark_dslda.core._scans.runner import Runner
from pyspark_dslda.core._scans.view import View

_MOSTLY_GAPS = 0.9  # A withheld column with more is one that the site does not measure.


class Site:
    """No file is made of any rows but those that `checked` keeps."""

    def __init__(
        self,
        runner: Runner,
        limits: Limits,
        check_classes: Callable[[np.ndarray], None] = lambda rows: None,
    ) -> None:
        """The last is for `check`."""
        self.source = HoldingRunner(runner, wider_than=0, few=0)  # The check takes several scans.
        self.whole, self.min_rows = View(self.source, BY_SITE), limits.min_rows
        self.checked = check(self.whole, limits.min_rows, False, check_classes)
        self.withheld = self.checked.suppression.features
        self.most_candidates = limits.most_candidates(sum(self.checked.class_rows))
        ((_, sums),) = (view := self._without(self.withheld)).run(ScreeningPass(BY_SITE))
        total, size = view.scans[0].checksum.tolist()  # The second only sets a tolerance.
        self.marginals, self.fingerprint = sums.marginals, [total, float(f"{size:.1g}")]

    @property
    def audit(self) -> dict[str, Any]:
        """The fields of a `Response` that say which rows it is of, and how they were checked."""
        census, rows = self.whole.scans[0], self.checked.class_rows
        return {
            "class_rows": rows,
            "skipped_rows": census.skipped,
            "rows_left_out": census.class_rows.total() - sum(rows),
            "check": CHECK,
            "min_rows": self.min_rows,
            "checked_together": self.checked.widths,
            "smallest_count": self.checked.fewest,
        }

    def in_small_cells(self, features: np.ndarray) -> np.ndarray:
        """Those of the `features` whose products with the others may not be sent."""
        return in_small_cells(self.whole, self.checked, features)

    def result(self, request: SiteRequest, solver: str) -> tuple[Result | None, list[int]]:
        """A summary's `result`, and the features that it withholds."""
        query, withheld = request.query, self.withheld
        job, view = query.job(solver), query.view(self._without(withheld))
        if query.transform != "none":  # It makes other sums, and a flat end makes values equal.
            more = check(view, self.min_rows, keeps_rows=True).suppression.features
            withheld = np.union1d(withheld, more if view.features is None else view.features[more])
            view = query.view(self._without(withheld))
        if isinstance(job, QuantilePass):
            job.least = max(job.least, self.min_rows)
        found = [each for _, each in replace(view, excluded=frozenset(query.excluded)).run(job)]
        if view.scans[0].class_rows != self.whole.scans[0].class_rows:
            raise ValueError("The input changed between scans. Summarize a fixed copy of it.")
        return self._sent(found[0], request, view) if found else None, withheld.tolist()

    def values_of(self, numeric: Sequence[int]) -> dict[str, list[Any]]:
        """How many values each of these features has, their mean and their standard deviation."""
        tally, own = self.checked.tally, self.marginals
        counts, rows = tally.known[ROWS].sum(axis=0).astype(int), own.rows.sum()
        variances = (own.variances + own.shares @ own.offsets**2) * rows / (counts - 1).clip(min=1)
        is_sent = (counts > 0) & ~np.isin(np.arange(len(counts)), self.withheld)
        # Of a withheld column, not even the number of values is sent.
        is_scarce, unsent = counts < max((1 - _MOSTLY_GAPS) * rows, self.min_rows), np.array(None)
        values = {
            "value_counts": np.where(is_sent, counts, np.where(is_scarce, 0, unsent)),
            "value_means": np.where(is_sent, tally.fills, unsent),
            "value_spreads": np.where(is_sent, variances**0.5, unsent),
        }
        return {name: each[list(numeric)].tolist() for name, each in values.items()}

    def _without(self, features: np.ndarray) -> View:
        suppression = self.checked.suppression.without(features)
        return suppression.view(self.whole, partial(suppression.filled, self.checked.tally.fills))

    def _sent(self, found: Any, request: SiteRequest, view: View) -> Result:
        if (step := request.query.step) == "estimate":
            return Result.of_estimate(found, request.query)
        if step == "moments":
            return self._covariance(found, request.query, replace(view, scans=[]))
        if step == "screening":
            return Result(found.marginals, product=found.product)
        marginals = self.marginals if request.round == 1 else None  # They show a site's faults.
        return Result(marginals, slice_means=found.means, slice_weights=found.weights)

    def _covariance(self, moments: Moments, query: Query, view: View) -> Result:
        """Of as many of the candidates as the limits allow, and the best of them first."""
        marginals, features = moments.marginals, query.columns(self.whole.width or 0)
        wanted = [j for j in query.order if marginals.variances[j] > 0]
        sent = np.array(sorted(wanted[: self.most_candidates]), int)
        # A site that allows a wide covariance has lifted these checks too.
        if 0 < len(sent) <= (Limits().most_candidates(int(marginals.rows.sum())) or 0):
            rising = np.sort(features[sent])
            if self.checked.widths[0]:  # They were too many to check together, but not now.
                found = check(view.narrowed(rising), self.min_rows, keeps_rows=True)
                rising = np.delete(rising, found.suppression.features)
            sent = sent[np.isin(features[sent], np.setdiff1d(rising, self.in_small_cells(rising)))]
        lower = [moments.scatter[at, sent[:count]] for count, at in enumerate(sent, 1)]
        return Result(marginals, sent=sent.tolist(), scatter=lower)
