"""The column that says which rows belong to one subject."""

import shlex
from collections.abc import Collection

from pyspark.sql import Column
from pyspark.sql import functions as F

from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import named_like_id
from pyspark_dslda._tables.table import Table, is_plain

_CHECKED_IDS = 3
_MIN_GROUPS = 3  # that a fit takes


def group_column(table: Table, index: int, rules: Rules) -> Column:
    """Each row's group as text, and null where it has none."""
    if not is_plain(table.types[index]):
        kind = table.types[index].simpleString()
        raise ValueError(
            f"column {table.names[index]!r} holds {kind}, not one word or number a row"
        )
    text = F.trim(F.expr(table.cell(index)).cast("string"))
    gaps = [word.strip().lower() for word in rules.reading_of(table.names[index])[0]]
    return F.when(~F.lower(text).isin(gaps), text)


def repeated_ids(table: Table, columns: Collection[int]) -> list[str]:
    """A note for each of these columns that is named like an ID, and has some value twice."""
    ids = [at for at in sorted(columns) if named_like_id(table.names[at])]
    if not (ids := [at for at in ids if is_plain(table.types[at])][:_CHECKED_IDS]):
        return []
    groups = [group_column(table, at, Rules()) for at in ids]
    (counts,) = table.frame.select(
        *(F.array(F.count(g), F.count_distinct(g)) for g in groups)
    ).collect()
    return [
        f"column {table.names[at]!r} has {distinct:,} values in {rows:,} rows. If one value's rows "
        "are one subject's, every error here is too low; "
        f"pass --group {shlex.quote(table.names[at])}"
        for at, (rows, distinct) in zip(ids, counts, strict=True)
        if _MIN_GROUPS <= distinct < rows
    ]
