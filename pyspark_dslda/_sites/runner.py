"""The runner for sites that exchange files.

The coordinator keeps no state. It runs the fit from its start, and each pass is answered by a round
of summaries. The first pass that has none stops the fit, and becomes the next request.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyspark_dslda._sites import answers, asks
from pyspark_dslda._sites.documents import SiteRequest, SiteSummary
from pyspark_dslda._sites.roster import Roster, request_id
from pyspark_dslda._sites.stand_ins import Gaps, complete_products, completed, move_gaps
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
    """With no roster, it only says what round 1 asks of rows of this width."""

    def __init__(
        self, width: int, roster: Roster | None = None, fills: Fills | None = None
    ) -> None:
        self.width, self.classes = width, len(roster.class_names) if roster else 0
        self.rounds = 0  # the last that has been read
        self._roster, self._fills = roster, fills or {}

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        assert isinstance(job, ViewedPass)
        ask, roster = asks.ask_of(job.job, job.view), self._roster
        exact = {key: value for key, value in ask.items() if key not in asks.COMPUTED}
        if roster:
            self.rounds, name = roster.find(exact, after=self.rounds)
        else:
            self.rounds, name = 1, request_id(exact, [])
        if not (summaries := roster and roster.answers(self.rounds, name)):
            head = {"round": self.rounds, "id": name, "sites": roster.sites if roster else []}
            if roster:
                head["versions"] = [*roster.versions.values()]
            raise RoundNeeded(SiteRequest({**head, "numFeatures": self.width, "ask": ask}))
        for fields in (summary._fields for summary in summaries):
            rows = Counter(dict(enumerate(fields["classRows"])))
            yield CENSUS, Census(self.width, fields["skippedRows"], rows)
        if ask["step"] == "moments":
            summaries = [each for each in summaries if each.site not in ask["excluded"]]
        for summary, result in zip(summaries, self._results(summaries, ask, job), strict=True):
            yield (PART if ask["step"] == "moments" else SITE) + summary.site, result

    def _results(
        self, summaries: list[SiteSummary], ask: dict[str, Any], job: ViewedPass
    ) -> list[Any]:
        """With stand-ins for whatever a site has withheld, or lacks."""
        features, transform = job.view.features, job.view.transform
        features = np.arange(self.width) if features is None else features
        if candidates := ask.get("candidates"):
            features, transform = features[candidates], transform.columns(np.array(candidates))
        results, withheld = [], np.zeros((len(summaries), len(features)), bool)
        for summary, hidden in zip(summaries, withheld, strict=True):
            fields, fills = summary._fields, self._fills.get(summary.site, {})
            try:
                result = answers.from_json(
                    fields["result"], ask, len(fields["classRows"]), self.width
                )
                hidden[:] = np.isin(features, np.array(fields.get("withheld", []), int))
            except (ValueError, LookupError, TypeError):
                raise ValueError(
                    f"The round {self.rounds} summary of site {summary.site!r} was edited: its "
                    "statistics are missing or misshapen. Get the file as it was written."
                ) from None
            at = np.flatnonzero(np.isin(features, list(fills)))
            if gaps := {j: fills[features[j]] for j in at.tolist()}:
                move_gaps(result, gaps, transform)
                is_lacking = np.isin(
                    np.arange(len(features)), [j for j in gaps if gaps[j].share == 1]
                )
                hidden &= ~is_lacking
                if ask["step"] == "estimate":
                    result.known = ~is_lacking
            results.append(result)
        if ask["step"] == "screening":
            is_summed = [each.site not in ask["excluded"] for each in summaries]
            rows = np.array([each.numRows for each in summaries]) * is_summed
            complete_products(results, withheld, rows)
        return completed(results, withheld)
