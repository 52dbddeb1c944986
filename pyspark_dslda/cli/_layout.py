"""Tables as lines of text."""

from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """The first columns flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    sides = [str.ljust] * text_columns + [str.rjust] * len(widths)
    return [
        "".join("  " + side(cell, n) for side, cell, n in zip(sides, row, widths, strict=False))
        for row in [header, *rows]
    ]
