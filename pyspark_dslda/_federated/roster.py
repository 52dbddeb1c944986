"""Sorts summaries into rounds, and refuses those that do not belong together."""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations, zip_longest
from typing import Any

import numpy as np

from pyspark_dslda._cells.names import listing
from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.documents import CHECK, SiteSummary
from pyspark_dslda._federated.passes import Query
from pyspark_dslda._messages import Message, by_interface
from pyspark_dslda.core._scans.view import SiteTerms

_SALT = 2  # Requests in sites' files have these ids, so the recipe must stay.


def request_id(query: Query, earlier: list[str]) -> str:
    """Names what is requested, and the checksums of the summaries that it was worked out from."""
    return digest([query.identity, earlier, *[_SALT] * bool(earlier)])[:16]


class Roster:
    """The sites are those that have a summary of round 1."""

    def __init__(self, summaries: Iterable[SiteSummary]) -> None:
        self.rounds: dict[int, dict[str, SiteSummary]] = {}
        for summary in summaries:
            self._add(summary)
        if not self.rounds:
            raise ValueError("There are no summaries. Each site makes one with `summarize`.")
        self.sites = sorted(self.rounds.get(1, {}))
        for summary in self:
            if summary.site not in self.sites:
                raise ValueError(
                    f"Site {summary.site!r} has a summary of round {summary.round}, but none of "
                    "round 1. Give the summaries of all rounds."
                )
            _check_same_rows(self.rounds[1][summary.site], summary)
        self.first = [self.rounds[1][site] for site in self.sites]
        _check_copies(self.first)
        self.width = self.first[0].num_features
        self.feature_names, self.class_names = _feature_names(self.first), _class_names(self.first)
        for summary in self.first:
            summary._check_shapes(self.width)
        # Candidates that sites have responded for stay, though another release would rank anew.
        given = (np.array(each.columns) for each in self if each.step == "moments" and each.columns)
        limits: list[Any] = [each.max_candidates for each in self.first]
        self.terms = SiteTerms(None if None in limits else max(1, *limits), None, next(given, None))
        self.has_model = False  # whether an earlier release may have made one of these very files

    def __iter__(self) -> Iterator[SiteSummary]:
        """By round, and then by site."""
        return (own[site] for _, own in sorted(self.rounds.items()) for site in sorted(own))

    def _add(self, summary: SiteSummary) -> None:
        if not isinstance(summary, SiteSummary):
            raise TypeError(
                f"Expected a SiteSummary, and got {type(summary).__name__}. "
                "SiteSummary.load reads a file."
            )
        responses = self.rounds.setdefault(summary.round, {})
        if earlier := responses.get(summary.site):
            raise ValueError(
                f"The round {summary.round} summary of site {summary.site!r} is repeated. "
                + (
                    "Give it once."
                    if earlier == summary
                    else "Keep one of the two; or, if they are of different rows, as of two days, "
                    "give each its own site name."
                )
            )
        responses[summary.site] = summary

    def checksums_before(self, number: int) -> list[str]:
        return [each._checksum for each in self if each.round < number]

    def find(self, query: Query, after: int) -> tuple[int, str]:
        """The number and the id of the round that responds to `query`, or that would."""
        return after + 1, request_id(query, self.checksums_before(after + 1))

    def check_end(self, last: int) -> None:
        """Of a fit that took the rounds up to `last`."""
        if extra := [each for each in self if each.round > last]:
            raise ValueError(
                Message(
                    "Site {site!r} has a summary of round {round}, but this fit takes {last} "
                    "round(s). Use the {settings} that requested it, or leave it out.",
                    site=extra[0].site,
                    round=extra[0].round,
                    last=last,
                    settings=by_interface("Params", flags="plan"),
                )
            )

    def responses(
        self, number: int, request: str, query: Query, sites: list[str]
    ) -> list[SiteSummary] | None:
        """Those of these `sites` to this request; None if the round has not begun."""
        found = self.rounds.get(number, {})
        if not found and number > max(self.rounds):
            return None
        if stale := sorted(site for site in found if found[site].request != request):
            raise ValueError(
                f"The round {number} summary of {_sites(stale)} "
                + (
                    "was made with other Params, or another plan. All must use the coordinator's."
                    if number == 1
                    else "is of another request: the sites, their earlier summaries or the "
                    f"Params have changed since. Leave out all summaries from round {number} on, "
                    "and send the new request."
                )
            )
        if missing := [site for site in sites if site not in found]:
            raise ValueError(
                f"Round {number} has no summary from {_sites(missing)}. Wait for it; or, to go on "
                "without, leave out its summaries and everyone's after round 1, and combine again."
            )
        for site in sites:
            found[site]._check_shapes(len(query.columns(self.width)))
        return [found[site] for site in sites]


def _sites(names: list[str]) -> str:
    return ("site " if len(names) == 1 else "sites ") + listing(names, 10)


def _check_same_rows(first: SiteSummary, later: SiteSummary) -> None:
    then, now = first.fingerprint, later.fingerprint
    # A fingerprint is of the rows without what was withheld, which depends on the check.
    is_alike = first.withheld_features == later.withheld_features
    is_alike |= first.check == later.check == CHECK and first.min_rows == later.min_rows
    moved = is_alike and len(then) == len(now) == 2 and abs(then[0] - now[0]) > 1e-11 * then[1]
    if moved or first.class_rows != later.class_rows:
        raise ValueError(
            Message(
                "The rows of site {site!r} changed between round 1 ({then:,} rows) and round "
                "{round} ({now:,}). It must use the same in every round, and with the same "
                "{@minRows}.",
                site=first.site,
                then=first.numRows,
                round=later.round,
                now=later.numRows,
            )
        )


def _check_copies(summaries: list[SiteSummary]) -> None:
    """Rows in another order give the same statistics, but for rounding."""
    seen: dict[tuple[int, ...], list[tuple[str, np.ndarray]]] = {}
    for summary in summaries:
        if (result := summary.result) and (result.marginals or result.slice_means is not None):
            means = result.marginals.means if result.marginals else np.array(result.slice_means)
            seen.setdefault((*summary.class_rows, *means.shape), []).append((summary.site, means))
    for (site, own), (other, theirs) in chain(*(combinations(each, 2) for each in seen.values())):
        if own.any() and np.allclose(own, theirs, rtol=1e-9, atol=1e-12 * np.abs(own).max()):
            raise ValueError(
                f"Sites {site!r} and {other!r} sent the very same statistics, so their rows would "
                "count twice. Keep one."
            )


def _feature_names(summaries: list[SiteSummary]) -> list[str] | str:
    """As `_columns.feature_names` gives them: a list, or only a prefix."""
    first = max(summaries, key=lambda each: isinstance(each.feature_names, list))
    names, width = first.feature_names, first.num_features
    for summary in summaries:
        own, problem = summary.feature_names, ""
        if summary.num_features != width:
            problem = f"{summary.num_features} features, where site {first.site!r} has {width}"
        elif isinstance(own, list) and own != names:
            j = next(j for j in range(width) if own[j] != names[j])
            problem = f"{own[j]!r} as feature {j}, where site {first.site!r} has {names[j]!r}"
        if problem:
            raise ValueError(
                f"Site {summary.site!r} has {problem}. All must build the same features, in the "
                "same order."
            )
    return names


def _class_names(summaries: list[SiteSummary]) -> list[str]:
    longest = max(summaries, key=lambda each: len(each.class_names))
    names = longest.class_names
    for summary in summaries:
        for label, (own, usual) in enumerate(zip_longest(summary.class_names, names)):
            if own not in (None, usual):
                raise ValueError(
                    f"Label {label} is {own!r} at site {summary.site!r}, but {usual!r} at site "
                    f"{longest.site!r}. Index the labels alike, as with "
                    "StringIndexerModel.from_labels."
                )
    return names
