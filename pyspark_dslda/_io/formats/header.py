"""Finds the header among the first rows of a delimited file or a sheet."""

from collections import Counter
from collections.abc import Sequence

from pyspark_dslda._cells.text import (
    MISSING_WORDS,
    key,
    looks_numeric,
    named_like_id,
    tidy,
    unquoted,
)
from pyspark_dslda._io.table import ReadOptions

Rows = Sequence[Sequence[str]]

SEARCHED_ROWS = 50


def filled(row: Sequence[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def named_row(rows: Rows, expected: Sequence[str]) -> tuple[int, int] | None:
    """The row that holds most of the expected column names, and how many it holds."""
    wanted = {key(unquoted(name)) for name in expected}
    rows = rows[:SEARCHED_ROWS]
    widest = max(map(filled, rows), default=0)
    any_number = any(map(looks_numeric, wanted))
    ranked = []
    for index, row in enumerate(rows):
        cells = (cell for cell in set(row) if any_number or not looks_numeric(cell))
        found = wanted & {key(unquoted(cell)) for cell in cells}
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
    if options.transpose:
        return next(i for i, row in enumerate(rows) if 2 * filled(row) > widest)
    match = named_row(rows, options.expected)
    if _is_turned(rows, match, options.expected):
        raise ValueError(f"{source} seems to have a column for each sample; pass --transpose")
    if match:
        index = match[0]
    elif options.header_optional:
        return None
    else:
        index = next(i for i, row in enumerate(rows) if 2 * filled(row) > widest)
        if any(map(looks_numeric, rows[index])) and not options.label_elsewhere:
            raise ValueError(
                f"{source} has no header with {options.expected[0]!r} in it, and its first row "
                "holds numbers; if it has no header at all, pass --no-header, and if its "
                "samples are columns, --transpose"
            )
    for row in rows[:index]:
        if filled(row) >= widest > 2 and 2 * sum(map(looks_numeric, row)) >= widest:
            raise ValueError(f"{source} has rows of numbers above its header; remove them")
    return index


def _is_turned(rows: Rows, match: tuple[int, int] | None, expected: Sequence[str]) -> bool:
    """Whether the expected names run down the first column, or the "header" is a row of labels."""
    wanted = {key(name) for name in expected if not looks_numeric(name)}
    if not match or not (down := wanted & {key(row[0]) for row in rows}):
        return False
    row = rows[match[0]]
    labels = key(row[0]) in wanted and match[1] == 1 and 3 * len(set(row[1:])) <= filled(row[1:])
    return len(down) > match[1] or labels


def fit_to_data(header: list[str], data: Rows, options: ReadOptions) -> tuple[list[str], bool]:
    """A name for each cell of the data, and whether that meant dropping the rows' last cell.

    A header may be one cell short because R wrote it above row names, or because each row ends in
    a separator.
    """
    width = usual_width(data)[0]
    rows = [row for row in data if len(row) == width]
    padded, shifted = (header + [""] * width)[:width], ["", *header]
    ends_blank = not any(filled(row[min(width, len(header)) :]) for row in [header, *data])
    if width != len(header) + 1 or len({row[0] for row in rows}) < len(rows):
        return padded if data and ends_blank else header, False
    if not ends_blank:
        return shifted, False
    misfits = [_misfits(names, rows, options) for names in (padded, shifted)]
    if misfits[0] == misfits[1]:
        firsts = [row[0].strip() for row in rows]
        numbers = [int(cell) for cell in firsts if cell.isdecimal()]
        counted = len(numbers) == len(rows) and numbers == sorted(numbers)
        counted = (
            counted
            and numbers[-1] - numbers[0] < 5 * len(rows)
            and (len(rows) > 2 or numbers[0] == 1)
        )
        misfits[0] += counted and not named_like_id(header[0])
    return (shifted, False) if misfits[0] > misfits[1] else (padded, True)


def _misfits(names: list[str], rows: Rows, options: ReadOptions) -> int:
    """Under these names, the columns that lack the values or the numbers that they should hold."""
    required, numeric = {*map(key, options.required)}, {*map(key, options.numeric)}
    count = 0
    for name, cells in zip(map(key, names), zip(*rows, strict=True), strict=True):
        count += name in required and not filled(cells)
        count += name in numeric and not all(
            looks_numeric(c) or key(c) in MISSING_WORDS for c in cells
        )
    return count


def usual_width(rows: Rows) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))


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
