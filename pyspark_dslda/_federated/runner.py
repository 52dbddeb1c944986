"""The runner for sites that exchange files.

The coordinator keeps no state. It runs the fit from its start, and each pass takes a round of
summaries. The first pass that has none stops the fit, and becomes the next request.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyspark_dslda._federated import queries
from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
from pyspark_dslda._federated.imputation import Gaps, complete_products, completed, move_gaps
from pyspark_dslda._federated.results import from_json
from pyspark_dslda._federated.roster import Roster, request_id
from pyspark_dslda.core._scans.runner import Census, Pass, Records
from pyspark_dslda.core._scans.sharding import SITE
from pyspark_dslda.core._scans.view import CENSUS, ViewedPass
from pyspark_dslda.core._ways.moments_pass import PART

#: For each site, the features whose gaps it has filled with its own mean.
Fills = Mapping[str, Mapping[int, Gaps]]


class RoundNeeded(Exception):
    def __init__(self, request: SiteRequest) -> None:
        self.request = request


class SummaryRunner:
    """With no roster, it only says what round 1 requests of rows of this width."""

    def __init__(
        self, width: int, roster: Roster | None = None, fills: Fills | None = None
    ) -> None:
        self.width, self.classes = width, len(roster.class_names) if roster else 0
        self.rounds = 0  # the last that has been read
        self._roster, self._fills = roster, fills or {}

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        assert isinstance(job, ViewedPass)
        query, roster = queries.query_of(job.job, job.view), self._roster
        exact = {key: value for key, value in query.items() if key not in queries.COMPUTED}
        first, is_moments = roster.first if roster else [], query["step"] == "moments"
        sites = [
            each.site for each in first if not is_moments or each.site not in query["excluded"]
        ]
        self.rounds, name = (
            roster.find(exact, self.rounds) if roster else (1, request_id(exact, []))
        )
        if not (summaries := roster and roster.responses(self.rounds, name, sites)):
            raise RoundNeeded(
                SiteRequest(
                    round=self.rounds,
                    id=name,
                    sites=sites,
                    rows_left_out={each.site: each.rows_left_out for each in first},
                    num_features=self.width,
                    query=query,
                )
            )
        for each in first:
            yield (
                CENSUS,
                Census(self.width, each.skipped_rows, Counter(dict(enumerate(each.class_rows)))),
            )
        for site, result in zip(sites, self._results(summaries, query, job), strict=True):
            yield (PART if is_moments else SITE) + site, result

    def _results(
        self, summaries: list[SiteSummary], query: dict[str, Any], job: ViewedPass
    ) -> list[Any]:
        """With imputed values for whatever a site has withheld, or lacks."""
        features, transform = job.view.features, job.view.transform
        features = np.arange(self.width) if features is None else features
        if candidates := query.get("candidates"):
            features, transform = features[candidates], transform.columns(np.array(candidates))
        results, withheld = [], np.zeros((len(summaries), len(features)), bool)
        for summary, hidden in zip(summaries, withheld, strict=True):
            fills = self._fills.get(summary.site, {})
            try:
                result = from_json(summary.result, query, len(summary.class_rows), self.width)
            except (ValueError, LookupError, TypeError):
                raise ValueError(
                    f"The round {self.rounds} summary of site {summary.site!r} was edited: its "
                    "statistics are missing or misshapen. Get the file as it was written."
                ) from None
            hidden[:] = np.isin(features, summary.withheld_features)
            at = np.flatnonzero(np.isin(features, list(fills)))
            if gaps := {j: fills[features[j]] for j in at.tolist()}:
                move_gaps(result, gaps, transform)
                is_lacking = np.isin(
                    np.arange(len(features)), [j for j in gaps if gaps[j].share == 1]
                )
                hidden &= ~is_lacking
                if query["step"] == "estimate":
                    result.known = ~is_lacking
            results.append(result)
        if query["step"] == "screening":
            is_summed = [each.site not in query["excluded"] for each in summaries]
            rows = np.array([each.numRows for each in summaries]) * is_summed
            complete_products(results, withheld, rows)
        return completed(results, withheld)
