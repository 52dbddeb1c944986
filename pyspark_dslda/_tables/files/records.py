"""JSON records in memory, with the types that Spark would give their keys."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import pyarrow as pa

NOT_FINITE = ("NaN", "Infinity", "-Infinity")  # Spark writes them in quotes.


def read_records(texts: Iterable[str], is_array: bool) -> tuple[list[pa.Table], pa.Array]:
    """A table for each text; and for every row, its line if that is no object, or else null."""
    by_file = [
        [
            row
            for line in ([text] if is_array else re.split("\r\n?|\n", text))
            for row in _rows(line)
        ]
        for text in texts
    ]
    rows = [row for own in by_file for row in own]
    records = [row if isinstance(row, dict) else {} for row in rows]
    keys = sorted({name for record in records for name in record})
    columns = [_column([record.get(name) for record in records]) for name in keys]
    # The last column keeps the count of rows where there is no key.
    whole = pa.table([*columns, pa.nulls(len(rows))], [*keys, ""]).select(range(len(keys)))
    spans = pairwise(accumulate(map(len, by_file), initial=0))
    broken = pa.array([None if isinstance(row, dict) else row for row in rows], pa.string())
    return [whole.slice(start, stop - start) for start, stop in spans], broken


def _rows(line: str) -> list[dict[str, Any] | str]:
    if not line.strip():
        return []
    with suppress(ValueError, RecursionError):
        found = json.loads(line)
        rows = found if isinstance(found, list) else [found]
        if all(isinstance(row, dict) for row in rows):
            return rows
    return [line]


def _column(values: list[Any]) -> pa.Array:
    kinds = {*map(type, values)} - {type(None)}
    if kinds & {int, float} and all(v in NOT_FINITE for v in values if isinstance(v, str)):
        values = [float(value) if isinstance(value, str) else value for value in values]
        kinds = {*map(type, values)} - {type(None)}
    if kinds == {int, float}:
        return pa.array(
            [value if value is None else float(value) for value in values], pa.float64()
        )
    if len(kinds) == 1:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    texts = [
        v if v is None or isinstance(v, str) else json.dumps(v, separators=(",", ":"))
        for v in values
    ]
    return pa.array(texts, pa.string())
