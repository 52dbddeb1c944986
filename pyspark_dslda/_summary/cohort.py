"""A study's tables by site: its cohort, and how its model does at each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.validation import MEASURES
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._ways.result import Fit

_MOST_FEATURES, _MOST_SITES = 40, 100
#: What a site's evaluation holds. The first three and the slope come with a standard error.
EVALUATED = MEASURES | {name: name for name in ("observed", "expected", "slope")}
EVALUATION_HEADER = ["site", "rows", *EVALUATED.values()]


class Part(NamedTuple):
    """One site. The last two have a value for each feature, and NaN where it is not known."""

    name: str
    class_rows: np.ndarray
    means: np.ndarray
    gaps: np.ndarray


def cohort_of(
    parts: Sequence[Part], features: Features, selected: np.ndarray, classes: int
) -> dict[str, Any] | None:
    """The record's `cohort`. Of many features it has only some, and first the selected ones."""
    if not 0 < len(parts) <= _MOST_SITES:
        return None
    shown = np.arange(features.width) if features.width <= _MOST_FEATURES else selected
    shown = shown[:_MOST_FEATURES]

    def listed(values: np.ndarray) -> list[float | None]:
        return [None if np.isnan(each) else each for each in values[shown].tolist()]

    return {
        "features": features.named(shown),
        "sites": [
            {
                "site": part.name,
                "classRows": np.pad(part.class_rows, (0, classes - len(part.class_rows))).tolist(),
                "means": listed(part.means),
                "gaps": listed(part.gaps),
            }
            for part in parts
        ],
    }


def parts_of_fit(fit: Fit, width: int) -> list[Part]:
    """Where the shards are sites, and sent the means of the features as they came."""
    if not (made := fit.round) or not made.shards.sharding.by_site:
        return []
    estimates, parts = made.shards.estimates, []
    for name, estimate in zip(estimates.names[: _MOST_SITES + 1], estimates, strict=False):
        own, (means, gaps) = estimate.marginals, np.full((2, width), np.nan)
        if fit.view.transform.kind == "none":
            means[made.columns] = _shown_means(own, estimate.tails)
        parts.append(Part(name, own.rows, means, gaps))
    return parts


def _shown_means(site: Marginals, kurtosis: np.ndarray) -> np.ndarray:
    """NaN where a mean would show a few rows: the site's, a flag's, or the only ones not at 0."""
    means, rows = site.shares @ site.means, site.rows.sum()
    variances = site.variances + site.shares @ site.offsets**2
    # A gap that was filled with a share leaves a dummy nearly a flag.
    is_flag = np.isclose(variances, means * (1 - means), rtol=0.2, atol=0)
    # Either share is 1 / rows if one row alone is not 0. Centred or heavy tails lower only one.
    share = np.maximum(means**2 / (variances + means**2).clip(min=1e-300), 1 / kurtosis)
    behind = np.where(is_flag, np.minimum(means, 1 - means), share * (variances > 0)) * rows
    return np.where(is_small(behind.round()) | is_small(round(site.size)), np.nan, means)


def evaluation_cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """The rows of an `evaluation_table` as text."""

    def cell(row: dict[str, Any], name: str) -> str:
        if row[name] is None:
            return "–"
        error = row["stdErrors"].get(name)
        return f"{row[name]:.3f} ± {error:.3f}" if error else f"{row[name]:.3f}"

    return [
        [row["site"] or "all sites", f"{row['rows']:,}", *(cell(row, name) for name in EVALUATED)]
        for row in rows
    ]


def about_evaluations(classes: list[str]) -> list[str]:
    what = f"{classes[1]!r}" if len(classes) == 2 else "the predicted class"
    return [
        f"± is a standard error. The share of {what} is observed, and expected by the model. A "
        "slope under 1 means that the model is too sure.",
        "All sites' figures are means by rows. They flatter the model if it learned from these.",
    ]


def has_small_cell(record: Any, confusion: np.ndarray) -> bool:
    """A study's model goes back to its sites, and its results may be sent on from there."""
    return bool((record.cohort or {}).get("fromFiles") and is_small(confusion).any())


def folds_text(record: Any) -> str:
    """What cross-validation made of the sites, as words to follow its name."""
    if record.periods:
        return " on later rows than were fitted"
    sites, groups = {shard["shard"] for shard in record.shards}, {*(record.groupErrors or ())}
    are_sites = record.foldsAreSites or (record.cohort and groups and groups <= sites)
    if are_sites or (record.path or {}).get("testedOn") == "sites" or sites == groups:
        return " that leaves whole sites out"
    return " within sites, which says little of a new site" if record.cohort else ""
