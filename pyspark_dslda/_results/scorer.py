"""The one description of a model's scoring. Spark, NumPy and SQL all score from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._settings.features import pick_names
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.transform import Transform

_BLOCK_ENTRIES = 2**17  # Selected columns are copied a megabyte at a time, and stay in the cache.
_ALWAYS = 1e29  # the shift of a threshold of 0


def wrong_width(d: int, found: int | str) -> str:
    return (
        f"The model has {d} features, but the data has {found}. "
        "Build the features as they were built for training."
    )


@dataclass
class Scorer:
    """A row's k selected features go through `transform`, and then `rule` gives its scores.

    With two classes the rule has one row, the log odds of the second. With more it has one a class.
    Under curves a feature is listed once for each of its terms.
    """

    width: int
    all_names: list[str] | str  # as for `pick_names`
    rule: LinearModel
    transform: Transform
    means: np.ndarray | None  # (k,), of the transformed training rows; formats 1 and 2 lack them
    class_rows: list[int]

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Scorer":
        """From the `model` field of a saved model, of any format version."""
        summary, features = state["summary"], np.array(state["selectedFeatures"], dtype=np.int64)
        screening = summary.get("screening")
        curves = state.get("transform", {"kind": "none"})  # Version 1 has none.
        tables = [np.array(curves[k]) for k in ("knots", "scores") if curves.get(k) is not None]
        return cls(
            width=screening["numFeatures"] if screening else len(summary["featureNames"]),
            all_names=screening["allNames"] if screening else summary["featureNames"],
            rule=LinearModel(
                features, np.array(state["coefficients"]), np.array(state["intercepts"])
            ),
            transform=Transform(curves["kind"], *tables),
            means=None if summary.get("means") is None else np.array(summary["means"]),
            class_rows=summary["classRows"],
        )

    @property
    def names(self) -> list[str]:
        """Of the selected features."""
        return pick_names(self.all_names, self.rule.features)

    def name_of(self, feature: int) -> str:
        return pick_names(self.all_names, [feature])[0]

    def shifts(self, thresholds: Sequence[float] | None) -> list[float]:
        """Spark predicts the largest probability / threshold: the largest score − log threshold."""
        classes = len(self.class_rows)
        given = list(thresholds or [1.0] * classes)
        if len(given) > classes or any(self.class_rows[len(given) :]):
            raise ValueError(
                f"thresholds has {len(given)} values, but there are {classes} classes. Give one "
                "for each class."
            )
        given += [1.0] * (classes - len(given))
        return [-float(np.log(value)) if value else _ALWAYS for value in given]

    def known_means(self) -> np.ndarray:
        if self.means is None:
            raise ValueError(
                "Contributions are measured from the mean training row, which a model saved in "
                "format 1 or 2 does not hold. Fit the model again."
            )
        return self.means

    def scores(self, x: Any, is_selected: bool = False) -> np.ndarray:
        """(n, rule's rows), from an (n, width) array or CSR matrix, or its selected columns."""
        if not is_selected and x.shape[1] != self.width:
            raise ValueError(wrong_width(self.width, x.shape[1]))
        at, is_dense = self.rule.features, isinstance(x, np.ndarray)
        step = max(1, _BLOCK_ENTRIES // max(len(at), 1) if is_dense else x.shape[0])
        scores = np.empty((x.shape[0], len(self.rule.intercepts)))
        for start in range(0, len(scores), step):
            block = x[start : start + step]
            values = self.transformed(block if is_selected else block[:, at])
            scores[start : start + step] = values @ self.rule.coefficients.T
        return scores + self.rule.intercepts

    def transformed(self, selected: Any) -> Any:
        selected = selected.astype(float, copy=False)
        if not getattr(selected, "has_canonical_format", True):
            selected = selected.copy()
            selected.sum_duplicates()  # A transform is of their sum.
        if not np.isfinite(selected if isinstance(selected, np.ndarray) else selected.data).all():
            raise ValueError("A selected feature is NaN or infinite. Fill it first.")
        return self.transform.apply(selected)

    def contributions(
        self, selected: np.ndarray, shifts: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (n, k) parts and the (n,) constants that add up to each row's log odds.

        With more than two classes those are the odds of the predicted class against the next.
        """
        means, weights = self.known_means(), self.rule.coefficients
        base = weights @ means + self.rule.intercepts
        if len(base) > 1:
            ranks = np.argsort(-(self.scores(selected, True) + shifts), axis=1, kind="stable")
            weights, base = (each[ranks[:, 0]] - each[ranks[:, 1]] for each in (weights, base))
        return weights * (self.transformed(selected) - means), np.resize(base, len(selected))


def class_scores(scores: np.ndarray) -> np.ndarray:
    """(n, K), from the rule's scores: with two classes, 0 and the log odds."""
    return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores


def probabilities(scores: np.ndarray) -> np.ndarray:
    """(n, K), from the rule's scores."""
    by_class = np.ascontiguousarray(class_scores(scores).T)  # Sums over a short last axis are slow.
    by_class = np.exp(by_class - by_class.max(axis=0))
    return (by_class / by_class.sum(axis=0)).T
