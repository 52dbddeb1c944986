"""`dslda inspect`: the page to read before a plan or a summary leaves the building."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from pyspark_dslda._results.model import class_names
from pyspark_dslda._sites.documents import SiteRequest, SiteSummary, kind_of, read_file
from pyspark_dslda._sites.evaluation import SiteEvaluation
from pyspark_dslda.cli._exchange import Plan
from pyspark_dslda.cli._results import Result

_KINDS: dict[str | None, Any] = {
    each._kind: each for each in (Plan, SiteSummary, SiteRequest, SiteEvaluation)
}
_PERSONAL = "This file is still personal data. Send it only under the study's agreement."
_MEANS = "each feature's mean in each class, and its variance"
_HOLDS = {
    "estimate": [
        _MEANS,
        "roughly how heavy each feature's tails are",
        "the site's own classifiers, and how well they do on rows held out from them",
        "the products of those classifiers with the covariance",
    ],
    "moments": [_MEANS, "the covariance of the candidates: how each two of them vary together"],
    "screening": [_MEANS, "from round 3 on, how each feature varies with a classifier's scores"],
    "quantiles": ["each feature's quantiles; rare values are averaged in runs first"],
}


def inspect(args: Namespace) -> Result:
    if not Path(args.input).is_file():
        raise ValueError(f"there is no file {args.input}; inspect reads local files")
    content = read_file(args.input)
    if (kind := kind_of(content)) not in _KINDS:
        raise ValueError(f"{args.input} is not a plan or a site's summary, or is cut short")
    document = _KINDS[kind]._from_bytes(content, args.input)
    if isinstance(document, SiteSummary):
        return _summary(document)
    if isinstance(document, SiteEvaluation):
        return _evaluation(document)
    request = document.request if isinstance(document, Plan) else document
    fields: dict[str, Any] = {"kind": kind, "round": request.round if request else 1}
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
    holds = [*_HOLDS[fields["step"]]] if result else []
    if fields["step"] == "quantiles":
        is_earlier = fields["formatVersion"] < 3
        holds = ["each feature's sorted values, as means of runs of five"] if is_earlier else holds
        holds += [_MEANS] * bool(result.get("marginals"))
    holds += ["up to eight sums over the rows with random signs"] * bool(result.get("sketch"))
    if "valueCounts" in fields:
        holds.append("how many values each numeric column has, their mean and spread")
    lines = [
        _PERSONAL,
        "",
        f"This is the round {summary.round} summary of site {summary.site!r}, on "
        f"{summary.numRows:,} rows of {fields['numFeatures']:,} features. It holds:",
        _class_line(fields),
        "  - the features' names, and a sum by which later rounds are matched to these rows",
        *(f"  - {part}" for part in holds),
    ]
    if "scatter" in result:
        lines.append(f"The covariance is of {len(result['scatter']):,} features.")
    if summary._unsent:
        lines.append(f"{summary._unsent:,} candidate(s) were left out of the covariance.")
    smallest = fields.get("smallestCount") or _smallest_seen(fields)
    about = {"kind": "site summary", "site": summary.site, "round": summary.round}
    about |= {"rows": _rows(fields), "smallestCount": smallest, "withheld": summary.withheld}
    about |= {name: fields.get(name) for name in ("minRows", "rowsLeftOut", "checkedTogether")}
    return Result(about, [*lines, "", *_check_lines(fields, summary.withheld)], [])


def _evaluation(evaluation: SiteEvaluation) -> Result:
    fields = evaluation._fields
    lines = [
        _PERSONAL,
        "",
        f"This is the evaluation of a model at site {evaluation.site!r}. It holds:",
        _class_line(fields),
        *(f"  - {name}: {value}" for name, value in fields["measures"].items()),
        "  - the standard errors of some of those",
        *_likelihood_lines(evaluation.likelihood),
        f"If under {fields['minRows']} rows were wrong, the error counts that many.",
    ]
    about = {"kind": "site evaluation", "site": evaluation.site, "rows": _rows(fields)}
    about |= {name: fields[name] for name in ("minRows", "rowsLeftOut", "withheld", "measures")}
    return Result(about, [*lines, "", *_check_lines(fields, evaluation.withheld)], [])


def _likelihood_lines(likelihood: dict[str, Any] | None) -> list[str]:
    if not likelihood:
        return []
    return [
        "  - for odds ratios, the sums of the model's features and of their products, each row "
        "weighted by the model's doubt or mistake. They are of the "
        f"{sum(likelihood['classRows']):,} rows that a summary keeps, and were checked under "
        f"those weights too. Withheld there: {_all(likelihood['withheld']) or 'nothing'}.",
        "If only one row has two 0/1 features, those sums show how sure the model is of it.",
    ]


def _class_line(fields: dict[str, Any]) -> str:
    counts = ", ".join(f"{n:,} {name!r}" for name, n in _rows(fields).items())
    return f"  - the rows of each class: {counts}"


def _rows(fields: dict[str, Any]) -> dict[str, int]:
    names = class_names(fields["classNames"], fields["classRows"])
    return {name: n for name, n in zip(names, fields["classRows"], strict=False) if n}


def _check_lines(fields: dict[str, Any], withheld: list[str]) -> list[str]:
    """What was checked, and no more."""
    limit, last = fields.get("minRows") or 1, "No noise is added: who knows all the other rows "
    last += "can work out the last one, as can who gets two files that differ by a row."
    if limit <= 1:
        why = "Its site turned the check off" if fields.get("minRows") else "It predates the check"
        return [f"NOT CHECKED. {why}, so it may show the values of single rows.", last]
    gone = f"Withheld: {_all(withheld) or 'nothing'}."
    if fields["formatVersion"] < 3:
        return [
            f"ONLY PARTLY CHECKED, by an earlier release, for single features in which fewer than "
            f"{limit} rows of a class stand out. Gaps, weights, wild values, sums of columns and "
            "the signed sums may still show single rows.",
            gone,
            last,
        ]
    overall, *by_class = fields["checkedTogether"]
    lines = [
        f"Before anything was summed, the rows were searched for fewer than {limit} that stand "
        "alone:",
        "  - in any one feature within a class, with gaps as gaps and weights allowed for",
        f"  - over all the rows, by a wild value or in {_sums(overall)}",
    ]
    names = class_names(fields["classNames"], fields["classRows"])
    for name, rows, width in zip(names, fields["classRows"], by_class, strict=False):
        if rows and width == 1:
            lines.append(f"  - but in no sum within {name!r}, which has too few rows")
        elif rows:
            lines.append(f"  - within {name!r}, exactly, in {_sums(width)}")
    if overall:
        lines.append(
            "There are too many features for these rows to check all their sums. Those of a "
            "covariance are checked when one is asked for, unless the site allows a wide one."
        )
    if fields["rowsLeftOut"] is None:
        lines.append(
            "No row was left out, as the request says that this site's first summary is of an "
            "earlier release. If it is not, do not send this file: the two would show rows."
        )
    else:
        lines.append(f"Left out: {fields['rowsLeftOut']:,} row(s).")
    counts = f"Counts of gaps, and of rows that two 0/1 features share, may be under {limit}."
    return [*lines, gone, counts, last]


def _sums(width: int | None) -> str:
    if width is None:
        return "any sum of the features"
    return (
        f"any sum of up to {(width + 1) // 2 + 1} neighbouring features" if width > 1 else "no sum"
    )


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
