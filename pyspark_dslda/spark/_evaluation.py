"""A model's results on a labelled DataFrame, from one aggregation."""

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pyspark_dslda._summary.evaluation import BINS_PER_UNIT, GROUPED, Evaluation, evaluation_of
from pyspark_dslda._summary.record import SummaryData
from pyspark_dslda.spark import _scoring


def evaluate(
    scored: DataFrame,
    label: Column,
    weight: Column,
    shifts: list[float],
    skip: bool,
    summary: SummaryData,
) -> Evaluation:
    """`scored` holds `_scoring.SCORES`, null where a row could not be scored."""
    classes, scores = len(shifts), F.col(_scoring.SCORES)
    usable = scores.isNotNull() & ~F.isnan(0 * (label + weight)) & (label + weight).isNotNull()
    known = (label >= 0) & (label < classes) & (label == F.rint(label))
    good = usable & known & (weight >= 0)
    own = F.expr(_scoring.class_scores(classes))[label.cast("int")]
    normaliser = F.expr(_scoring.log_normaliser(classes))
    if classes == 2:
        score_bin = F.rint(F.asinh(scores[0]) * BINS_PER_UNIT)
    else:  # the probability of the predicted class, in percent
        score_bin = F.rint(
            100 * F.exp(scores[_scoring.prediction(shifts).cast("int")] - normaliser)
        )
    groups = (
        scored.select(
            F.when(good, "good").when(usable, "wrong").otherwise("invalid").alias("state"),
            F.when(good, label).alias("label"),
            F.when(good, _scoring.prediction(shifts)).alias("prediction"),
            F.when(good, score_bin).alias("bin"),
            F.when(good, weight).alias("weight"),
            F.when(good, weight * (normaliser - own)).alias("loss"),
            F.when(good, weight * scores[0]).alias("score"),
        )
        .groupBy("state", "label", "prediction", "bin")
        .agg(F.count("*"), F.sum("weight"), F.sum("loss"), F.sum("score"))
        .collect()
    )
    return evaluation_of(pd.DataFrame(groups, columns=GROUPED), classes, skip, summary)
