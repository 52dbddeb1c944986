"""The coordinator's turn: replay the fit on the summaries so far."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark_dslda._results.cohort import cohort_of
from pyspark_dslda._results.model import FittedModel, class_names
from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._sites.documents import SiteRequest
from pyspark_dslda._sites.earlier import as_begun
from pyspark_dslda._sites.faults import faults_of
from pyspark_dslda._sites.profiles import parts_of, profiles_of
from pyspark_dslda._sites.roster import Roster
from pyspark_dslda._sites.runner import RoundNeeded, SummaryRunner
from pyspark_dslda._sites.values import Values
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS, UnusableShards
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._ways.result import Fit


def study_settings(settings: Settings) -> Settings:
    """With each site as a shard. It refuses what cannot be done between sites."""
    if settings.tune:
        raise ValueError(
            "Self-tuning is not offered between sites: each would send its statistics without each "
            "fold, and their differences reveal a few rows at a time. Use refine=True in its "
            "place."
        )
    if settings.logisticRefit:
        raise ValueError(
            "The logistic step is not offered between sites: it is fitted on a sample of the rows, "
            "which would reveal them. Leave logisticRefit out."
        )
    if settings.groupCol:
        raise ValueError(
            "Folds by group are not offered between sites, as statistics by fold reveal rows. "
            "Leave groupCol out: with refine=True, whole sites are held out."
        )
    if settings.numPartitions:
        raise ValueError("Each site is one shard. Unset numPartitions.")
    if settings.method == "centralized":
        raise ValueError(
            "method='centralized' needs every site's whole covariance. Use refine=True, "
            "which asks for that of a few features."
        )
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
    result: Fit | SiteRequest
    values: Values | None

    @classmethod
    def of(cls, settings: Settings, roster: Roster, values: Values | None = None) -> "Study":
        features = Features(roster.feature_names, roster.width)
        settings, terms = as_begun(roster, with_indices(study_settings(settings), features))
        runner = SummaryRunner(roster.width, roster, values.fills() if values else None)
        try:
            fitted = fit(runner, settings, terms)
        except RoundNeeded as needed:
            return cls(roster, settings, needed.request, values)
        except UnusableShards:
            raise ValueError(_unlinked(roster)) from None
        if (last := max(roster.rounds)) > max(runner.rounds, roster.settled):
            raise ValueError(
                f"Site {min(roster.rounds[last])!r} has a summary of round {last}, but this fit "
                f"takes {runner.rounds} round(s). Use the Params that asked for it, or leave it "
                "out."
            )
        return cls(roster, settings, fitted, values)

    @property
    def features(self) -> Features:
        return Features(self.roster.feature_names, self.roster.width)

    def faults(self) -> list[str]:
        """What seems the wrong way round at some site. It also issues those as warnings."""
        if len(sites := profiles_of(self.roster, self.values)) < 2:
            return []
        classes = class_names(
            self.roster.class_names, max((s.rows.tolist() for s in sites), key=len)
        )
        for fault in (faults := faults_of(sites, self.features, classes)):
            warnings.warn(fault, stacklevel=4)
        return faults

    def model(self, categories: Sequence[Sequence[int]] = ()) -> FittedModel:
        """`categories` are as in `Features`. A plan knows them."""
        roster, result = self.roster, self.result
        if isinstance(result, SiteRequest):
            raise ValueError(
                f"The fit needs round {result.round}. Send nextRequest(summaries) to the sites "
                f"{result.sites}, and add their answers."
            )
        summaries = (summary for answers in roster.rounds.values() for summary in answers.values())
        remarks = sorted({text for summary in summaries for text in summary._remarks()})
        faults = self.faults()
        features = replace(self.features, categories=categories)
        model = FittedModel.of(
            result, self.settings, features, roster.class_names, remarks, has_rows=False
        )
        model.record.notes[:0] = faults
        parts = parts_of(profiles_of(roster, self.values), self.values, result.view.transform.kind)
        cohort = cohort_of(parts, self.features, result.selected, model.numClasses)
        model.record.cohort = {"features": [], "sites": [], **(cohort or {})}
        model.record.cohort |= {"fromFiles": True, "versions": roster.versions}
        return model


def _unlinked(roster: Roster) -> str:
    held = []
    for site in roster.sites[:10]:
        rows = roster.rounds[1][site]._fields["classRows"]
        names = class_names(roster.class_names, rows)
        held.append(f"{site!r} has {', '.join(repr(names[k]) for k, n in enumerate(rows) if n)}")
    return (
        f"The sites do not link all the classes: {'; '.join(held)}. A site can only compare "
        f"classes that it holds, and needs {MIN_ROWS} rows. Add a site that has rows of each."
    )
