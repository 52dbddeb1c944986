"""A site's turn: check what its rows would show, and answer a request with the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyspark_dslda._sites import answers, asks
from pyspark_dslda._sites.disclosure import Blanked, LeveragePass, Limits, rare_features
from pyspark_dslda._sites.documents import SiteRequest
from pyspark_dslda.core._fitting.quantiles import SLICE_ROWS
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._scans.runner import Runner
from pyspark_dslda.core._scans.view import View


def answer(
    request: SiteRequest,
    runner: Runner,
    solver: str,
    limits: Limits,
    check_classes: Callable[[list[int]], None] = lambda rows: None,
) -> dict[str, Any]:
    """The fields of a summary that come from the rows of `runner`, which are all of one site.

    This is the only way to a summary, so no kind of pass can miss the check. `check_classes` gets
    the rows of each class, and may refuse.
    """
    ask, whole = request._fields["ask"], View(runner, asks.BY_SITE)
    withheld, fewest = rare_features(whole, limits.min_rows)
    census = whole.scans[0]
    class_rows = [census.class_rows[k] for k in range(max(census.class_rows, default=-1) + 1)]
    check_classes(class_rows)

    job, view = asks.pass_of(ask, Blanked(runner, withheld), solver)
    if view.transform.knots is not None:  # A curve is flat at its ends, and so makes values equal.
        more, fewer = rare_features(view, limits.min_rows)
        withheld = np.union1d(withheld, more if view.features is None else view.features[more])
        job, view = asks.pass_of(ask, Blanked(runner, withheld), solver)
        fewest = min(fewest, fewer)
    results = [result for _, result in view.run(job)]
    if view.scans[0].class_rows != census.class_rows:
        raise ValueError("The input changed between scans. Summarize a fixed copy of it.")
    result = results[0] if results else None
    if isinstance(result, Moments):
        result = _covariance(result, ask, replace(view, scans=[]), limits)
    return {
        "classRows": class_rows,
        "skippedRows": census.skipped,
        "fingerprint": view.scans[0].checksum.tolist(),
        "columns": ask.get("candidates") or ask["features"],
        "minRows": limits.min_rows,
        "maxCandidates": limits.most_candidates(sum(class_rows)),
        "withheld": withheld.tolist(),
        "smallestCount": min(fewest, SLICE_ROWS) if ask["step"] == "quantiles" else fewest,
        "result": answers.to_json(result, ask),
    }


def _covariance(
    moments: Moments, ask: dict[str, Any], view: View, limits: Limits
) -> answers.Covariance:
    """Of as many of the candidates as the limits allow, and the best of them first."""
    marginals, scatter = moments.marginals, moments.multiply_out()
    scatter = np.tril(scatter) + np.tril(scatter, -1).T
    order: Sequence[int] = ask.get("order") or range(moments.d)  # Version 1 lists the best first.
    wanted = [j for j in order if marginals.variances[j] > 0]
    sent = np.array(sorted(wanted[: limits.most_candidates(int(marginals.rows.sum()))]), int)
    # With more candidates than that, which the site has allowed, any row may stand alone.
    usual = Limits().most_candidates(int(marginals.rows.sum())) or 0
    while limits.min_rows > 1 and 0 < len(sent) <= usual:
        columns = np.array(ask["candidates"])[sent]
        job = LeveragePass(columns, marginals.columns(sent), scatter[np.ix_(sent, sent)])
        if not (telling := dict(view.run(job))["features"]):
            break
        sent = np.delete(sent, list(telling))
    return answers.Covariance(marginals, sent, scatter[np.ix_(sent, sent)])
