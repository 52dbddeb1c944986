"""The pictures that `pyspark_dslda.plots` exports, and that the report shows."""

from typing import Protocol

import numpy as np
import pandas as pd

from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import is_rare
from pyspark_dslda.report._drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Axes,
    Figure,
    as_label,
    blank,
    canvas,
    finish,
    rows_canvas,
    short,
)

_SCORE_BINS = 40
_ACROSS, _MOST_NAMED = 3, 10  # curves in a row, and classes in their legend
_MOST_TICKS = 8
_SQUARE = 4.8, 4.8


class Model(Protocol):
    """A `DistributedSparseLDAModel`, a `TableLDAModel` or a `LocalModel`."""

    def _described(self) -> FittedModel: ...


def plot_coefficients(model: Model, *, top: int = 20) -> Figure:
    """The `top` strongest coefficients, as the change in log odds for one standard deviation.

    Bars are the model's coefficients. Lines are their 95% intervals, drawn only where those hold,
    and dots the estimates with no shrinkage.
    With more than two classes a row is a feature and a class.
    """
    summary = (model := described(model)).summary
    table, title = _first(summary._selected_table(), top, "Coefficients", "largest")
    whose = f"“{short(model.classNames[1])}”" if model.numClasses == 2 else "the class"
    label = f"Change in the log odds of {whose} for one standard deviation"
    if summary.featureTransform in ("sqrt", "normal"):
        label += ", once transformed"
    if model.numClasses == 2:
        label += f"\n← {short(model.classNames[0])}   |   {short(model.classNames[1])} →"
    axes = rows_canvas(title, _feature_names(table), xlabel=label)
    if table.empty:
        axes.text(0.5, 0.5, "The model uses no features.", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return finish(axes)

    rows = np.arange(len(table))
    effects = table[["coefficient", "debiased", "lower", "upper"]].mul(table["scale"], axis=0)
    axes.barh(rows, effects["coefficient"], height=0.66, color="#8ec1e0", label="In the model")
    if summary.intervalsHold:
        ends = effects.where(np.isfinite(effects))
        axes.hlines(rows, ends["lower"], ends["upper"], color=INK, linewidth=1.1)
        label = "Without shrinkage, and the 95% interval"
        axes.plot(effects["debiased"], rows, "o", color=INK, markersize=4, label=label)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False
    return finish(axes, "x")


def plot_odds(odds: pd.DataFrame) -> Figure:
    """A forest plot of some rows of `oddsRatioTable`."""
    axes, rows = rows_canvas("Odds ratios", _feature_names(odds)), np.arange(len(odds))
    axes.hlines(rows, odds["lower"], odds["upper"], color=INK, linewidth=1.1)
    axes.plot(odds["oddsRatio"], rows, "s", color=BLUE, markersize=5)
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    return finish(axes, "x")


def _feature_names(table: pd.DataFrame) -> list[str]:
    names = table[["feature", "label"] if "label" in table else ["feature"]].to_numpy()
    return [" → ".join(map(short, own)) for own in names]


def plot_curves(model: Model, *, top: int = 12) -> Figure:
    """The `top` strongest curves: log odds against the mean row. Grey bars show where the rows lie.

    It needs a model with curves or steps. With more than two classes each has a line.
    """
    table, curves = (model := described(model)).curve_table(), model.record.curves
    assert curves
    strongest = _first(pd.DataFrame(index=[*model.summary._strengths()]), top, "", "")[0].index
    down = max(1, -(-len(strongest) // _ACROSS))
    figure = blank(0.9 + 1.9 * down)
    figure.suptitle("Curves", x=0.02, ha="left", fontsize=11, fontweight="bold")
    whose = f" of “{short(model.classNames[1])}”" if model.numClasses == 2 else ""
    figure.supylabel(f"Log odds{whose}", fontsize=9)
    grid = figure.subplots(down, _ACROSS, sharey=True, squeeze=False).ravel()
    for axes, column in zip(grid, strongest, strict=False):
        (name,), at = model.features.named([column]), model.selected.searchsorted(column)
        shares, (low, high) = np.array(curves["shares"][at]), curves["ranges"][at]
        ticks = _levels(model, column, is_flag=(low, high) == (0, 1) and not shares[1:-1].any())
        for label, points in table[table["column"] == name].groupby("class", sort=False):
            colour = BLUE if model.numClasses == 2 else None
            label = as_label(label) if 2 < model.numClasses <= _MOST_NAMED else None
            x = range(len(ticks)) if ticks else points["knot"]
            y = np.interp(x, points["knot"], points["logOdds"]) if ticks else points["logOdds"]
            axes.plot(x, y, "o" if ticks else ".-", color=colour, label=label)
        if ticks:
            every = -(-len(ticks) // _MOST_TICKS)
            axes.set_xticks(range(len(ticks))[::every], [*map(short, ticks[::every])])
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        edges = np.linspace(low, high, len(shares) + 1)
        heights, across = 0.25 * shares / shares.max(), axes.get_xaxis_transform()
        axes.stairs(heights, edges, fill=True, color=GREY, alpha=0.4, transform=across)
        axes.set_xlabel(short(name), fontsize=9)
        axes.tick_params(labelsize=8)
    for axes in grid[max(len(strongest), 1) :]:
        axes.remove()
    return finish(grid[0], None)


def _levels(model: FittedModel, feature: int, is_flag: bool) -> list[str]:
    """The names of a feature's values 0, 1, ...; none for a number."""
    if not model.inputs.vector:
        at = model.inputs.starts.searchsorted(feature, "right") - 1
        column, is_first = model.inputs.features[at], feature == model.inputs.starts[at]
        if column.is_ordered and is_first:
            return column.levels or []
        is_flag |= column.levels is not None or not is_first
    return ["no", "yes"] * is_flag


def plot_sites(model: Model, *, top: int = 20) -> Figure:
    """How far each site, or shard, lies from the median one; the `top` furthest."""
    shards, kind = (model := described(model)).summary.shardTable(), model.shard_kind
    shards = shards.sort_values("distance", ascending=False, kind="stable")
    table, title = _first(shards, top, f"Agreement between {kind}s", "furthest")
    names = [f"{short(each.shard)} ({each.rows:,} rows)" for each in table.itertuples()]
    axes = rows_canvas(title, names, xlabel=f"Distance from the median {kind}")
    for among, colour, label in (
        (table["used"] & ~table["outlier"], BLUE, "Not an outlier"),
        (table["used"] & table["outlier"], ORANGE, "Outlier"),
        (~table["used"], GREY, "Gave no estimate"),
    ):
        if among.any():
            rows = np.flatnonzero(among)
            axes.barh(rows, table["distance"][among], height=0.66, color=colour, label=label)
    axes.set_xlim(0, max(1.0, 1.05 * table["distance"].max()))
    return finish(axes, "x")


def plot_tuning(model: Model) -> Figure:
    """The cross-validated error of each setting tried, against the number of features it keeps."""
    table = described(model).summary.tuningTable()
    if table.empty:
        raise ValueError("This model was not tuned. Fit it with DistributedSparseLDACV.")
    axes = canvas("Tuning", ylabel="Cross-validated error")
    for refined, tried in table.groupby("refine"):
        colour, marker, label = (ORANGE, "s", "Refined") if refined else (BLUE, "o", "One round")
        axes.plot(tried.groupby("features")["error"].min(), color=colour, linewidth=1)
        axes.scatter(tried["features"], tried["error"], 18, colour, marker=marker, label=label)
    return _with_choice(axes, table["features"], table["error"], table["chosen"])


def plot_path(model: Model) -> Figure:
    """The held-out error, or with a rare class the log loss, at each size of the path."""
    table, (measure, label) = described(model).summary.pathTable(), path_measure(described(model))
    if table["error"].isna().all():
        raise ValueError(
            "This model has no path that was tested on held-out rows. Fit it with refine=True "
            "or numTopFeatures, on ten rows or more."
        )
    axes, sizes = canvas("What each further feature buys", ylabel=label), table["size"]
    axes.plot(sizes, table[measure], "o-", color=BLUE, linewidth=1, markersize=4, label="The path")
    return _with_choice(axes, sizes, table[measure], table["chosen"])


def path_measure(model: FittedModel) -> tuple[str, str]:
    """A column of `pathTable`, and its title. With a rare class the error barely moves."""
    if is_rare(np.array(model.record.classRows)).any():
        return "logLoss", "Held-out log loss"
    return "error", "Held-out error"


def _with_choice(axes: Axes, sizes: pd.Series, errors: pd.Series, chosen: pd.Series) -> Figure:
    """Ring the chosen mark of a plot of errors against sizes."""
    ring = {"edgecolors": INK, "zorder": 3, "label": "Chosen"}
    axes.scatter(sizes[chosen], errors[chosen], 170, "none", **ring)  # type: ignore[arg-type]
    if sizes.max() > 50:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set_xlabel("Features used")
    return finish(axes)


def plot_scores(model: Model, evaluation: Evaluation) -> Figure:
    """Each true class's scores, from `model.evaluate`, and the cut-off. For two classes."""
    histogram, shifts = _histogram(evaluation), (model := described(model)).shifts
    scores, cutoff = histogram.index.to_numpy(), shifts[0] - shifts[1]
    cuts = abs(cutoff) < 1e3  # A threshold of 0 puts it at infinity.
    edges = _score_edges(histogram, cutoff if cuts else 0.0)
    inside = scores.clip(edges[0], edges[-1])
    clipped = " (the end bars include the scores beyond them)" if (inside != scores).any() else ""
    axes = canvas("Scores by true class", xlabel=f"Score{clipped}", ylabel="Share of the class")
    for k, (colour, name) in enumerate(zip((BLUE, ORANGE), model.classNames, strict=True)):
        if total := histogram[k].sum():
            shares = np.histogram(inside, edges, weights=histogram[k] / total)[0]
            axes.stairs(shares, edges, fill=True, color=colour, alpha=0.55, label=as_label(name))
    if cuts:
        axes.axvline(cutoff, color=INK, linestyle="dashed", label="Cut-off")
    return finish(axes, None)


def _score_edges(histogram: pd.DataFrame, cutoff: float) -> np.ndarray:
    """Bins for the middle 99% of each class, with an edge at the cut-off."""
    held = histogram.loc[:, histogram.sum() > 0]
    below = held.cumsum() / held.sum()
    low = min((below >= 0.005).idxmax().min(), cutoff - 0.5)
    high = max((below >= 0.995).idxmax().max(), cutoff + 0.5)
    step = (high - low) / _SCORE_BINS
    first, last = np.floor((low - cutoff) / step), np.ceil((high - cutoff) / step)
    return cutoff + step * np.arange(first - 1, last + 2)


def plot_roc(evaluation: Evaluation) -> Figure:
    """The ROC curve from `model.evaluate`, with the model's own cut-off. For two classes."""
    _histogram(evaluation)
    roc, confusion = evaluation.roc, evaluation.confusionMatrix
    if roc is None:
        raise ValueError("The evaluated rows hold only one class, and a ROC curve needs both.")
    axes = canvas(f"ROC curve, area {evaluation.areaUnderROC:.3f}", *_SQUARE)
    axes.plot(roc["FPR"], roc["TPR"], color=BLUE, linewidth=1.8, label="Model")
    axes.plot(*(confusion[:, 1] / confusion.sum(axis=1)), "o", color=ORANGE, label="Cut-off")
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Chance")
    axes.set_xlabel("False positive rate (1 − specificity)")
    axes.set_ylabel("True positive rate (sensitivity)")
    return finish(axes)


def plot_precision_recall(evaluation: Evaluation) -> Figure:
    """Precision against recall for the `positiveClass` of `model.evaluate`, of two classes."""
    _histogram(evaluation)
    evaluation.thresholdTable()  # It refuses rows of one class.
    table, confusion = evaluation._rates(k := evaluation.positiveClass), evaluation.confusionMatrix
    truly, called, found = confusion[k].sum(), confusion[:, k].sum(), confusion[k, k]
    axes = canvas(f"Precision and recall, area {evaluation.areaUnderPR:.3f}", *_SQUARE)
    recall, precision = table["sensitivity"][::-1], table["precision"][::-1]
    axes.step(recall, precision, where="post", color=BLUE, label="Model")
    axes.axhline(truly / confusion.sum(), color=GREY, linestyle="dotted", label="Chance")
    if called:
        axes.plot(found / truly, found / called, "o", color=ORANGE, label="Cut-off")
    axes.set(xlabel="Recall (sensitivity)", ylabel="Precision", xlim=(-0.03, 1.03), ylim=(0, 1.03))
    return finish(axes)


def plot_calibration(evaluation: Evaluation) -> Figure:
    """Predicted probabilities against how often they came true, from `model.evaluate`.

    With two classes the probability is that of label 1, and with more that of the predicted class.
    """
    table, whose = evaluation._calibration, " of the predicted class"
    axes = canvas(f"Calibration, log loss {evaluation.logLoss:.3f}", *_SQUARE)
    areas, label = 12 + 160 * table["rows"] / table["rows"].max(), "Rows (larger: more)"
    axes.scatter(table["predicted"], table["observed"], areas, BLUE, zorder=3, label=label)
    axes.plot([0, 1], [0, 1], ":", color=GREY, label="Perfect")
    axes.set_xlabel("Predicted probability" + whose * (len(evaluation.confusionMatrix) > 2))
    axes.set_ylabel("Share that came true")
    return finish(axes)


def described(model: Model) -> FittedModel:
    if not hasattr(model, "_described"):
        raise TypeError(
            f"Expected a fitted DistributedSparseLDAModel; got {type(model).__name__}. "
            "From a PipelineModel, pass its stage: pipeline_model.stages[-1]."
        )
    return model._described()


def _histogram(evaluation: Evaluation) -> pd.DataFrame:
    if evaluation._histogram is None:
        raise ValueError(
            f"This plot is for two classes, and there are {len(evaluation.confusionMatrix)}. "
            "See evaluation.confusionMatrix, or plot the model's discriminantCol."
        )
    return evaluation._histogram


def _first(table: pd.DataFrame, top: int, title: str, order: str) -> tuple[pd.DataFrame, str]:
    if top < 1:
        raise ValueError(f"top must be 1 or more; got {top!r}.")
    if len(table) > top:
        title += f": the {top} {order} of {len(table):,}"
    return table.head(top), title
