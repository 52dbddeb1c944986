"""`dslda inspect`: the page to read before a plan or a summary leaves the building."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from pyspark_dslda._sites.documents import SiteRequest, SiteSummary, read_file
from pyspark_dslda.cli._exchange import Plan
from pyspark_dslda.cli._results import Result

_KINDS: dict[bytes, Any] = {
    b"plan": Plan,
    b"site summary": SiteSummary,
    b"site request": SiteRequest,
}
_MEANS = "each feature's mean in each class, and its variance"
_HOLDS = {
    "estimate": [
        _MEANS,
        "how heavy each feature's tails are",
        "the site's own classifiers, and how well they do on rows held out from them",
        "up to eight sums over the rows with random signs, and products with the covariance",
    ],
    "moments": [_MEANS, "the covariance of the candidates: how each two of them vary together"],
    "screening": [_MEANS, "from round 3 on, how each feature varies with a classifier's scores"],
    "quantiles": ["each feature's sorted values, as means of runs of five or more"],
}


def inspect(args: Namespace) -> Result:
    if not Path(args.input).is_file():
        raise ValueError(f"there is no file {args.input}; inspect reads local files")
    content = read_file(args.input)
    named = re.search(rb'"format": ?"dslda ([a-z ]+)"', content.replace(b"\0", b""))
    if not named or named[1] not in _KINDS:
        raise ValueError(f"{args.input} is not a plan or a site's summary, or is cut short")
    document = _KINDS[named[1]]._from_bytes(content, args.input)
    if isinstance(document, SiteSummary):
        return _summary(document)
    request = document.request if isinstance(document, Plan) else document
    fields: dict[str, Any] = {"kind": named[1].decode(), "round": request.round if request else 1}
    lines = [f"This is a coordinator's {fields['kind']} for round {fields['round']}."]
    if isinstance(document, Plan):
        fields |= {name: document._fields[name] for name in ("label", "features", "params")}
        settings = ", ".join(f"{name}={value}" for name, value in fields["params"].items())
        lines += ["It holds these names, types and levels, and no count or mean:", ""]
        lines += [*column_lines(document), "", f"The fit's settings are {settings}."]
    return Result(fields, lines + (_request_lines(request) if request else []), [])


def column_lines(plan: Plan) -> list[str]:
    schema = plan.schema()
    labels, encoding = schema.labels, schema.encoding
    lines = [f"  {labels.column}: the label, one of {_all(labels.classes)}"]
    for feature in encoding.features:
        kind = "a number" if feature.levels is None else f"one of {_all(feature.levels)}"
        lines.append(f"  {feature.column}: {kind}")
    if encoding.vector:
        lines.append(f"  {encoding.vector}: vectors of {schema.width:,} numbers")
    used = {labels.column, *encoding.columns}
    lines += [f"  {name}: not used" for name in schema.table.columns if name and name not in used]
    own = [word for rule in encoding.by_column.values() for word in rule.get("missing", [])]
    if words := [*encoding.missing, *own, *encoding.replacements]:
        lines.append(f"  words that mean no value, or stand for a number: {_all(words)}")
    return lines


def _request_lines(request: SiteRequest) -> list[str]:
    ask = request._fields["ask"]
    count = len(ask.get("candidates") or ask["features"] or range(request._fields["numFeatures"]))
    lines = [f"It asks {_all(request.sites)}, of {count:,} features, for:"]
    lines += [f"  - {part}" for part in _HOLDS[ask["step"]]]
    if ask["knots"] or ask.get("coefficients"):
        lines.append("It holds quantiles or coefficients that were pooled from all those sites.")
    return lines


def _summary(summary: SiteSummary) -> Result:
    fields, result = summary._fields, summary._fields["result"] or {}
    counts, names = fields["classRows"], fields["classNames"]
    rows = {names[k] if k < len(names) else str(k): n for k, n in enumerate(counts) if n}
    limit, smallest = fields.get("minRows"), fields.get("smallestCount") or _smallest_seen(fields)
    lines = [
        f"This is the round {summary.round} summary of site {summary.site!r}, on "
        f"{summary.numRows:,} rows of {fields['numFeatures']:,} features. It holds:",
        f"  - the rows of each class: {', '.join(f'{n:,} {name!r}' for name, n in rows.items())}",
        "  - the features' names, and two sums by which later rounds are matched to these rows",
        *["  - how many values each numeric column has, their mean and spread"]
        * ("plan" in fields),
        *(f"  - {part}" for part in (_HOLDS[fields["step"]] if result else [])),
    ]
    if "scatter" in result:
        lines.append(f"The covariance is of {len(result['scatter']):,} features.")
    lines += [
        "",
        f"The smallest count of rows behind any statistic of the features is {smallest:,}.",
    ]
    if (limit or 1) > 1:
        lines.append(
            f"It was checked for features in which fewer than {limit} rows of a class stand out."
        )
        lines.append(f"Withheld: {_all(summary.withheld) or 'nothing'}.")
    else:
        why = "Its site turned the check off" if limit else "It was made before there was a check"
        lines.append(f"NOT CHECKED. {why}, so it may show the values of single rows.")
    if summary._unsent:
        lines.append(f"{summary._unsent:,} candidate(s) were left out of the covariance.")
    lines.append("No noise is added: who knows all the rows but one can work that one out.")
    about = {"kind": "site summary", "site": summary.site, "round": summary.round, "rows": rows}
    about |= {"minRows": limit, "smallestCount": smallest, "withheld": summary.withheld}
    return Result(about, lines, [])


def _smallest_seen(fields: dict[str, Any]) -> int:
    """Version 1 does not say, but its classes and its 0/1 features show their counts."""
    rows = np.array(fields["classRows"])[:, None]
    counts = [rows.ravel(), np.array(fields.get("valueCounts", []))]
    if marginals := (fields["result"] or {}).get("marginals"):
        means = np.array(marginals["means"])
        is_dummy = np.isclose(
            (rows * means * (1 - means)).sum(axis=0) / rows.sum(), marginals["variances"]
        )
        counts.append((rows * np.minimum(means, 1 - means))[:, is_dummy].round().ravel())
    seen = np.concatenate(counts)
    return int(seen[seen > 0].min())


def _all(names: list[str]) -> str:
    return ", ".join(map(repr, names))
