"""The one rule for what is too few rows to show, in a site's file, a plan, a model or a report."""

from typing import Any

MIN_ROWS = 3  # DataSHIELD's default for a cell of a table (Gaye et al., 2014)


def is_small(counts: Any, limit: int = MIN_ROWS) -> Any:
    """For a count, or each of an array of them. No row at all shows nobody."""
    return (counts > 0) & (counts < limit)
