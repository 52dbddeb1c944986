"""`dslda inspect`: the page to read before a plan or a summary leaves the building."""

from argparse import Namespace
from typing import Any

from pyspark_dslda._cells.text import key
from pyspark_dslda._federated import codec
from pyspark_dslda._federated.documents import (
    Document,
    Response,
    SiteEvaluation,
    SiteLikelihood,
    SiteRequest,
    SiteSummary,
)
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._summary.fitted_model import class_names
from pyspark_dslda.cli._exchange import read
from pyspark_dslda.cli._results import Result

_PERSONAL = "This file is still personal data. Send it only under the study's agreement."
_NO_NOISE = (
    "No noise is added: who knows all the other rows can work out the last one, as can who gets "
    "two files that differ by a row."
)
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
    document = read(Storage(), Document, args.input)
    if isinstance(document, SiteSummary):
        return _summary(document)
    if isinstance(document, SiteEvaluation):
        return _evaluation(document)
    assert isinstance(document, Plan | SiteRequest)
    request = document.request if isinstance(document, Plan) else document
    fields: dict[str, Any] = {"kind": document._kind, "round": request.round if request else 1}
    lines = [f"This is a coordinator's {fields['kind']} for round {fields['round']}."]
    if isinstance(document, Plan):
        fields |= {name: codec.to_json(document)[name] for name in ("label", "features", "params")}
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
    for name in (labels.column, *encoding.columns):
        if words := encoding.by_column.get(key(name), {}).get("missing"):
            lines.append(f"  words that mean no value in {name}: {_all(words)}")
    if encoding.missing:
        lines.append(f"  words that mean no value in any column: {_all(encoding.missing)}")
    lines += [
        f"  {word!r} stands for {n:g} in any column" for word, n in encoding.replacements.items()
    ]
    return lines


def _request_lines(request: SiteRequest) -> list[str]:
    query, count = request.query, len(request.query.columns(request.num_features))
    lines = [f"Of {count:,} features, {_all(request.sites)} are to send:"]
    lines += [f"  - {part}" for part in _HOLDS[query.step]]
    if query.knots is not None or query.selected:
        lines.append("It holds quantiles or coefficients that were pooled from all those sites.")
    return lines


def _summary(summary: SiteSummary) -> Result:
    result, origin = summary.result, summary.origin
    holds = [*_HOLDS[summary.step]] if result else []
    if summary.step == "quantiles":
        is_sorted = summary.check in ("none", "columns")
        holds = ["each feature's sorted values, as means of runs of five"] if is_sorted else holds
        holds += [_MEANS] * bool(result and result.marginals)
    if origin and origin.sketch is not None:
        holds.append("up to eight sums over the rows with random signs")
    if summary.value_counts is not None:
        holds.append("how many values each numeric column has, their mean and spread")
    lines = [
        _PERSONAL,
        "",
        f"This is the round {summary.round} summary of site {summary.site!r}, on "
        f"{summary.numRows:,} rows of {summary.num_features:,} features. It holds:",
        _class_line(summary),
        "  - the features' names, and a sum by which later rounds are matched to these rows",
        *(f"  - {part}" for part in holds),
    ]
    if result and summary.step == "moments":
        lines.append(f"The covariance is of {len(result.sent):,} features.")
    if summary._unsent:
        lines.append(f"{summary._unsent:,} candidate(s) were left out of the covariance.")
    about = _about(summary) | {"round": summary.round, "smallestCount": summary.smallest_count}
    about["checkedTogether"] = summary.checked_together or None
    return Result(about, [*lines, "", *_check_lines(summary)], [])


def _evaluation(evaluation: SiteEvaluation) -> Result:
    lines = [
        _PERSONAL,
        "",
        f"This is the evaluation of a model at site {evaluation.site!r}. It holds:",
        _class_line(evaluation),
        *(f"  - {name}: {value}" for name, value in evaluation.measures.items()),
        "  - the standard errors of some of those",
        *_likelihood_lines(evaluation.likelihood),
    ]
    if evaluation.check != "pairs":  # of an earlier release
        lines.append(f"If under {evaluation.min_rows} rows were wrong, the error counts that many.")
    if names := evaluation.withheld_measures:
        lines.append(f"It lacks {', '.join(names)}, as biased by the check, or of too few rows.")
    about = _about(evaluation) | {"measures": evaluation.measures}
    return Result(about, [*lines, "", *_check_lines(evaluation)], [])


def _about(response: SiteSummary | SiteEvaluation) -> dict[str, Any]:
    return {
        "kind": response._kind,
        "site": response.site,
        "rows": _rows(response),
        "withheld": response.withheld,
        "minRows": response.min_rows,
        "rowsLeftOut": response.rows_left_out,
    }


def _likelihood_lines(likelihood: SiteLikelihood | None) -> list[str]:
    if not likelihood:
        return []
    return [
        "  - for odds ratios, the sums of the model's features and of their products, each row "
        "weighted by the model's doubt or mistake. They are of the "
        f"{sum(likelihood.class_rows):,} rows that a summary keeps, and were checked under "
        f"those weights too. Withheld there: {_all(likelihood.withheld) or 'nothing'}."
    ]


def _class_line(response: Response) -> str:
    counts = ", ".join(f"{n:,} {name!r}" for name, n in _rows(response).items())
    return f"  - the rows of each class: {counts}"


def _rows(response: Response) -> dict[str, int]:
    names = class_names(response.class_names, response.class_rows)
    return {name: n for name, n in zip(names, response.class_rows, strict=False) if n}


def _check_lines(response: SiteSummary | SiteEvaluation) -> list[str]:
    """What was checked, and no more."""
    limit, gone = response.min_rows, f"Withheld: {_all(response.withheld) or 'nothing'}."
    if limit <= 1:
        why = "It predates the check" if response.check == "none" else "Its site turned it off"
        return [f"NOT CHECKED. {why}, so it may show the values of single rows.", _NO_NOISE]
    if response.check == "columns":
        return [
            f"ONLY PARTLY CHECKED, by an earlier release, for single features in which fewer than "
            f"{limit} rows of a class stand out. Gaps, weights, wild values, sums of columns and "
            "the signed sums may still show single rows.",
            gone,
            _NO_NOISE,
        ]
    overall, *by_class = response.checked_together
    lines = [
        f"Before anything was summed, the rows were searched for fewer than {limit} that stand "
        "alone:",
        "  - in any one feature within a class, allowing for missing values and weights",
        f"  - over all the rows, by a wild value or in {_sums(overall)}",
    ]
    names = class_names(response.class_names, response.class_rows)
    for name, rows, width in zip(names, response.class_rows, by_class, strict=False):
        if rows and width == 1:
            lines.append(f"  - but in no sum within {name!r}, which has too few rows")
        elif rows:
            lines.append(f"  - within {name!r}, exactly, in {_sums(width)}")
    if response.check == "pairs":
        lines.append("  - in the cross table of any two features whose products it holds")
    else:
        lines.append("  - but not in pairs of features: a row that alone has two flags may show")
    if overall:
        lines.append(
            "There are too many features for these rows to check all their sums. Those of a "
            "covariance are checked when one is requested, unless the site allows a wide one."
        )
    left_out = f"Left out: {response.rows_left_out:,} row(s)."
    return [*lines, left_out, gone, f"Counts of missing values may be under {limit}.", _NO_NOISE]


def _sums(width: int | None) -> str:
    if width is None:
        return "any sum of the features"
    return (
        f"any sum of up to {(width + 1) // 2 + 1} neighbouring features" if width > 1 else "no sum"
    )


def _all(names: list[str]) -> str:
    return ", ".join(map(repr, names))
