"""A site's turn: check what its rows would show, and answer a request with the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda._sites import answers, asks
from pyspark_dslda._sites.disclosure import Checked, Limits, check
from pyspark_dslda._sites.documents import FORMAT_VERSION, SiteRequest
from pyspark_dslda._sites.tally import ROWS
from pyspark_dslda._sites.verdict import Guarded, Verdict
from pyspark_dslda.core._fitting.gaps import GapPass
from pyspark_dslda.core._fitting.quantiles import QuantilePass, Slices
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._scans.memory import HoldingRunner
from pyspark_dslda.core._scans.runner import Census, Runner
from pyspark_dslda.core._scans.view import View

_MOSTLY_GAPS = 0.9  # A withheld column with more is one that the site does not measure.


@dataclass
class Site:
    """A site's rows, as the check leaves them. No file is made of any others."""

    whole: Runner  # as they came
    runner: Runner
    checked: Checked
    limits: Limits
    census: Census  # of all the rows
    marginals: Marginals
    fields: dict[str, Any]  # that every file of the site has

    @classmethod
    def of(
        cls,
        runner: Runner,
        limits: Limits,
        began: int = FORMAT_VERSION,
        check_classes: Callable[[np.ndarray], None] = lambda rows: None,
        scored: np.ndarray | None = None,
    ) -> "Site":
        """It passes the check of the version that it `began` in. The last two are for `check`."""
        runner = HoldingRunner(runner, wider_than=0, few=0)  # The check takes several scans.
        whole, keeps_rows = View(runner, asks.BY_SITE), began < 3
        checked = check(whole, limits.min_rows, keeps_rows, check_classes, scored, began == 3)
        guarded = Guarded.filled(runner, checked.verdict, checked.tally.fills)
        view, census = View(guarded, asks.BY_SITE), whole.scans[0]
        ((_, sums),) = view.run(GapPass(asks.BY_SITE, None, None, frozenset()))
        total, size = view.scans[0].checksum.tolist()
        fields = {
            "classRows": checked.class_rows,
            "skippedRows": census.skipped,
            "rowsLeftOut": None
            if keeps_rows
            else census.class_rows.total() - sum(checked.class_rows),
            "fingerprint": [total, float(f"{size:.1g}")],  # The second only sets a tolerance.
            "minRows": limits.min_rows,
            "withheld": checked.verdict.features.tolist(),
            "checkedTogether": checked.widths,
            "smallestCount": checked.fewest,
        }
        return cls(runner, guarded, checked, limits, census, sums.marginals, fields)

    def answer(self, request: SiteRequest, solver: str) -> dict[str, Any]:
        """The fields of a summary that come from the rows."""
        ask, withheld = request._fields["ask"], self.checked.verdict.features
        job, view = asks.pass_of(ask, self.runner, solver)
        if view.transform.kind != "none":  # It makes other sums, and a flat end makes values equal.
            more = check(view, self.limits.min_rows, keeps_rows=True).verdict.features
            withheld = np.union1d(withheld, more if view.features is None else view.features[more])
            blanked = Guarded.filled(self.runner, Verdict(withheld), self.checked.tally.fills)
            job, view = asks.pass_of(ask, blanked, solver)
        if isinstance(job, QuantilePass):
            job.least = max(job.least, self.limits.min_rows)
        results = [result for _, result in view.run(job)]
        result = results[0] if results else None
        if view.scans[0].class_rows != self.census.class_rows:
            raise ValueError("The input changed between scans. Summarize a fixed copy of it.")
        if isinstance(result, Moments):
            result = self._covariance(result, ask, replace(view, scans=[]))
        if isinstance(result, Slices) and request.round == 1:
            result.marginals = self.marginals  # by which the coordinator sees a site's faults
        return self.fields | {
            "columns": ask.get("candidates") or ask["features"],
            "maxCandidates": self.limits.most_candidates(sum(self.checked.class_rows)),
            "withheld": withheld.tolist(),
            "result": answers.to_json(result, ask),
        }

    def values_of(self, numeric: Sequence[int]) -> dict[str, list[Any]]:
        """How many values each of these features has, their mean and their standard deviation."""
        tally, own = self.checked.tally, self.marginals
        counts, rows = tally.known[ROWS].sum(axis=0).astype(int), own.rows.sum()
        variances = (own.variances + own.shares @ own.offsets**2) * rows / (counts - 1).clip(min=1)
        is_sent = (counts > 0) & ~np.isin(np.arange(len(counts)), self.checked.verdict.features)
        # Of a withheld column, not even the number of values is sent.
        is_scarce = counts < max((1 - _MOSTLY_GAPS) * rows, self.limits.min_rows)
        return {
            "valueCounts": [
                counts[j].item() if is_sent[j] else 0 if is_scarce[j] else None for j in numeric
            ],
            "valueMeans": [tally.fills[j].item() if is_sent[j] else None for j in numeric],
            "valueSpreads": [variances[j].item() ** 0.5 if is_sent[j] else None for j in numeric],
        }

    def _covariance(self, moments: Moments, ask: dict[str, Any], view: View) -> answers.Covariance:
        """Of as many of the candidates as the limits allow, and the best of them first."""
        marginals, scatter = moments.marginals, moments.scatter
        scatter, rows = np.tril(scatter) + np.tril(scatter, -1).T, int(marginals.rows.sum())
        order: Sequence[int] = ask.get("order") or range(moments.d)  # Version 1 has the best first.
        wanted = [j for j in order if marginals.variances[j] > 0]
        sent = np.array(sorted(wanted[: self.limits.most_candidates(rows)]), int)
        # Features that were too many to check together are few enough now, unless the site has
        # allowed a wide covariance.
        if self.checked.widths[0] and 0 < len(sent) <= (Limits().most_candidates(rows) or 0):
            places = np.array(ask["candidates"])[sent]
            features = places if view.features is None else view.features[places]
            found = check(view.narrowed(np.sort(features)), self.limits.min_rows, keeps_rows=True)
            sent = sent[~np.isin(features, np.sort(features)[found.verdict.features])]
        return answers.Covariance(marginals, sent, scatter[np.ix_(sent, sent)])
