"""The runner for sites that exchange files.

The coordinator keeps no state. It runs the fit from its start, and each pass is answered by a round
of summaries. The first pass that has none stops the fit, and becomes the next request.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyspark_dslda._sites import answers, asks
from pyspark_dslda._sites.documents import SiteRequest
from pyspark_dslda._sites.roster import Roster, request_id
from pyspark_dslda.core._fitting.quantiles import Slices
from pyspark_dslda.core._fitting.runner import Census, Pass, Records, Runner
from pyspark_dslda.core._fitting.sharding import SITE
from pyspark_dslda.core._fitting.view import CENSUS, ViewedPass

#: For each site, the features that it left at 0 in round 1, and the value that they are to have.
Fills = Mapping[str, Mapping[int, float]]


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
            raise RoundNeeded(SiteRequest({**head, "numFeatures": self.width, "ask": ask}))
        for summary in summaries:
            fields, site = summary._fields, summary.site
            rows = Counter(dict(enumerate(fields["classRows"])))
            yield CENSUS, Census(self.width, fields["skippedRows"], rows)
            if ask["step"] == "moments" and site in ask["excluded"]:
                continue
            try:
                result = answers.from_json(fields["result"], ask, len(rows), self.width)
            except (ValueError, LookupError, TypeError):
                raise ValueError(
                    f"The round {self.rounds} summary of site {site!r} was edited: its statistics "
                    "are missing or misshapen. Get the file as it was written."
                ) from None
            if self.rounds == 1 and (fills := self._fills.get(site)):
                at, values = np.array(list(fills)), np.array([list(fills.values())])
                means = result.means if isinstance(result, Slices) else result.marginals.means
                means[:, at] = job.view.transform.columns(at).apply(values)
            if ask["step"] == "moments":
                yield "0", (site, result)
            else:
                yield SITE + site, (None, result) if ask["step"] == "estimate" else result


def first_request(width: int, fit: Callable[[Runner], Any]) -> SiteRequest:
    try:
        fit(SummaryRunner(width))
    except RoundNeeded as needed:
        return needed.request
    raise AssertionError("Every fit makes a pass.")


def answer(request: SiteRequest, runner: Runner, solver: str) -> dict[str, Any]:
    """The fields of a summary that come from the rows of `runner`, which are all of one site."""
    ask = request._fields["ask"]
    job, view = asks.pass_of(ask, runner, solver)
    results = [result for _, result in view.run(job)]
    result, census = results[0] if results else None, view.scans[0]
    classes = range(max(census.class_rows, default=-1) + 1)
    return {
        "classRows": [census.class_rows[label] for label in classes],
        "skippedRows": census.skipped,
        "fingerprint": census.checksum.tolist(),
        "result": answers.to_json(result[1] if isinstance(result, tuple) else result, ask),
    }
