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


def named_row(rows: Rows, expected: Sequence[str]) -> tuple[int, int]:
    """The row that holds most of the expected column names, and how many: maybe none."""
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
    count, _, index = min(ranked, default=(0, False, 0))
    return index, -count


def names_in(rows: Rows, options: ReadOptions, source: str) -> tuple[list[str], int, list[str]]:
    """Of rows that are not blank: the columns' names, the first row of data, and notes."""
    if (top := _find_header(rows, options, source)) is None:
        return [f"c{at + 1}" for at in range(usual_width(rows)[0])], 0, []
    names, is_trailing = _fit_to_data(list(rows[top]), rows[top + 1 :], options)
    notes = [f"{source}: ignored the separator at the end of each row"] * is_trailing
    if top:
        first = tidy(" ".join(rows[0]))[:40]
        notes.insert(0, f"{source}: skipped {top} row(s) above the header, starting with {first!r}")
    return names, top + 1, notes


def _find_header(rows: Rows, options: ReadOptions, source: str) -> int | None:
    if options.no_header:
        return None
    widest = max(map(filled, rows[:SEARCHED_ROWS]))
    first_full = next(at for at, row in enumerate(rows) if 2 * filled(row) > widest)
    if options.transpose:
        return first_full
    index, count = named_row(rows, options.expected)
    if count and _is_turned(rows, rows[index], count, options.expected):
        raise ValueError(f"{source} seems to have a column for each sample; pass --transpose")
    if not count:
        if options.header_optional:
            return None
        if any(map(looks_numeric, rows[index := first_full])) and not options.label_elsewhere:
            raise ValueError(
                f"{source} has no header with {options.expected[0]!r} in it, and its first row "
                "holds numbers; if it has no header at all, pass --no-header, and if its "
                "samples are columns, --transpose"
            )
    for row in rows[:index]:
        if filled(row) >= widest > 2 and 2 * sum(map(looks_numeric, row)) >= widest:
            raise ValueError(f"{source} has rows of numbers above its header; remove them")
    return index


def _is_turned(rows: Rows, header: Sequence[str], count: int, expected: Sequence[str]) -> bool:
    """Whether more expected names run down the first column, or the header is a row of labels."""
    wanted = {key(name) for name in expected if not looks_numeric(name)}
    are_labels = key(header[0]) in wanted and 3 * len(set(header[1:])) <= filled(header[1:])
    return len(wanted & {key(row[0]) for row in rows}) > count or (are_labels and count == 1)


def _fit_to_data(header: list[str], data: Rows, options: ReadOptions) -> tuple[list[str], bool]:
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
    excess = _misfits(padded, rows, options) - _misfits(shifted, rows, options)
    are_numbered = _count_rows([row[0].strip() for row in rows]) and not named_like_id(header[0])
    has_row_names = not ends_blank or excess > 0 or (excess == 0 and are_numbered)
    return (shifted, False) if has_row_names else (padded, True)


def _count_rows(cells: list[str]) -> bool:
    """Whether these may be R's row numbers, of a table or of a subset of it."""
    if not all(map(str.isdecimal, cells)) or (numbers := [*map(int, cells)]) != sorted(numbers):
        return False
    return numbers[-1] - numbers[0] < 5 * len(cells) and (len(cells) > 2 or numbers[0] == 1)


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


def _counts_up(row: Sequence[str]) -> bool:
    """Whether this is 0, 1, 2, ...: the header that pandas gives to an array."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))]
