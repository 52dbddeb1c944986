"""Tables as lines of text."""

from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """The first columns, and any with no heading, flush left; and the others flush right."""
    columns = []
    for at, cells in enumerate(zip(header, *rows, strict=True)):
        pad, width = (
            str.rjust if cells[0] and at >= text_columns else str.ljust,
            max(map(len, cells)),
        )
        columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(["", *cells]).rstrip() for cells in zip(*columns, strict=True)]
