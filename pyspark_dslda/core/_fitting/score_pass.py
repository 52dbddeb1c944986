"""The pass that scores rules of one round on their held-out rows, for tuning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import log_softmax

from pyspark_dslda.core._algorithm.rule import IMPOSSIBLE, Rule
from pyspark_dslda.core._fitting.runner import Partition, Records
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._path.choice import row_scores


@dataclass
class FoldRules:
    """The rules that were fitted without one fold. They are on `columns`, after `transform`."""

    rules: Sequence[Rule]
    columns: np.ndarray
    transform: Transform
    excluded: frozenset[str]  # shards that are not trusted, and so not scored

    def on_whole_rows(self, number: int, classes: int) -> Rule:
        """A class that the fold never saw is made unlikely, so that its log loss stays finite."""
        rule = self.rules[number].padded(classes)
        is_seen = rule.intercepts > IMPOSSIBLE / 2
        intercepts = np.where(is_seen, rule.intercepts, rule.intercepts[is_seen].min() - 10)
        return Rule(self.columns[rule.features], rule.coefficients, intercepts)

    def sums(self, rows: Rows, classes: int) -> np.ndarray:
        """(4, rules): the weighted sums of `row_scores`."""
        used = np.unique(np.concatenate([[0], *(rule.features for rule in self.rules)]))
        x, sums = self.transform.columns(used).apply(rows.columns(self.columns[used]).x), []
        for rule in (each.padded(classes) for each in self.rules):
            scores = rule.coefficients @ x[:, used.searchsorted(rule.features)].T
            logs = log_softmax(scores + rule.intercepts[:, None], axis=0)
            losses = -logs[rows.labels, np.arange(len(rows))]
            losses[losses > -IMPOSSIBLE / 2] = 0  # A class that the fold never saw would swamp all.
            sums.append(row_scores(np.exp(logs), rows.labels, losses) @ rows.weights)
        return np.transpose(sums)


@dataclass
class ScorePass:
    """Gives the (folds, 4, rules) sums."""

    sharding: Sharding
    folds: Sequence[FoldRules]
    classes: int
    description = "scoring the held-out rows"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        sums = np.zeros((len(self.folds), 4, len(self.folds[0].rules)))
        for batch in partition.batches:
            fold_of = self.sharding.assign(batch, partition)[2]
            for at, fold in enumerate(self.folds):
                if len(
                    rows := self.sharding.outside(
                        fold.excluded, batch[fold_of == at], partition
                    ).rows
                ):
                    sums[at] += fold.sums(rows, self.classes)
        yield "sums", sums

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[np.ndarray]:
        yield reduce(np.add, values)
