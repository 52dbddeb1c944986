"""A model's results on labelled data."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import class_scores
from pyspark_dslda._summary.record import SummaryData, is_rare

# Scores are binned by asinh: steps of 0.001 near zero, and of 0.1% far from it.
BINS_PER_UNIT = 1000
GROUPED = ["state", "label", "prediction", "bin", "rows", "weight", "loss", "score"]


@dataclass(frozen=True)
class Evaluation:
    """What `model.evaluate` returns. Any weights count in all but the numbers of rows."""

    numRows: int
    numSkipped: int
    error: float
    logLoss: float
    #: Of two classes, the one that `areaUnderPR` is of: 1, unless training showed 0 to be rare.
    positiveClass: int
    confusionMatrix: np.ndarray = field(repr=False)  # true class by predicted class
    _histogram: pd.DataFrame | None = field(repr=False)  # weight by score (rows) and label
    _calibration: pd.DataFrame = field(repr=False)
    # Of the training rows, those known to be among these.
    _training_share: float = field(repr=False)

    @property
    def accuracy(self) -> float:
        return 1 - self.error

    @property
    def roc(self) -> pd.DataFrame | None:
        """Columns FPR and TPR, on binned scores. None unless there are exactly two classes."""
        if self._histogram is None or not self._histogram.sum().all():
            return None
        rates = self._histogram[::-1].cumsum() / self._histogram.sum()
        return pd.DataFrame(np.vstack([[0, 0], rates]), columns=["FPR", "TPR"])

    @property
    def areaUnderROC(self) -> float | None:
        roc = self.roc
        if roc is None:
            return None
        wrongly, rightly = roc.to_numpy().T
        return float(np.diff(wrongly) @ (rightly[1:] + rightly[:-1]) / 2)

    @property
    def areaUnderPR(self) -> float | None:
        """The average precision for `positiveClass`; by chance it is its share. As for `roc`."""
        if self.roc is None:
            return None
        rates = self._rates(self.positiveClass)
        return float(np.diff(rates["sensitivity"], prepend=0) @ rates["precision"])

    def thresholdTable(self) -> pd.DataFrame:
        """For two classes: the results if label 1 is predicted from each probability on.

        The columns are `threshold`, rising, `sensitivity`, `specificity` and `precision`. To use a
        threshold t, call `model.setThresholds([1 - t, t])`.
        """
        if self.roc is None:
            raise ValueError(
                "thresholdTable needs a model of two classes, and rows of both. With more "
                "classes, see confusionMatrix."
            )
        # Far out, different scores have the same probability.
        return self._rates()[::-1].drop_duplicates("threshold").reset_index(drop=True)

    def _missed_classes(self) -> dict[int, float]:
        """The rare classes whose rows are mostly missed, with the share that is found."""
        truly, right = self.confusionMatrix.sum(axis=1), self.confusionMatrix.diagonal()
        is_missed = is_rare(truly) & (2 * right < truly)
        return {int(k): right[k] / truly[k] for k in np.flatnonzero(is_missed)}

    def _rates(self, positive: int = 1) -> pd.DataFrame:
        """A row for the lower edge of each bin, from the surest of that class on."""
        assert self._histogram is not None
        called = self._histogram[:: -1 if positive else 1][[1 - positive, positive]].cumsum()
        called = called[called.sum(axis=1) > 0]
        edges = np.sinh(np.arcsinh(called.index.to_numpy(float)) - 0.5 / BINS_PER_UNIT)
        wrongly, rightly = called.to_numpy(float).T
        return pd.DataFrame(
            {
                "threshold": expit(edges),
                "sensitivity": rightly / rightly[-1],
                "specificity": 1 - wrongly / wrongly[-1],
                "precision": rightly / (rightly + wrongly),
            }
        )


def grouped(
    scores: np.ndarray, labels: np.ndarray, weights: np.ndarray, shifts: list[float]
) -> pd.DataFrame:
    """The table for `evaluation_of`, from a model's (n, ·) scores. NaN makes a row invalid."""
    is_valid = np.isfinite(scores).all(axis=1) & np.isfinite(labels + weights)
    good = is_valid & (weights >= 0)
    counts = {"invalid": np.sum(~is_valid), "wrong": np.sum(is_valid & ~good)}
    others = [[state, 0, 0, 0, count, 0.0, 0.0, 0.0] for state, count in counts.items() if count]
    scores, labels, weights = scores[good], labels[good].astype(int), weights[good]
    by_class, rows = class_scores(scores), np.arange(len(labels))
    predicted = (by_class + shifts).argmax(axis=1)
    logs = by_class - logsumexp(by_class, axis=1, keepdims=True) if len(rows) else by_class
    bins = np.arcsinh(scores[:, 0]) * BINS_PER_UNIT
    bins = bins if len(shifts) == 2 else 100 * np.exp(logs[rows, predicted])
    sums = [1, weights, -weights * logs[rows, labels], weights * scores[:, 0]]
    table = pd.DataFrame(
        dict(zip(GROUPED, ["good", labels, predicted, np.rint(bins), *sums], strict=True))
    )
    return regrouped([table, *[pd.DataFrame(others, columns=GROUPED)] * bool(others)])


def regrouped(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The sum of some tables with the columns `GROUPED`."""
    whole = pd.concat(tables) if tables else pd.DataFrame(columns=GROUPED)
    return whole.groupby(GROUPED[:4], as_index=False).sum()


def evaluation_of(
    table: pd.DataFrame, classes: int, skip: bool, summary: SummaryData
) -> Evaluation:
    """From a `table` with the columns `GROUPED`.

    A row's `state` is "good", "wrong" (a label or a weight out of range) or "invalid". Its `bin`
    is asinh of its score times `BINS_PER_UNIT`, rounded; with more than two classes, the predicted
    class's probability in percent. The last four are sums, and the last two are weighted.
    """
    rows = table.groupby("state")["rows"].sum()
    if "wrong" in rows:
        raise ValueError(
            f"{rows['wrong']} rows have a label outside 0 to {classes - 1}, or a negative weight. "
            "Index the labels as they were indexed for training."
        )
    if "invalid" in rows and not skip:
        raise ValueError(
            Message(
                "{rows} rows hold null, NaN or infinity. Fill those values, or set "
                "{@handleInvalid='skip'} to leave their rows out.",
                rows=rows["invalid"],
            )
        )
    table = table[table["state"] == "good"].astype({"label": int, "prediction": int})
    total = table["weight"].sum()
    if not total > 0:
        raise ValueError("There are no rows to evaluate. Check the input and its filters.")
    confusion = np.zeros((classes, classes))
    np.add.at(confusion, (table["label"], table["prediction"]), table["weight"])
    # Other rows may be as many as the training rows, but will not have the very same mean score.
    trained = np.nan if summary.meanScore is None else summary.meanScore
    same = np.isclose(table["score"].sum() / total, trained, rtol=1e-7, atol=1e-9)
    return Evaluation(
        numRows=int(rows["good"]),
        numSkipped=int(rows.get("invalid", 0)),
        error=float((confusion.sum() - confusion.trace()) / total),
        logLoss=float(table["loss"].sum() / total),
        positiveClass=summary.positive,
        confusionMatrix=confusion,
        _histogram=_histogram(table) if classes == 2 else None,
        _calibration=_calibration(table, classes),
        _training_share=float(same and rows["good"] == sum(summary.classRows)),
    )


def _histogram(table: pd.DataFrame) -> pd.DataFrame:
    scores = np.sinh(table["bin"] / BINS_PER_UNIT).rename("score")
    weights = table.groupby([scores, "label"])["weight"].sum().unstack(fill_value=0.0)
    return weights.reindex(columns=[0, 1], fill_value=0.0)


def _calibration(table: pd.DataFrame, classes: int) -> pd.DataFrame:
    """For each tenth of the probabilities: their mean, how often they came true, and the rows."""
    if classes == 2:
        probability, hit = expit(np.sinh(table["bin"] / BINS_PER_UNIT)), table["label"] == 1
    else:
        probability, hit = table["bin"] / 100, table["label"] == table["prediction"]
    parts = pd.DataFrame({"predicted": probability, "observed": hit, "weight": 1.0})
    parts = parts.mul(table["weight"], axis=0).assign(rows=table["rows"]).astype(float)
    sums = parts.groupby(np.minimum(probability * 10, 9).astype(int)).sum().query("weight > 0")
    return sums[["predicted", "observed"]].div(sums["weight"], axis=0).assign(rows=sums["rows"])
