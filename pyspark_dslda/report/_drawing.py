"""What the plots share: figures that pyplot does not know of, and names drawn as typed."""

import io
import unicodedata
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal, cast

try:
    from matplotlib import font_manager, rc_context, rcParams
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text
except ImportError as error:
    raise ImportError(
        "Plots and the report need matplotlib. Install the `plot` extra (pip install matplotlib)."
    ) from error

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#999999", "#222222"
_LONGEST_NAME, _ROW_HEIGHT = 36, 0.27


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """IPython learns to show figures only once pyplot has drawn one."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def blank(height: float, width: float = 7.5) -> Figure:
    return _NotebookFigure(figsize=(width, height), layout="constrained", facecolor="white")


def canvas(title: str, height: float = 3.8, width: float = 7.5, **properties: Any) -> Axes:
    """The one pair of axes of a new figure."""
    axes = blank(height, width).add_subplot(**properties)
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    return axes


def rows_canvas(title: str, names: Sequence[str], **properties: Any) -> Axes:
    """With rows 0, 1, ... named from the top."""
    axes = canvas(title, 1.8 + _ROW_HEIGHT * len(names), **properties)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    return axes


def finish(axes: Axes, grid: Literal["x", "both"] | None = "both") -> Figure:
    """Its figure, with a legend below for the artists that have labels, and all text as typed."""
    figure = cast(Figure, axes.figure)
    if (entries := axes.get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.set_axisbelow(True)
        if grid:
            each.grid(axis=grid, color="#e6e6e6")
    for text in figure.findobj(Text):
        fallbacks = {_font_with(c) for c in set(text.get_text()) if not c.isascii()}
        families = [*rcParams["font.family"], *sorted(fallbacks - {""})]
        text.set(parse_math=False, usetex=False, fontfamily=families)
    return figure


def as_svg(figure: Figure) -> bytes:
    """Its text stays text, so that the reader's browser finds a font for any script."""
    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "dslda"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()


def as_label(name: str) -> str:
    """A legend would drop one that starts with an underscore."""
    return " " * name.startswith("_") + short(name)


def short(name: str) -> str:
    """One line of bounded length. Long names tend to differ at their ends, so the middle goes."""
    # SVG cannot hold control characters.
    name = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


@cache
def _font_with(character: str) -> str:
    fonts = sorted(
        (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name),
        key=lambda font: (font.name != "DejaVu Sans", "Sans" not in font.name, font.name),
    )
    for font in fonts:
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
            continue
    return ""
