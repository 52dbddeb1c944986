"""A file of any release, as this one would have it. docs/format.md lists the versions."""

from typing import Any

FORMAT_VERSION = 5
LAST_EVALUATION = 3  # The odds ratios are settled by this round of evaluations, or given up.
_CHECKS = {1: "none", 2: "columns", 3: "sums", 4: "sums"}

_Fields = dict[str, Any]


def upgrade(document: _Fields) -> _Fields:
    if (version := document["formatVersion"]) == FORMAT_VERSION:
        return document
    kinds = {
        "dslda plan": _plan,
        "dslda site request": _request,
        "dslda site summary": _summary,
        "dslda site evaluation": _evaluation,
    }
    return kinds[document["format"]](document, version)


def _plan(old: _Fields, version: int) -> _Fields:
    request, refit = old["request"], old.get("refit")
    return {
        **{"byColumn": {}, "zeroBased": None, "weight": None, "openColumns": [], **old},
        "request": request and upgrade(request),
        "countsDurations": True,
        "refit": refit and {**refit, "round": 2},
    }


def _request(old: _Fields, version: int) -> _Fields:
    """A site that began before version 3 left no row out."""
    began = dict(zip(old["sites"], old.get("versions", [version] * len(old["sites"])), strict=True))
    whole = [site for site in began if began[site] < 3 or site in old.get("keepRows", [])]
    query = old["ask"]
    if query["step"] == "moments":  # Version 1 lists the best candidates first.
        query = {"order": [*range(len(query["candidates"]))], **query}
    return {**old, "rowsLeftOut": dict.fromkeys(whole, 0), "ask": query}


def _summary(old: _Fields, version: int) -> _Fields:
    result = old["result"]
    if result and old["step"] == "moments":  # Version 1 sends all the candidates.
        result = {"sent": [*range(len(result["scatter"]))], **result}
    sketch = result and result.get("sketch")
    return {
        **{"withheld": [], "checkedTogether": [], "maxCandidates": sum(old["classRows"]) // 3},
        **old,
        "rowsLeftOut": old.get("rowsLeftOut") or 0,
        "check": _CHECKS[version],
        "origin": {"version": version, "checksum": old["checksum"], "sketch": sketch},
        "result": result,
    }


def _evaluation(old: _Fields, version: int) -> _Fields:
    return {**old, "round": LAST_EVALUATION, "check": _CHECKS[version], "withheldMeasures": []}
