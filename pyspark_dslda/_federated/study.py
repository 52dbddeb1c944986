"""The coordinator's part in a study: replay the fit on the summaries so far."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
from pyspark_dslda._federated.faults import faults_of, stop_at
from pyspark_dslda._federated.migration import as_begun
from pyspark_dslda._federated.profiles import Profiles
from pyspark_dslda._federated.roster import Roster
from pyspark_dslda._federated.runner import RoundNeeded, SummaryRunner
from pyspark_dslda._messages import Message
from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.cohort import cohort_of
from pyspark_dslda._summary.fitted_model import FittedModel, class_names
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS, UnusableShards
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._ways.result import Fit


def study_settings(settings: Settings) -> Settings:
    """With each site as a shard. It refuses what cannot be done between sites."""
    refusals = {
        "Self-tuning is not offered between sites: each would send its statistics without each "
        "fold, and their differences reveal a few rows at a time. Use {@refine=True} in its "
        "place.": settings.tune,
        "The logistic step is not offered between sites: it is fitted on a sample of the rows, "
        "which would reveal them. Leave {@logisticRefit} out.": settings.logisticRefit,
        "Folds by group are not offered between sites, as statistics by fold reveal rows. Leave "
        "{@groupCol} out: with {@refine=True}, whole sites are held out.": settings.groupCol,
        "Each site is one shard. Unset {@numPartitions}.": settings.numPartitions,
        "{@method='centralized'} needs every site's whole covariance. Use {@refine=True}, which "
        "requests that of a few features.": settings.method == "centralized",
    }
    for template, is_set in refusals.items():
        if is_set:
            raise ValueError(Message(template))
    check_settings(settings := replace(settings, siteCol="site"))
    return settings


def first_request(settings: Settings, features: Features) -> SiteRequest:
    try:
        fit(SummaryRunner(features.width), with_indices(study_settings(settings), features))
    except RoundNeeded as needed:
        return needed.request
    raise AssertionError("Every fit makes a pass.")


@dataclass
class Study:
    """Where it stands: `result` is the fit if no round is left, and otherwise the next request."""

    roster: Roster
    settings: Settings
    features: Features
    result: Fit | SiteRequest
    profiles: Profiles
    faults: list[str]  # what seems wrong at some site, but does not stop the study

    @classmethod
    def of(
        cls,
        settings: Settings,
        summaries: Iterable[SiteSummary],
        numeric: Sequence[int] = (),
        categories: Sequence[Sequence[int]] = (),
    ) -> "Study":
        """It issues the `faults` as warnings. The last two are as in `Profiles` and `Features`."""
        roster = Roster(summaries)
        features = Features(roster.feature_names, roster.width, categories=categories)
        roster, settings = as_begun(roster, with_indices(study_settings(settings), features))
        runner = SummaryRunner(roster.width, roster, profiles := Profiles(roster.first, numeric))
        result: Fit | SiteRequest
        try:
            result = fit(runner, settings, roster.terms)
            roster.check_end(runner.rounds)
        except RoundNeeded as needed:
            result = needed.request
        except UnusableShards:
            raise ValueError(_unlinked(roster)) from None

        classes = class_names(roster.class_names, profiles.rows[0].tolist())
        faults = faults_of(profiles, features, classes, runner.fitted)
        # A finished study must go on giving the model that it gave.
        if settings.aggregation != "median" and not (roster.has_model and isinstance(result, Fit)):
            stop_at(faults)
        for fault in faults:
            warnings.warn(fault, stacklevel=3)
        return cls(roster, settings, features, result, profiles, faults)

    def model(self) -> FittedModel:
        roster, result = self.roster, self.result
        if isinstance(result, SiteRequest):
            raise ValueError(
                f"The fit needs round {result.round}. Send nextRequest(summaries) to the sites "
                f"{result.sites}, and add their summaries."
            )
        notes = sorted({note for summary in roster for note in summary._notes()})
        text = (
            "Site {site!r} has no values of {names}, or too few to use. The other sites' mean "
            "takes their place."
        )
        for site, counts in zip(roster.sites, self.profiles.counts, strict=True):
            if names := listing(self.features.named(np.flatnonzero(counts == 0))):
                notes.append(Message(text, code="site_lacks_columns", site=site, names=names))
        model = FittedModel.of(
            result, self.settings, self.features, roster.class_names, notes, has_rows=False
        )
        model.record.settled().notes[:0] = self.faults
        parts = self.profiles.parts(result.view.transform.kind)
        cohort = cohort_of(parts, self.features, result.selected, model.numClasses)
        model.record.cohort = {
            **(cohort or {"features": [], "sites": []}),
            **{"fromFiles": True, "excluded": sorted(result.excluded), "evaluation": None},
        }
        return model


def _unlinked(roster: Roster) -> str:
    held = []
    for site in roster.sites[:10]:
        rows = roster.rounds[1][site].class_rows
        names = class_names(roster.class_names, rows)
        held.append(f"{site!r} has {', '.join(repr(names[k]) for k, n in enumerate(rows) if n)}")
    return (
        f"The sites do not link all the classes: {'; '.join(held)}. A site can only compare "
        f"classes that it holds, and needs {MIN_ROWS} rows. Add a site that has rows of each."
    )
