"""From the flags to what the library takes: a source, a request and a saved model."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.table import ReadOptions
from pyspark_dslda._persistence import folder
from pyspark_dslda._preprocessing.request import Request
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._settings.settings import FLAGS, OPTIONS
from pyspark_dslda._summary.fitted_model import FittedModel


def source_of(engine: Engine, args: Namespace) -> Source:
    options = _from_flags(ReadOptions, args, no_header=args.no_header or bool(args.names))
    rules = args.missing, args.not_missing, args.replace, getattr(args, "map_label", ())
    return Source(args.input, engine, options, args.names or (), args.labels, args.decimal, *rules)


def request_of(args: Namespace) -> Request:
    # The flag --labels names a file, and not the classes.
    return _from_flags(Request, args, options=_options(args), labels=None)


def _from_flags(kind: Any, args: Namespace, **others: Any) -> Any:
    """A dataclass, of which each field that has a flag of its name takes that flag's value."""
    given = vars(args) | others
    return kind(**{each.name: given[each.name] for each in fields(kind) if each.name in given})


def _options(args: Namespace) -> dict[str, Any]:
    options = {name: value for name in FLAGS if (value := getattr(args, name)) is not None}
    options |= {"tune": True} if args.featureTransform == "auto" else {}
    # The flags name the columns.
    settable = {"thresholds"} | {
        name
        for name, option in OPTIONS.items()
        if not name.endswith(("Col", "tune")) and (option.scope != "tuning" or "tune" in options)
    }
    for name in dict(args.param).keys() - settable:
        raise ValueError(f"--param has no {name!r}; it sets {', '.join(sorted(settable))}")
    options = {name: v for name, v in (options | dict(args.param)).items() if v is not None}
    for name in options.keys() & OPTIONS.keys():
        OPTIONS[name].checked(name, options[name])
        options[name] = OPTIONS[name].convert(options[name])
    return options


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
