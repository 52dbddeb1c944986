"""Every option of a fit. The Spark Params, `SparseLDA` and the flags all derive from these."""

import inspect
from dataclasses import dataclass, fields

from pyspark_dslda._settings.option import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    Flag,
    Option,
    Range,
    boolean,
    list_of,
    name_or_index,
    number,
    one_of,
    option,
    text,
    whole_number,
)

PIECEWISE = ("curves", "steps")  # the transforms that give a column several basis functions
TRANSFORMS = ("none", "sqrt", "normal", *PIECEWISE)
#: The options that list features; for a table, columns.
FEATURE_LISTS = ("forcedFeatures", "increasingFeatures", "decreasingFeatures")
MAX_FEATURES = 2**22
FOLDS = 5
PERIODS = 4  # that are tested, under timeCol

_numbers = list_of(number)


@dataclass(frozen=True)
class Settings:
    """None means unset. Making one checks each value; `ways.check` checks them together."""

    way: str = option(
        "auto",
        text,
        "how to fit: 'paper' (Tian and Gu's Algorithm 1), 'one round' or 'path'. With 'auto' the "
        "other Params decide.",
        one_of("auto", "paper", "one round", "path"),
        flag=Flag("--way", "how to fit (default: path; with shards, one round first)"),
    )
    numPartitions: int | None = option(
        None,
        whole_number,
        "m: the rows are dealt at random into this many shards. Unset, a way that needs shards "
        "takes the DataFrame's partitions.",
        COUNT,
        flag=Flag("--partitions", "deal the rows at random into this many shards", "M"),
    )
    siteCol: str | None = option(
        None, text, "each value of this column is one shard.", scope="spark"
    )
    seed: int = option(
        0, whole_number, "random seed.", flag=Flag("--seed", "for shards, folds and --holdout", "N")
    )

    # The list of features.
    numTopFeatures: int | None = option(
        None,
        whole_number,
        "select at most this many features. A group counts as one, and forced features count.",
        COUNT,
        flag=Flag("--top", "select at most this many columns", "K"),
    )
    forcedFeatures: tuple[int | str, ...] | None = option(
        None, list_of(name_or_index), "indices or names of features that are always in the model."
    )
    featureGroups: tuple[tuple[int | str, ...], ...] | None = option(
        None,
        list_of(list_of(name_or_index)),
        "lists of indices or names of features that enter together.",
    )
    increasingFeatures: tuple[int | str, ...] | None = option(
        None,
        list_of(name_or_index),
        "indices or names of features along which class 1, of two, never gets less likely.",
    )
    decreasingFeatures: tuple[int | str, ...] | None = option(
        None,
        list_of(name_or_index),
        "indices or names of features along which class 1, of two, never gets more likely.",
    )

    # The first round.
    regScale: float | None = option(
        None,
        number,
        "C in lambda = C * sqrt(log d / n), with n the shard's rows. Unset, the data choose, "
        "starting from 1.",
        NOT_NEGATIVE,
    )
    precisionRegScale: float | None = option(
        None,
        number,
        "C' in lambda' = C' * sqrt(log d / n), for CLIME. Unset, it rises from 2 if need be.",
        NOT_NEGATIVE,
    )
    regParam: float | None = option(
        None, number, "lambda itself; overrides regScale.", NOT_NEGATIVE
    )
    precisionRegParam: float | None = option(
        None, number, "lambda' itself; overrides precisionRegScale.", NOT_NEGATIVE
    )
    hardThreshold: float | None = option(
        None,
        number,
        "t: coefficients up to this size, on the fit's scale, become 0. Unset, the data decide.",
        NOT_NEGATIVE,
    )
    fdr: float | None = option(
        None,
        number,
        "select features at this false discovery rate, in place of hardThreshold.",
        Range("between 0 and 1", lambda value: 0 < value < 1),
    )
    standardization: bool = option(
        True,
        boolean,
        "solve the programs on features of unit variance within classes. Coefficients come back "
        "on the original scale.",
    )
    method: str = option(
        "debiased",
        text,
        "'debiased' (Algorithm 1), or the baselines 'naive' and 'centralized'.",
        one_of("debiased", "naive", "centralized"),
    )
    aggregation: str | None = option(
        None,
        text,
        "'mean', the paper's; 'precision', which suits uneven shards; or 'median', which survives "
        "bad sites. Unset, 'mean' in the paper's way and otherwise 'precision'.",
        one_of("mean", "precision", "median"),
    )
    solver: str = option(
        "auto",
        text,
        "for any linear programs: 'highs', 'path' (needs the fast extra), or 'auto', which under "
        "way='paper' is HiGHS and otherwise the quicker.",
        one_of("auto", "highs", "path"),
    )

    # The path.
    refine: bool | None = option(
        None,
        boolean,
        "True follows the shards' round with the path; False never takes the path. Unset, it "
        "follows where one round falls short, unless `way` or another Param decides.",
        flag=Flag("--refine", "select and refit in a second round over the shards"),
    )
    refineSize: int | None = option(
        None, whole_number, "how many candidates the path looks at. Unset, the data decide.", COUNT
    )
    refineRidge: float | None = option(
        None,
        number,
        "the path's ridge, as a share of each variance. Unset, the data decide.",
        NOT_NEGATIVE,
    )
    refinePrune: bool = option(
        True,
        boolean,
        "whether the path picks its size, or keeps all its candidates (up to numTopFeatures).",
    )
    groupCol: str | None = option(
        None,
        text,
        "rows with one value of this column, such as a patient's visits, share a fold. If it is "
        "the siteCol, each site is left out in turn.",
        scope="spark",
    )

    timeCol: str | None = option(
        None,
        text,
        "a column of dates or numbers. The list is tested on later rows than it is fitted on, and "
        "other dates become their days before this one.",
        scope="table",
    )

    # Before and after the way.
    screenSize: int | None = option(
        None,
        whole_number,
        "fit on at most this many screened features, forced ones included, and the rest of their "
        "groups; 0 never screens. Unset, wide rows are screened.",
        NOT_NEGATIVE,
    )
    featureTransform: str = option(
        None,
        text,
        "fit on the signed 'sqrt' or the 'normal' scores of the features, or give each of them "
        "'curves', or the 'steps' of a scorecard; 'none', or when tuning 'auto'. Coefficients "
        "then refer to the transformed features. Unset, a raw table with no shards gets "
        "curves, and all else 'none'.",
        one_of(*TRANSFORMS, "auto"),
        flag=Flag(
            "--transform",
            "fit on signed square roots, normal scores, curves or steps; auto tunes, and picks",
        ),
    )
    logisticRefit: bool | None = option(
        None,
        boolean,
        "move the selected features' coefficients towards those of logistic regression. Unset, the "
        "path does so where held-out rows clearly gain, unless the rows stay at their sites.",
        flag=Flag("--logistic", "finish with the logistic step", opposite="never take that step"),
    )
    logisticPull: float | None = option(
        None,
        number,
        "the ridge that pulls the logistic step back to the LDA rule; 0 gives plain logistic "
        "regression. Unset, 10, or where they judge the step the folds decide.",
        NOT_NEGATIVE,
    )
    priors: tuple[float, ...] | None = option(
        None,
        _numbers,
        "each class's prior probability; moves only the intercepts. Unset, the class shares.",
        POSITIVE,
    )

    # Tuning. On Spark, the estimator's class says whether to.
    tune: bool = option(
        False,
        boolean,
        "choose the unset settings by cross-validation.",
        flag=Flag("--tune", "choose the settings by cross-validation"),
    )
    numFolds: int | None = option(
        None,
        whole_number,
        "how many folds. Unset, 5; or with at most 10 groups, one for each.",
        Range("2 or more", lambda value: value >= 2),
        "tuning",
    )
    foldCol: str | None = option(
        None,
        text,
        "a column of fold numbers from 0 to numFolds - 1. Unset, folds are random.",
        scope="tuning",
    )
    regScaleGrid: tuple[float, ...] | None = option(
        None, _numbers, "values of regScale to try.", NOT_NEGATIVE, "tuning"
    )
    precisionRegScaleGrid: tuple[float, ...] | None = option(
        None, _numbers, "values of precisionRegScale to try.", NOT_NEGATIVE, "tuning"
    )
    hardThresholdGrid: tuple[float, ...] | None = option(
        None,
        _numbers,
        "values of hardThreshold to try. Unset, 0.5 to 3 times the one that the data choose.",
        NOT_NEGATIVE,
        "tuning",
    )
    refineSizeGrid: tuple[int, ...] | None = option(
        None, list_of(whole_number), "values of refineSize to try.", COUNT, "tuning"
    )
    refineRidgeGrid: tuple[float, ...] | None = option(
        None, _numbers, "values of refineRidge to try.", NOT_NEGATIVE, "tuning"
    )

    # Reading and writing a DataFrame.
    maxFeatures: int = option(MAX_FEATURES, whole_number, "wider data is refused.", COUNT)
    transport: str = option(
        "arrow",
        text,
        "'arrow' (mapInArrow) or 'rdd' (mapPartitions).",
        one_of("arrow", "rdd"),
        "spark",
    )
    handleInvalid: str = option(
        "error",
        text,
        "'error', or 'skip' to leave out rows with null, NaN or infinity.",
        one_of("error", "skip"),
        "spark",
    )
    discriminantCol: str | None = option(
        None,
        text,
        "output column for the discriminant coordinates. Unset, there is none.",
        scope="spark",
    )
    contributionCol: str | None = option(
        None,
        text,
        "output column for each feature's part in the log odds. Unset, there is none.",
        scope="spark",
    )

    #: No option: the features that each column of a table makes. They count as one in a list.
    columns: tuple[tuple[int, ...], ...] = ()
    #: No option: the features that are a table's levels or words. They need no knots.
    dummies: tuple[int, ...] = ()
    #: No option: those of a table's ordinary columns, which its words and levels do not crowd out.
    unscreened: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))
        object.__setattr__(self, "featureTransform", self.featureTransform or "none")

    def given(self, *names: str) -> list[str]:
        """Those of these options that differ from their defaults."""
        return [name for name in names if getattr(self, name) != OPTIONS[name].default]


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Settings) if each.metadata
}
FLAGS = {name: declared.flag for name, declared in OPTIONS.items() if declared.flag}


def keyword_signature(defaults: dict[str, object]) -> inspect.Signature:
    """That of a method with these keyword-only arguments, for `help` and for scikit-learn."""
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    kind = inspect.Parameter.KEYWORD_ONLY
    keywords = [inspect.Parameter(name, kind, default=value) for name, value in defaults.items()]
    return inspect.Signature([own, *keywords])
