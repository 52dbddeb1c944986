"""Which way to fit some settings mean, and which settings cannot go together."""

from collections.abc import Iterator
from typing import Literal, cast

from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.settings import FEATURE_LISTS, OPTIONS, PIECEWISE, Settings

Way = Literal["paper", "one round", "path"]

_LIST = ("numTopFeatures", "featureGroups", *FEATURE_LISTS)
#: Only the path can honour these.
_OF_THE_PATH = (
    *_LIST,
    "timeCol",
    *("refineSize", "refineRidge", "refinePrune", "refineSizeGrid", "refineRidgeGrid"),
)
#: Only Algorithm 1 can honour these.
_OF_A_ROUND = (
    *("regScale", "regParam", "precisionRegScale", "precisionRegParam", "hardThreshold", "fdr"),
    *("standardization", "method", "regScaleGrid", "precisionRegScaleGrid", "hardThresholdGrid"),
)
_ASK_FOR_A_ROUND = (
    *("siteCol", "numPartitions", "aggregation", *_OF_A_ROUND, "way", "refine", "screenSize"),
)
_GRIDS = [name for name in OPTIONS if name.endswith("Grid")]
#: Pairs that answer one question, which is the third entry.
_RIVALS = (
    ("siteCol", "numPartitions", "say what the shards are"),
    ("groupCol", "foldCol", "say what the folds are"),
    *(("timeCol", name, "say what the folds are") for name in ("groupCol", "foldCol")),
    *(("fdr", name, "select the features") for name in (*_LIST, "hardThreshold", "refineSize")),
    *(("fdr", name, "select the features") for name in _GRIDS if name != "refineRidgeGrid"),
    ("regParam", "regScaleGrid", "say what λ is"),
    ("precisionRegParam", "precisionRegScaleGrid", "say what λ' is"),
    *((name[:-4], name, "give its value") for name in _GRIDS),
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
    has_rows = not settings.siteCol or settings.tune or bool(settings.groupCol or settings.timeCol)
    is_unset = not settings.given("logisticRefit", "refineRidge")
    return is_unset and has_rows and (choose_way(settings) == "path" or may_refine(settings))


def check(settings: Settings) -> None:
    """Refuse any setting that could not act."""
    for faults in (_rivals, _against_the_way, _lacking):
        if fault := next(faults(settings), None):
            raise ValueError(fault)


def _rivals(settings: Settings) -> Iterator[str]:
    for one, other, question in _RIVALS:
        if len(settings.given(one, other)) == 2:
            text = "{one} and {other} both {question}. Set only one."
            yield Message(text, one=option(one), other=option(other), question=question)


def _against_the_way(settings: Settings) -> Iterator[str]:
    way, method = option("way", settings.way), option("method", settings.method)
    needs_path = [*map(option, settings.given(*_OF_THE_PATH))]
    if settings.refine is False and (needs_path or settings.way == "path"):
        text = "{name} needs the path, and {@refine=False} turns it off. Unset {@refine}."
        yield Message(text, name=[*needs_path, way][0])
    if settings.way in ("paper", "one round") and (needs_path or settings.refine):
        text = "{name} needs the path, but {way}. Unset one of the two."
        yield Message(text, name=[*needs_path, option("refine")][0], way=way)
    if settings.way in ("one round", "path") and settings.method != "debiased":
        text = "{method} is a baseline of the paper, but {way}. Unset one of the two."
        yield Message(text, method=method, way=way)
    if settings.way == "path" and not has_shards(settings):
        text = (
            "{name} is a setting of the shards' round, and {way} has none unless it is given "
            "shards. Unset it, or set {@numPartitions}."
        )
        for name in settings.given(*_OF_A_ROUND, "solver"):
            yield Message(text, name=option(name), way=way)


def _lacking(settings: Settings) -> Iterator[str]:
    """Settings that need something else."""
    if not settings.tune:
        for name in settings.given(*(n for n, each in OPTIONS.items() if each.scope == "tuning")):
            yield Message("{name} is a setting of tuning. Set {@tune=True}.", name=option(name))
    if not settings.tune and settings.featureTransform == "auto":
        yield Message(
            "{@featureTransform='auto'} is chosen by cross-validation. Use "
            "{@DistributedSparseLDACV}, or name 'sqrt', 'normal' or 'curves'."
        )
    if settings.featureTransform in PIECEWISE and has_first_round(settings):
        text = (
            "{kind} needs the path on pooled rows, and does not work with {name}, or between "
            "sites. Unset one of the two."
        )
        kind = option("featureTransform", settings.featureTransform)
        yield Message(text, kind=kind, name=option(settings.given(*_ASK_FOR_A_ROUND)[0]))
    if settings.logisticPull is not None and not (settings.logisticRefit or may_step(settings)):
        text = "{@logisticPull} is a setting of the logistic step. Set {@logisticRefit=True}."
        yield Message(text)
    if settings.fdr and settings.method != "debiased":
        text = "{@fdr} needs p-values, and {method} has none. Use 'debiased'."
        yield Message(text, method=option("method", settings.method))
    if settings.aggregation == "median" and settings.method == "centralized":
        yield Message("{@method='centralized'} has one shard, so no median. Use 'debiased'.")
    if settings.screenSize and len(settings.forcedFeatures or ()) > settings.screenSize:
        text = "More features are forced than {size} keeps. Raise it, or force fewer."
        yield Message(text, size=option("screenSize", settings.screenSize))
