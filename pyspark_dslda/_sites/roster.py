"""Sorts summaries into rounds, and refuses those that do not belong together."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, combinations, zip_longest
from typing import Any

import numpy as np

from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.documents import SiteSummary, digest


def request_id(ask: dict[str, Any], earlier: list[str], version: int = 2) -> str:
    """Names what is asked, and the checksums of the summaries that it was worked out from.

    Round 1 is the same in every version.
    """
    return digest([ask, earlier, version] if earlier and version > 1 else [ask, earlier])[:16]


class Roster:
    """The sites are those that answered round 1."""

    def __init__(self, summaries: Iterable[SiteSummary]) -> None:
        self.rounds: dict[int, dict[str, SiteSummary]] = {}
        for summary in summaries:
            if not isinstance(summary, SiteSummary):
                raise TypeError(
                    f"Expected a SiteSummary, and got {type(summary).__name__}. "
                    "SiteSummary.load reads a file."
                )
            self._add(summary)
        self.settled = 0  # Rounds up to this one belong to a screening that is taken as it ended.
        if not self.rounds:
            raise ValueError("There are no summaries. Each site makes one with `summarize`.")
        self.sites = sorted(self.rounds.get(1, {}))
        curved = False
        for number, answers in sorted(self.rounds.items()):
            curved |= any(e._fields["step"] == "quantiles" for e in answers.values())
            for site, summary in answers.items():
                if site not in self.sites:
                    raise ValueError(
                        f"Site {site!r} has a summary of round {number}, but none of round 1. "
                        "Give the summaries of all rounds."
                    )
                _check_same_rows(self.rounds[1][site], summary, curved)
        first = [self.rounds[1][site] for site in self.sites]
        _check_copies(first)
        self.width: int = first[0]._fields["numFeatures"]
        self.feature_names, self.class_names = _feature_names(first), _class_names(first)

    def _add(self, summary: SiteSummary) -> None:
        answers = self.rounds.setdefault(summary.round, {})
        if earlier := answers.get(summary.site):
            raise ValueError(
                f"The round {summary.round} summary of site {summary.site!r} is repeated. "
                + (
                    "Give it once."
                    if earlier._checksum == summary._checksum
                    else "Keep one of the two; or, if they are of different rows, as of two days, "
                    "give each its own site name."
                )
            )
        answers[summary.site] = summary

    @property
    def most_candidates(self) -> int | None:
        """The most features that some site will send the covariance of, if there is a limit."""
        limits: list[Any] = [
            each._fields.get("maxCandidates", Limits().most_candidates(each.numRows))
            for each in self.rounds[1].values()
        ]
        return None if None in limits else max(1, *limits)

    @property
    def versions(self) -> dict[str, int]:
        """Of each site's first summary."""
        return {site: self.rounds[1][site]._fields["formatVersion"] for site in self.sites}

    def checksums_before(self, number: int) -> list[str]:
        rounds = (self.rounds.get(each, {}) for each in range(1, number))
        return [answers[site]._checksum for answers in rounds for site in sorted(answers)]

    def was_asked_in_version_1(self, number: int, ask: dict[str, Any]) -> bool:
        name = request_id(ask, self.checksums_before(number), version=1)
        return any(each._fields["request"] == name for each in self.rounds[number].values())

    def find(self, ask: dict[str, Any], after: int) -> tuple[int, str]:
        """The number and the id of the round that answers `ask`, or that would.

        That is the next one, unless version 1 asked it: then rounds may lie between that are no
        longer needed.
        """
        for number in sorted(each for each in self.rounds if each > after):
            if self.was_asked_in_version_1(number, ask):
                return number, request_id(ask, self.checksums_before(number), version=1)
        number = max(after, self.settled) + 1
        return number, request_id(ask, self.checksums_before(number))

    def answers(self, number: int, request: str) -> list[SiteSummary] | None:
        """Every site's answer to this request; None if the round has not begun."""
        found = self.rounds.get(number, {})
        if not found and number > max(self.rounds):
            return None
        if stale := sorted(site for site in found if found[site]._fields["request"] != request):
            raise ValueError(
                f"The round {number} summary of {_sites(stale)} "
                + (
                    "was made with other Params, or another plan. All must use the coordinator's."
                    if number == 1
                    else "answers another request: the sites, their earlier summaries or the "
                    f"Params have changed since. Leave out all summaries from round {number} on, "
                    "and send the new request."
                )
            )
        if missing := [site for site in self.sites if site not in found]:
            raise ValueError(
                f"Round {number} has no summary from {_sites(missing)}. Wait for it; or, to go on "
                "without, leave out its summaries and everyone's after round 1, and ask again."
            )
        return [found[site] for site in self.sites]


def _sites(names: list[str]) -> str:
    return ("site " if len(names) == 1 else "sites ") + ", ".join(map(repr, names[:10]))


def _check_same_rows(first: SiteSummary, later: SiteSummary, curved: bool) -> None:
    """Before version 3, a round that is `curved` by normal scores may have other fingerprints."""
    then, now = (np.array(each._fields["fingerprint"], float) for each in (first, later))
    # A fingerprint is of the rows without what was withheld, which depends on the check.
    checks = {(e._fields["formatVersion"], e._fields.get("minRows")) for e in (first, later)}
    is_alike = first._fields.get("withheld", []) == later._fields.get("withheld", [])
    is_alike |= len(checks) == 1 and (not curved or first._fields["formatVersion"] > 2)
    moved = is_alike and len(then) == len(now) == 2 and abs(then[0] - now[0]) > 1e-11 * then[1]
    if moved or first._fields["classRows"] != later._fields["classRows"]:
        raise ValueError(
            f"The rows of site {first.site!r} changed between round 1 ({first.numRows:,} rows) and "
            f"round {later.round} ({later.numRows:,}). It must answer every round from the same, "
            "and with the same minRows."
        )


def _check_copies(summaries: list[SiteSummary]) -> None:
    """Rows in another order give the same statistics, but for rounding."""
    seen: dict[tuple[int, ...], list[tuple[str, np.ndarray]]] = {}
    for summary in summaries:
        with suppress(ValueError, LookupError, TypeError):  # The fit names a damaged summary.
            result = summary._fields["result"]
            means = np.array(result.get("sliceMeans") or result["marginals"]["means"], float)
            alike = seen.setdefault((*summary._fields["classRows"], *means.shape), [])
            alike.append((summary.site, means))
    for (site, own), (other, theirs) in chain(*(combinations(each, 2) for each in seen.values())):
        if own.any() and np.allclose(own, theirs, rtol=1e-9, atol=1e-12 * np.abs(own).max()):
            raise ValueError(
                f"Sites {site!r} and {other!r} sent the very same statistics, so their rows would "
                "count twice. Keep one."
            )


def _feature_names(summaries: list[SiteSummary]) -> list[str] | str:
    """As `_columns.feature_names` gives them: a list, or only a prefix."""
    first = max(summaries, key=lambda each: isinstance(each._fields["featureNames"], list))
    names, width = first._fields["featureNames"], first._fields["numFeatures"]
    for summary in summaries:
        own, problem = summary._fields["featureNames"], ""
        if summary._fields["numFeatures"] != width:
            problem = (
                f"{summary._fields['numFeatures']} features, where site {first.site!r} has {width}"
            )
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
    longest = max(summaries, key=lambda each: len(each._fields["classNames"]))
    names = longest._fields["classNames"]
    for summary in summaries:
        for label, (own, usual) in enumerate(zip_longest(summary._fields["classNames"], names)):
            if own not in (None, usual):
                raise ValueError(
                    f"Label {label} is {own!r} at site {summary.site!r}, but {usual!r} at site "
                    f"{longest.site!r}. Index the labels alike, as with "
                    "StringIndexerModel.from_labels."
                )
    return names
