"""What the plots share: figures that pyplot does not know of, and names drawn as typed."""

import io
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import Any

try:
    from matplotlib import font_manager, rcParams
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        "Plots and the report need matplotlib. Install the `plot` extra (pip install matplotlib)."
    ) from error

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#999999", "#222222"
_LONGEST_NAME = 36


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """IPython learns to show figures only once pyplot has drawn one."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(title: str, height: float = 3.8, width: float = 7.5) -> tuple[Figure, Axes]:
    figure = _NotebookFigure(figsize=(width, height), layout="constrained", facecolor="white")
    axes = figure.add_subplot()
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    return figure, axes


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top."""
    axes.set_yticks(range(len(names)), names, **literal(*names))
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="#e6e6e6")


def legend(axes: Axes, entries: Sequence[tuple[Any, str]], columns: int = 1) -> None:
    """Below the axes, where it hides nothing."""
    handles, labels = zip(*entries, strict=True)
    # The labels go in afterwards: matplotlib drops those that start with an underscore.
    box = axes.legend(
        handles,
        ["-"] * len(labels),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.5 + axes.get_xlabel().count("\n"),
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **literal(label))


def short(name: str) -> str:
    """One line of bounded length. Long names tend to differ at their ends, so the middle goes."""
    # SVG cannot hold control characters.
    name = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def literal(*texts: str) -> dict[str, Any]:
    """Text properties that turn off mathtext and TeX, and add fonts for other scripts."""
    fallbacks = {_font_with(c) for c in set("".join(texts)) if not c.isascii()}
    families = [*rcParams["font.family"], *sorted(fallbacks - {""})]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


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
