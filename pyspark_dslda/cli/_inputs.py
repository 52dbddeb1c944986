"""From the flags to what the library takes: a source, a request and a saved model."""

from argparse import Namespace
from typing import Any

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.table import ReadOptions
from pyspark_dslda._persistence import folder
from pyspark_dslda._preprocessing.request import Request
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.cli._arguments import flagged_options


def source_of(engine: Engine, args: Namespace) -> Source:
    options = ReadOptions(
        format=args.format,
        encoding=args.encoding,
        separator=args.separator,
        sheet=args.sheet,
        no_header=args.no_header or bool(args.names),
        transpose=args.transpose,
    )
    rules = args.missing, args.not_missing, args.replace, getattr(args, "map_label", ())
    return Source(args.input, engine, options, args.names or (), args.labels, args.decimal, *rules)


def request_of(args: Namespace) -> Request:
    return Request(
        args.label,
        _options(args),
        features=args.features,
        drop=args.drop,
        categorical=args.categorical,
        force=args.force,
        site=args.site,
        site_per_file=args.site_per_file,
        group=args.group,
        weight=args.weight,
        positive=args.positive,
        positive_above=args.positive_above,
        holdout=args.holdout,
    )


def _options(args: Namespace) -> dict[str, Any]:
    options = flagged_options(args) | ({"tune": True} if args.transform == "auto" else {})
    if args.top is not None and args.top < 1:
        raise ValueError(f"--top must be 1 or more, not {args.top}")
    # The flags name the columns.
    settable = {"thresholds"} | {
        name
        for name, option in OPTIONS.items()
        if not name.endswith(("Col", "tune")) and (option.scope != "tuning" or "tune" in options)
    }
    for name, value in args.param:
        if name not in settable:
            raise ValueError(f"--param has no {name!r}; it sets {', '.join(sorted(settable))}")
        if name in OPTIONS and value is not None:
            OPTIONS[name].checked(name, value)
            value = OPTIONS[name].convert(value)
        options[name] = value
    return {name: value for name, value in options.items() if value is not None}


def model_of(engine: Engine, args: Namespace) -> FittedModel:
    engine.describe("loading the model")
    if not engine.storage.exists(args.model):
        raise ValueError(f"there is no model at {args.model}; `dslda train` makes one")
    saved = folder.load(engine.storage, args.model)
    if getattr(args, "threshold", None) is None:
        return saved
    if (classes := saved.numClasses) != 2:
        raise ValueError(f"--threshold is for two classes, and the model has {classes}")
    return saved.with_thresholds([1 - args.threshold, args.threshold])
