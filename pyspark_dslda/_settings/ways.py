"""Which way to fit some settings mean, and which settings cannot go together."""

from typing import Literal, cast

from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.settings import FEATURE_LISTS, OPTIONS, PIECEWISE, Settings

Way = Literal["paper", "one round", "path"]

_LIST = ("numTopFeatures", "featureGroups", *FEATURE_LISTS)
#: Only the path can honour these.
_OF_THE_PATH = (
    *_LIST,
    *("refineSize", "refineRidge", "refinePrune", "refineSizeGrid", "refineRidgeGrid"),
)
#: Only Algorithm 1 can honour these.
_OF_A_ROUND = (
    *("regScale", "regParam", "precisionRegScale", "precisionRegParam", "hardThreshold", "fdr"),
    *("standardization", "method", "regScaleGrid", "precisionRegScaleGrid", "hardThresholdGrid"),
)
#: Pairs that answer one question, which is the third entry.
_RIVALS = (
    ("siteCol", "numPartitions", "say what the shards are"),
    ("groupCol", "foldCol", "say what the folds are"),
    *(("fdr", name, "select the features") for name in (*_LIST, "hardThreshold", "refineSize")),
    *(("fdr", name, "select the features") for name in ("hardThresholdGrid", "refineSizeGrid")),
    ("fdr", "regScaleGrid", "select the features"),
    ("fdr", "precisionRegScaleGrid", "select the features"),
    ("regParam", "regScaleGrid", "say what λ is"),
    ("precisionRegParam", "precisionRegScaleGrid", "say what λ' is"),
    *((name[:-4], name, "give its value") for name in OPTIONS if name.endswith("Grid")),
)


def choose_way(settings: Settings) -> Way:
    """The settings alone decide, though see `may_refine`."""
    if settings.way != "auto":
        return cast(Way, settings.way)
    if settings.refine or settings.given(*_OF_THE_PATH):
        return "path"
    if names_the_papers_round(settings):
        return "paper"
    if settings.refine is False or settings.given(*_OF_A_ROUND):
        return "one round"
    # These take a second scan in any way, and the path makes the best use of one.
    scans_again = (
        settings.tune or settings.logisticRefit or settings.groupCol or settings.screenSize
    )
    return "one round" if has_shards(settings) and not scans_again else "path"


def may_refine(settings: Settings) -> bool:
    """Whether the path follows one round where that falls short, as nothing asks for just one."""
    is_open = not settings.given("way", "refine", *_OF_A_ROUND)
    has_own = settings.siteCol or (settings.numPartitions or 1) > 1
    return bool(is_open and has_own and choose_way(settings) == "one round")


def names_the_papers_round(settings: Settings) -> bool:
    if settings.way != "auto":
        return settings.way == "paper"
    has_both = settings.given("regScale", "regParam") and settings.given(
        "precisionRegScale", "precisionRegParam"
    )
    return bool(has_both) or settings.method != "debiased"


def has_shards(settings: Settings) -> bool:
    """An `aggregation` with no other shards is that of the partitions."""
    return bool(settings.siteCol or (settings.numPartitions or 1) > 1 or settings.aggregation)


def has_first_round(settings: Settings) -> bool:
    """The path has one only for shards, for a setting of Algorithm 1, or in place of screening."""
    is_asked_for = has_shards(settings) or settings.given(*_OF_A_ROUND) or settings.screenSize == 0
    return choose_way(settings) != "path" or bool(is_asked_for)


def may_step(settings: Settings) -> bool:
    """Whether the folds decide on the logistic step. It would undo a ridge that is set."""
    has_rows = not settings.siteCol or settings.tune or bool(settings.groupCol)
    is_unset = not settings.given("logisticRefit", "refineRidge")
    return is_unset and has_rows and (choose_way(settings) == "path" or may_refine(settings))


def check(settings: Settings) -> None:
    """Refuse any setting that could not act."""
    for one, other, question in _RIVALS:
        if len(settings.given(one, other)) == 2:
            raise ValueError(
                Message(
                    "{one} and {other} both {question}. Set only one.",
                    one=option(one),
                    other=option(other),
                    question=question,
                )
            )
    _check_way(settings)
    tuning = (name for name, declared in OPTIONS.items() if declared.scope == "tuning")
    if not settings.tune and (names := settings.given(*tuning)):
        raise ValueError(
            Message("{name} is a setting of tuning. Set {@tune=True}.", name=option(names[0]))
        )
    if not settings.tune and settings.featureTransform == "auto":
        raise ValueError(
            Message(
                "{@featureTransform='auto'} is chosen by cross-validation. Use "
                "{@DistributedSparseLDACV}, or name 'sqrt', 'normal' or 'curves'."
            )
        )
    if settings.featureTransform in PIECEWISE and has_first_round(settings):
        name = settings.given(
            "siteCol", "numPartitions", "aggregation", *_OF_A_ROUND, "way", "refine", "screenSize"
        )[0]
        raise ValueError(
            Message(
                "{kind} needs the path on pooled rows, and does not "
                "work with {name}, or between sites. Unset one of the two.",
                kind=option("featureTransform", settings.featureTransform),
                name=option(name),
            )
        )
    if settings.logisticPull is not None and not (settings.logisticRefit or may_step(settings)):
        raise ValueError(
            Message("{@logisticPull} is a setting of the logistic step. Set {@logisticRefit=True}.")
        )
    if settings.fdr and settings.method != "debiased":
        raise ValueError(
            Message(
                "{@fdr} needs p-values, and {method} has none. Use 'debiased'.",
                method=option("method", settings.method),
            )
        )
    if settings.aggregation == "median" and settings.method == "centralized":
        raise ValueError(
            Message("{@method='centralized'} has one shard, so no median. Use 'debiased'.")
        )
    if settings.screenSize and len(settings.forcedFeatures or ()) > settings.screenSize:
        raise ValueError(
            Message(
                "More features are forced than {size} keeps. Raise it, or force fewer.",
                size=option("screenSize", settings.screenSize),
            )
        )


def _check_way(settings: Settings) -> None:
    way, of_the_path = settings.way, settings.given(*_OF_THE_PATH)
    if settings.refine is False and (of_the_path or way == "path"):
        name = option(of_the_path[0]) if of_the_path else option("way", "path")
        raise ValueError(
            Message(
                "{name} needs the path, and {@refine=False} turns it off. Unset {@refine}.",
                name=name,
            )
        )
    if way in ("paper", "one round") and (settings.refine or of_the_path):
        name = option(of_the_path[0] if of_the_path else "refine")
        raise ValueError(
            Message(
                "{name} needs the path, but {way}. Unset one of the two.",
                name=name,
                way=option("way", way),
            )
        )
    if way in ("one round", "path") and settings.method != "debiased":
        raise ValueError(
            Message(
                "{method} is a baseline of the paper, but {way}. Unset one of the two.",
                method=option("method", settings.method),
                way=option("way", way),
            )
        )
    if (
        way == "path"
        and not has_shards(settings)
        and (names := settings.given(*_OF_A_ROUND, "solver"))
    ):
        raise ValueError(
            Message(
                "{name} is a setting of the shards' round, and {@way='path'} has none unless "
                "it is given shards. Unset it, or set {@numPartitions}.",
                name=option(names[0]),
            )
        )
