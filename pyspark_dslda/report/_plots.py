"""The pictures that `pyspark_dslda.plots` exports, and that the report shows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from pyspark_dslda._summary.record import is_rare
from pyspark_dslda.report import _drawing
from pyspark_dslda.report._drawing import BLUE, GREY, INK, ORANGE, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pyspark_dslda._summary.evaluation import Evaluation
    from pyspark_dslda._summary.fitted_model import FittedModel

_ROW_HEIGHT = 0.27
_SCORE_BINS = 40


class Model(Protocol):
    """A `DistributedSparseLDAModel`, a `TableLDAModel` or a `LocalModel`."""

    def _described(self) -> FittedModel: ...


def plot_coefficients(model: Model, *, top: int = 20) -> Figure:
    """The `top` strongest coefficients, as the change in score for one standard deviation.

    Bars are the model's coefficients. Lines are their 95% intervals, drawn only where those hold,
    and dots the estimates with no shrinkage.
    With more than two classes a row is a feature and a class.
    """
    model = described(model)
    summary = model.summary
    selected = summary._selected_table()
    table, title = _first(selected, top, "Coefficients", "largest")
    figure, axes = _drawing.canvas(title, 1.9 + _ROW_HEIGHT * len(table))
    if table.empty:
        axes.text(0.5, 0.5, "The model uses no features.", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return figure

    scales = np.array(model.record.scales)[table.index % len(model.record.scales)]
    effects = table[["coefficient", "debiased", "lower", "upper"]].mul(scales, axis=0)
    rows = np.arange(len(table))
    bars = axes.barh(rows, effects["coefficient"], height=0.66, color="#8ec1e0")
    entries: list[tuple[Any, str]] = [(bars, "In the model")]
    if summary.intervalsHold:
        entries.append(_draw_intervals(axes, effects))
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False

    names = [short(name) for name in table["feature"]]
    label = "Change in score for one standard deviation"
    if summary.featureTransform in ("sqrt", "normal"):
        label += " of the transformed feature"
    if model.numClasses == 2:
        label += f"\n← {short(model.classNames[0])}   |   {short(model.classNames[1])} →"
    else:
        names = [f"{name} → {short(k)}" for name, k in zip(names, table["label"], strict=True)]
    axes.set_xlabel(label, **_drawing.literal(label))
    _drawing.name_rows(axes, names)
    _drawing.legend(axes, entries)
    return figure


def _draw_intervals(axes: Axes, effects: pd.DataFrame) -> tuple[Any, str]:
    rows, bounded = np.arange(len(effects)), np.isfinite(effects["lower"]).to_numpy()
    low, high = effects["lower"][bounded], effects["upper"][bounded]
    axes.hlines(rows[bounded], low, high, color=INK, linewidth=1.1)
    (dots,) = axes.plot(effects["debiased"], rows, "o", color=INK, markersize=4)
    return dots, "Without shrinkage, and the 95% interval"


def plot_sites(model: Model, *, top: int = 20) -> Figure:
    """How far each site, or shard, lies from the median one; the `top` furthest."""
    model = described(model)
    shards = model.summary.shardTable().sort_values("distance", ascending=False, kind="stable")
    kind = model.shard_kind
    table, title = _first(shards, top, f"Agreement between {kind}s", "furthest")
    figure, axes = _drawing.canvas(title, 1.7 + _ROW_HEIGHT * len(table))
    rows, entries = np.arange(len(table)), []
    for among, colour, label in (
        (table["used"] & ~table["outlier"], BLUE, "Not an outlier"),
        (table["used"] & table["outlier"], ORANGE, "Outlier"),
        (~table["used"], GREY, "Gave no estimate"),
    ):
        if among.any():
            bars = axes.barh(rows[among], table["distance"][among], height=0.66, color=colour)
            entries.append((bars, label))
    names = zip(table["shard"], table["rows"], strict=True)
    _drawing.name_rows(axes, [f"{short(name)} ({size:,} rows)" for name, size in names])
    axes.set_xlim(0, max(1.0, 1.05 * table["distance"].max()))
    axes.set_xlabel(f"Distance from the median {kind}")
    _drawing.legend(axes, entries, columns=3)
    return figure


def plot_tuning(model: Model) -> Figure:
    """The cross-validated error of each setting tried, against the number of features it keeps."""
    table = described(model).summary.tuningTable()
    if table.empty:
        raise ValueError("This model was not tuned. Fit it with DistributedSparseLDACV.")
    figure, axes = _drawing.canvas("Tuning")
    entries: list[tuple[Any, str]] = []
    for refined, colour, marker, label in (
        (False, BLUE, "o", "One round"),
        (True, ORANGE, "s", "Refined"),
    ):
        tried = table[table["refine"] == refined]
        if len(tried):
            least = tried.groupby("features")["error"].min()
            axes.plot(least.index, least, color=colour, linewidth=1)
            dots = axes.scatter(tried["features"], tried["error"], 18, colour, marker=marker)
            entries.append((dots, label))
    return _finish_errors(figure, axes, table, "features", entries, "Cross-validated error")


def plot_path(model: Model) -> Figure:
    """The held-out error, or with a rare class the log loss, at each size of the path."""
    table = described(model).summary.pathTable()
    if table["error"].isna().all():
        raise ValueError(
            "This model has no path that was tested on held-out rows. Fit it with refine=True "
            "or numTopFeatures, on ten rows or more."
        )
    figure, axes = _drawing.canvas("What each further feature buys")
    measure, label = path_measure(described(model))
    table["error"] = table[measure]
    (line,) = axes.plot(table["size"], table["error"], "o-", color=BLUE, linewidth=1, markersize=4)
    return _finish_errors(figure, axes, table, "size", [(line, "The path")], label)


def path_measure(model: FittedModel) -> tuple[str, str]:
    """A column of `pathTable`, and its title. With a rare class the error barely moves."""
    if is_rare(np.array(model.record.classRows)).any():
        return "logLoss", "Held-out log loss"
    return "error", "Held-out error"


def _finish_errors(
    figure: Figure, axes: Axes, table: pd.DataFrame, size: str, entries: list[Any], label: str
) -> Figure:
    """Ring the chosen row of `table`, and label a plot of its errors against its column `size`."""
    chosen = table[table["chosen"]]
    ring = axes.scatter(chosen[size], chosen["error"], 170, "none", edgecolors=INK, zorder=3)
    if table[size].max() > 50:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="Features used", ylabel=label)
    axes.grid(color="#e6e6e6")
    _drawing.legend(axes, [*entries, (ring, "Chosen")], columns=3)
    return figure


def plot_scores(model: Model, evaluation: Evaluation) -> Figure:
    """Each true class's scores, from `model.evaluate`, and the cut-off. For two classes."""
    model = described(model)
    histogram, shifts = _histogram(evaluation), model.shifts
    scores, cutoff = histogram.index.to_numpy(), shifts[0] - shifts[1]
    cuts = abs(cutoff) < 1e3  # A threshold of 0 puts it at infinity.
    edges = _score_edges(histogram, cutoff if cuts else 0.0)
    inside = scores.clip(edges[0], edges[-1])

    figure, axes = _drawing.canvas("Scores by true class")
    entries: list[tuple[Any, str]] = []
    for label, colour in enumerate((BLUE, ORANGE)):
        if total := histogram[label].sum():
            shares = np.histogram(inside, edges, weights=histogram[label] / total)[0]
            area = axes.stairs(shares, edges, fill=True, color=colour, alpha=0.55)
            entries.append((area, short(model.classNames[label])))
    if cuts:
        entries.append((axes.axvline(cutoff, color=INK, linestyle="dashed"), "Cut-off"))
    clipped = " (the end bars include the scores beyond them)" if (inside != scores).any() else ""
    axes.set(xlabel=f"Score{clipped}", ylabel="Share of the class")
    _drawing.legend(axes, entries, columns=3)
    return figure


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
    figure, axes = _drawing.canvas(f"ROC curve, area {evaluation.areaUnderROC:.3f}", 4.8, 4.8)
    (curve,) = axes.plot(roc["FPR"], roc["TPR"], color=BLUE, linewidth=1.8)
    (chance,) = axes.plot([0, 1], [0, 1], color=GREY, linestyle="dotted")
    (point,) = axes.plot(*(confusion[:, 1] / confusion.sum(axis=1)), "o", color=ORANGE)
    axes.set(
        xlabel="False positive rate (1 − specificity)", ylabel="True positive rate (sensitivity)"
    )
    axes.grid(color="#e6e6e6")
    _drawing.legend(axes, [(curve, "Model"), (point, "Cut-off"), (chance, "Chance")], columns=3)
    return figure


def plot_precision_recall(evaluation: Evaluation) -> Figure:
    """Precision against recall for the `positiveClass` of `model.evaluate`, of two classes."""
    _histogram(evaluation)
    evaluation.thresholdTable()  # It refuses rows of one class.
    table, order = evaluation._rates(k := evaluation.positiveClass)[::-1], [1 - k, k]
    confusion = evaluation.confusionMatrix[np.ix_(order, order)]
    title = f"Precision and recall, area {evaluation.areaUnderPR:.3f}"
    figure, axes = _drawing.canvas(title, 4.8, 4.8)
    (curve,) = axes.step(table["sensitivity"], table["precision"], where="post", color=BLUE)
    chance = axes.axhline(confusion[1].sum() / confusion.sum(), color=GREY, linestyle="dotted")
    entries: list[tuple[Any, str]] = [(curve, "Model"), (chance, "Chance")]
    if called := confusion[:, 1].sum():
        found = confusion[1, 1]
        (point,) = axes.plot(found / confusion[1].sum(), found / called, "o", color=ORANGE)
        entries.append((point, "Cut-off"))
    axes.set(xlabel="Recall (sensitivity)", ylabel="Precision", xlim=(-0.03, 1.03), ylim=(0, 1.03))
    axes.grid(color="#e6e6e6")
    _drawing.legend(axes, entries, columns=3)
    return figure


def plot_calibration(evaluation: Evaluation) -> Figure:
    """Predicted probabilities against how often they came true, from `model.evaluate`.

    With two classes the probability is that of label 1, and with more that of the predicted class.
    """
    table, two = evaluation._calibration, len(evaluation.confusionMatrix) == 2
    figure, axes = _drawing.canvas(f"Calibration, log loss {evaluation.logLoss:.3f}", 4.8, 4.8)
    (ideal,) = axes.plot([0, 1], [0, 1], color=GREY, linestyle="dotted")
    areas = 12 + 160 * table["rows"] / table["rows"].max()
    dots = axes.scatter(table["predicted"], table["observed"], areas, BLUE, zorder=3)
    axes.set_xlabel("Predicted probability" + ("" if two else " of the predicted class"))
    axes.set_ylabel("Share that came true")
    axes.grid(color="#e6e6e6")
    _drawing.legend(axes, [(dots, "Rows (larger: more)"), (ideal, "Perfect")], columns=2)
    return figure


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
