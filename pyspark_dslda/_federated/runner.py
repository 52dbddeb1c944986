"""The runner for sites that exchange files.

The coordinator keeps no state. It runs the fit from its start, and each pass takes a round of
summaries. The first pass that has none stops the fit, and becomes the next request.
"""

from collections import Counter

import numpy as np

from pyspark_dslda._federated.documents import SiteRequest
from pyspark_dslda._federated.faults import Fitted
from pyspark_dslda._federated.imputation import completed
from pyspark_dslda._federated.passes import Query
from pyspark_dslda._federated.profiles import Profiles
from pyspark_dslda._federated.roster import Roster, request_id
from pyspark_dslda.core._algorithm.local import CLOSED_FORMS
from pyspark_dslda.core._scans.runner import Census, Pass, Records
from pyspark_dslda.core._scans.sharding import SITE
from pyspark_dslda.core._scans.view import CENSUS, ViewedPass
from pyspark_dslda.core._ways.moments_pass import PART
from pyspark_dslda.core._ways.swaps import SiteMeans


class RoundNeeded(Exception):
    def __init__(self, request: SiteRequest) -> None:
        self.request = request


class SummaryRunner:
    """With no roster, it only says what round 1 requests of rows of this width."""

    def __init__(
        self, width: int, roster: Roster | None = None, profiles: Profiles | None = None
    ) -> None:
        self.width, self.classes = width, len(roster.class_names) if roster else 0
        self.rounds = 0  # the last that has been read
        self.fitted: Fitted | None = None  # the first estimates, if they came after round 1
        self._roster, self._profiles = roster, profiles

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        assert isinstance(job, ViewedPass)
        query, roster = Query.of(job.job, job.view), self._roster
        first = roster.first if roster else []
        sites = [each.site for each in first if each.site not in query.excluded]
        number, name = roster.find(query, self.rounds) if roster else (1, request_id(query, []))
        if not (summaries := roster and roster.responses(number, name, query, sites)):
            request = SiteRequest(
                round=number,
                id=name,
                sites=sites,
                rows_left_out={each.site: each.rows_left_out for each in first},
                num_features=self.width,
                query=query,
            )
            raise RoundNeeded(request)
        self.rounds = number
        for each in first:
            rows = Counter(dict(enumerate(each.class_rows)))
            yield CENSUS, Census(self.width, each.skipped_rows, rows)
        assert self._profiles
        keys = ((PART if query.step == "moments" else SITE) + site for site in sites)
        results = completed(summaries, query, self._profiles)
        if query.step == "estimate" and number > 1 and not (self.fitted or query.excluded):
            penalties = CLOSED_FORMS[1] if query.fits[0].adaptive else query.fits[0].penalties
            self.fitted = query.columns(self.width), SiteMeans.of(results, penalties)
        yield from zip(keys, results, strict=True)
