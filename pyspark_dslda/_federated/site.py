"""A site's rows as the disclosure check leaves them, and its statistics of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda._federated import queries
from pyspark_dslda._federated.disclosure import Checked, Limits, check
from pyspark_dslda._federated.documents import CHECK, Audit, SiteRequest
from pyspark_dslda._federated.pairs import in_small_cells
from pyspark_dslda._federated.results import Covariance, to_json
from pyspark_dslda._federated.suppression import SuppressingRunner, Suppression
from pyspark_dslda._federated.tally import ROWS
from pyspark_dslda.core._fitting.gaps import GapPass
from pyspark_dslda.core._fitting.quantiles import QuantilePass, Slices
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._scans.memory import HoldingRunner
from pyspark_dslda.core._scans.runner import Runner
from pyspark_dslda.core._scans.view import View

_MOSTLY_GAPS = 0.9  # A withheld column with more is one that the site does not measure.


@dataclass
class Site:
    """No file is made of any rows but those of its `runner`."""

    whole: View  # as they came
    runner: Runner
    checked: Checked
    limits: Limits
    marginals: Marginals
    fingerprint: list[float]

    @classmethod
    def of(
        cls,
        runner: Runner,
        limits: Limits,
        check_classes: Callable[[np.ndarray], None] = lambda rows: None,
        scored: np.ndarray | None = None,
    ) -> "Site":
        """The last two are for `check`."""
        runner = HoldingRunner(runner, wider_than=0, few=0)  # The check takes several scans.
        whole = View(runner, queries.BY_SITE)
        checked = check(whole, limits.min_rows, False, check_classes, scored)
        kept = SuppressingRunner.filled(runner, checked.suppression, checked.tally.fills)
        view = View(kept, queries.BY_SITE)
        ((_, sums),) = view.run(GapPass(queries.BY_SITE, None, None, frozenset()))
        total, size = view.scans[0].checksum.tolist()
        fingerprint = [total, float(f"{size:.1g}")]  # The second only sets a tolerance.
        return cls(whole, kept, checked, limits, sums.marginals, fingerprint)

    @property
    def source(self) -> Runner:
        """Of the rows as they came."""
        assert self.whole.runner
        return self.whole.runner

    @property
    def audit(self) -> Audit:
        census, rows = self.whole.scans[0], self.checked.class_rows
        return Audit(
            class_rows=rows,
            skipped_rows=census.skipped,
            rows_left_out=census.class_rows.total() - sum(rows),
            check=CHECK,
            min_rows=self.limits.min_rows,
            checked_together=self.checked.widths,
            smallest_count=self.checked.fewest,
        )

    @property
    def withheld(self) -> np.ndarray:
        return self.checked.suppression.features

    @property
    def most_candidates(self) -> int | None:
        return self.limits.most_candidates(sum(self.checked.class_rows))

    def in_small_cells(self, features: np.ndarray) -> np.ndarray:
        """Those of the `features` whose products with the others may not be sent."""
        return in_small_cells(self.whole, self.checked, features, self.limits.min_rows)

    def result(self, request: SiteRequest, solver: str) -> tuple[dict[str, Any] | None, list[int]]:
        """A summary's `result`, and the features that it withholds."""
        query, withheld = request.query, self.withheld
        job, view = queries.pass_of(query, self.runner, solver)
        if view.transform.kind != "none":  # It makes other sums, and a flat end makes values equal.
            more = check(view, self.limits.min_rows, keeps_rows=True).suppression.features
            withheld = np.union1d(withheld, more if view.features is None else view.features[more])
            fills = self.checked.tally.fills
            blanked = SuppressingRunner.filled(self.runner, Suppression(withheld), fills)
            job, view = queries.pass_of(query, blanked, solver)
        if isinstance(job, QuantilePass):
            job.least = max(job.least, self.limits.min_rows)
        results = [result for _, result in view.run(job)]
        result = results[0] if results else None
        if view.scans[0].class_rows != self.whole.scans[0].class_rows:
            raise ValueError("The input changed between scans. Summarize a fixed copy of it.")
        if isinstance(result, Moments):
            result = self._covariance(result, query, replace(view, scans=[]))
        if isinstance(result, Slices) and request.round == 1:
            result.marginals = self.marginals  # by which the coordinator sees a site's faults
        return to_json(result, query), withheld.tolist()

    def values_of(self, numeric: Sequence[int]) -> dict[str, list[Any]]:
        """How many values each of these features has, their mean and their standard deviation."""
        tally, own = self.checked.tally, self.marginals
        counts, rows = tally.known[ROWS].sum(axis=0).astype(int), own.rows.sum()
        variances = (own.variances + own.shares @ own.offsets**2) * rows / (counts - 1).clip(min=1)
        is_sent = (counts > 0) & ~np.isin(np.arange(len(counts)), self.withheld)
        # Of a withheld column, not even the number of values is sent.
        is_scarce = counts < max((1 - _MOSTLY_GAPS) * rows, self.limits.min_rows)
        return {
            "value_counts": [
                counts[j].item() if is_sent[j] else 0 if is_scarce[j] else None for j in numeric
            ],
            "value_means": [tally.fills[j].item() if is_sent[j] else None for j in numeric],
            "value_spreads": [variances[j].item() ** 0.5 if is_sent[j] else None for j in numeric],
        }

    def _covariance(self, moments: Moments, query: dict[str, Any], view: View) -> Covariance:
        """Of as many of the candidates as the limits allow, and the best of them first."""
        marginals, scatter = moments.marginals, moments.scatter
        scatter = np.tril(scatter) + np.tril(scatter, -1).T
        features = np.array(query["candidates"])
        features = features if view.features is None else view.features[features]
        wanted = [j for j in query["order"] if marginals.variances[j] > 0]
        sent = np.array(sorted(wanted[: self.most_candidates]), int)
        # A site that allows a wide covariance has lifted these checks too.
        if 0 < len(sent) <= (Limits().most_candidates(int(marginals.rows.sum())) or 0):
            rising = np.sort(features[sent])
            if self.checked.widths[0]:  # They were too many to check together, but not now.
                found = check(view.narrowed(rising), self.limits.min_rows, keeps_rows=True)
                rising = np.delete(rising, found.suppression.features)
            sent = sent[np.isin(features[sent], np.setdiff1d(rising, self.in_small_cells(rising)))]
        return Covariance(marginals, sent, scatter[np.ix_(sent, sent)])
