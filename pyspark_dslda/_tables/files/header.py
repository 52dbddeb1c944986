"""Finds the header among the first rows of a delimited file or a sheet."""

from collections.abc import Sequence

from pyspark_dslda._tables.cells import key, looks_numeric, tidy
from pyspark_dslda._tables.table import ReadOptions

Rows = Sequence[Sequence[str]]

SEARCHED_ROWS = 50


def filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell.strip())


def named_row(rows: Rows, expected: Sequence[str]) -> tuple[int, int] | None:
    """The row that holds most of the expected column names, and how many it holds."""
    wanted = {key(name) for name in expected}
    rows = rows[:SEARCHED_ROWS]
    widest = max(map(filled, rows), default=0)
    any_number = any(map(looks_numeric, wanted))
    ranked = []
    for index, row in enumerate(rows):
        found = wanted & {key(cell) for cell in row if any_number or not looks_numeric(cell)}
        # Data can hold a number that is also a column's name, so numbers alone prove little.
        by_numbers = found == wanted and (len(wanted) > 2 or _counts_up(row))
        if found and (by_numbers or not all(map(looks_numeric, found))):
            ranked.append((-len(found), filled(row) < widest - 1, index))
    if not ranked:
        return None
    count, _, index = min(ranked)
    return index, -count


def find_header(rows: Rows, options: ReadOptions, source: str) -> int | None:
    """The index of the header among non-blank rows, or None if the data starts at once."""
    if options.no_header:
        return None
    widest = max(map(filled, rows[:SEARCHED_ROWS]))
    if match := named_row(rows, options.expected):
        index = match[0]
    elif options.header_optional:
        return None
    else:
        index = next(i for i, row in enumerate(rows) if 2 * filled(row) > widest)
        if any(map(looks_numeric, rows[index])):
            raise ValueError(
                f"{source} has no header with {options.expected[0]!r} in it, and its first row "
                "holds numbers; if it has no header at all, pass --no-header"
            )
    for row in rows[:index]:
        if filled(row) >= widest > 2 and 2 * sum(map(looks_numeric, row)) >= widest:
            raise ValueError(f"{source} has rows of numbers above its header; remove them")
    return index


def skipped_note(rows: Rows, source: str) -> list[str]:
    if not rows:
        return []
    first = tidy(" ".join(rows[0]))[:40]
    return [f"{source}: skipped {len(rows)} row(s) above the header, starting with {first!r}"]


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"c{number}" for number in range(1, count + 1)]


def _counts_up(row: Sequence[str]) -> bool:
    """Whether this is 0, 1, 2, ...: the header that pandas gives to an array."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))]
