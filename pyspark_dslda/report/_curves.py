"""Each column's curve, over the spread of its values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.report import _drawing, _html
from pyspark_dslda.report._drawing import BLUE, GREY, Figure, short
from pyspark_dslda.report._plots import Model, described

_ACROSS, _MOST_NAMED = 3, 10


def plot_curves(model: Model, *, top: int = 12) -> Figure:
    """The `top` strongest curves: log odds against the mean row. Grey bars show where the rows lie.

    It needs a model with `featureTransform="curves"`. With more than two classes each has a line.
    """
    if top < 1:
        raise ValueError(f"top must be 1 or more; got {top!r}.")
    model = described(model)
    table, curves = model.curve_table(), model.record.curves
    assert curves
    columns = model.selected.tolist()
    strongest = [*model.summary._strengths()][:top]
    down = max(1, -(-len(strongest) // _ACROSS))
    figure, frame = _drawing.canvas("Curves", 0.9 + 1.9 * down)
    frame.remove()
    figure.suptitle("Curves", x=0.02, ha="left", fontsize=11, fontweight="bold")
    figure.supylabel("Log odds", fontsize=9)
    for place, column in enumerate(strongest, 1):
        axes = figure.add_subplot(down, _ACROSS, place, sharey=next(iter(figure.axes), None))
        (name,), at = model.features.named([column]), columns.index(column)
        lines = table[table["column"] == name].groupby("class", sort=False)
        for _, points in lines:
            colour = BLUE if len(lines) == 1 else None
            axes.plot(points["knot"], points["logOdds"], ".-", color=colour)
        shares, (low, high) = np.array(curves["shares"][at]), curves["ranges"][at]
        edges = np.linspace(low, high, len(shares) + 1)
        heights, across = 0.25 * shares / shares.max(), axes.get_xaxis_transform()
        axes.stairs(heights, edges, fill=True, color=GREY, alpha=0.4, transform=across)
        axes.set_xlabel(short(name), fontsize=9, **_drawing.literal(name))
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    if strongest and 2 < model.numClasses <= _MOST_NAMED:
        handles = figure.axes[0].lines
        box = figure.legend(handles, ["-"] * len(handles), loc="outside lower center", ncols=5)
        for text, label in zip(box.get_texts(), map(short, model.classNames), strict=False):
            text.set(text=label, **_drawing.literal(label))
    return figure


def curves_section(model: FittedModel) -> Iterator[str]:
    target = f"“{model.classNames[1]}”" if model.numClasses == 2 else "each class"
    caption = (
        f"A curve shows how a column's value moves the log odds of {target}, against the average "
        "record. The curves of all the columns add up. Grey bars show where the records lie."
    )
    yield _html.picture(plot_curves(model), "The strongest curves", caption)
    yield _html.paragraph(
        "The weight of a column that bends is that of a straight line which moves the score as "
        "much. To score a record, use the curves and not the weights."
    )


def scorecard_section(model: FittedModel) -> Iterator[str]:
    if not model.record.card:
        return
    event, card = model.classNames[1], model.scorecard_table(600, 50, 20)
    yield _html.heading("The scorecard")
    yield _html.paragraph(
        f"Add up a record's points, one row for each column. At 600 points the odds against "
        f"“{event}” are 50 to 1, and each 20 more double them. A dash stands for a count that "
        "would single out one or two records."
    )
    for name, verb in (("increasingFeatures", "fall"), ("decreasingFeatures", "rise")):
        if listed := [f"“{c}”" for c in model.columns if c in model.params.get(name, ())]:
            yield _html.paragraph(f"The odds of “{event}” may not {verb} with {', '.join(listed)}.")
    rows = [
        [column, name, *("–" if pd.isna(n) else f"{n:,}" for n in counts), f"{odds:+.2f}", str(own)]
        for column, name, *counts, odds, own in card.itertuples(index=False)
    ]
    header = ["Column", "Bin", "Records", f"“{event}”", "Log odds", "Points"]
    yield _html.table(header, rows, text_columns=2, folds=False)
