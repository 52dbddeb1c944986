"""The commands and their flags."""

import argparse
import codecs
import json
import math
from contextlib import suppress
from typing import Any, NoReturn

from pyspark_dslda import __version__
from pyspark_dslda._export.dialects import DIALECTS
from pyspark_dslda._federated.disclosure import MIN_ROWS
from pyspark_dslda._io.formats.sources import FORMATS
from pyspark_dslda._settings.option import boolean
from pyspark_dslda._settings.settings import FLAGS, OPTIONS

_INPUT = "a file, folder or quoted glob, or table:NAME for a catalog table"
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dslda: error: {message} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dslda", description="Sparse linear discriminant analysis on Spark.")
    parser.add_argument("--version", action="version", version=f"dslda {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, model: str = "a folder that train saved") -> Any:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if name == "report":
            sub.add_argument("--input", type=_path, help=f"add the results on {_INPUT}")
        else:
            sub.add_argument("input", metavar="INPUT", type=_path, help=_INPUT)
        sub.add_argument("--model", required=True, metavar="DIR", type=_path, help=model)
        return sub

    train = command("train", "fit a model and save it", "the folder to save the model as")
    _add_training(train)
    predict = command("predict", "add predictions to a table")
    predict.add_argument(
        "--output",
        required=True,
        metavar="PATH",
        type=_path,
        help="FILE.csv, .tsv or .jsonl; NAME.parquet; or a folder for CSV parts",
    )
    predict.add_argument(
        "--explain",
        type=_count,
        metavar="N",
        help="add each row's N strongest columns, and their parts in its log odds",
    )
    evaluate = command("evaluate", "measure a model's error on labelled rows")
    monitor = command("monitor", "measure how far new rows have moved from the training rows")
    monitor.add_argument("--by", metavar="COL", help="also for each of its values, or months")
    report = command("report", "describe a model in one web page")
    report.add_argument(
        "--output", required=True, metavar="FILE.html", type=_path, help="the page to write"
    )
    for sub in (predict, evaluate, report):
        sub.add_argument(
            "--threshold",
            type=_fraction,
            metavar="P",
            help="of two classes, predict the second where its probability is above P",
        )
    plan, site, combine = _add_site_commands(commands)
    for sub in (train, predict, report, plan, site, combine):
        sub.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    for sub in (train, predict, evaluate, monitor, report, plan, site, combine):
        sub.add_argument("--json", action="store_true", help="print one JSON object and no more")
        sub.add_argument(
            "--master", metavar="URL", help="run on this Spark master, even if the input is small"
        )
        sub.add_argument("--verbose", action="store_true", help="show Spark's log and full traces")
        if sub is not combine:
            _add_reading(sub)
    for sub in (evaluate, monitor, report, site):
        sub.add_argument(
            "--map-label",
            type=_pair,
            action="append",
            default=[],
            metavar="TEXT=CLASS",
            help="read this label as that class, as in 1=yes; repeatable",
        )
    summary = "say in plain words what a plan or a site's summary holds"
    inspect = commands.add_parser("inspect", help=summary, description=summary.capitalize() + ".")
    inspect.add_argument("input", metavar="FILE.json", type=_path, help="a local file")
    for sub in (inspect, _add_export(commands)):
        sub.add_argument("--json", action="store_true", help="print one JSON object and no more")
        sub.add_argument("--verbose", action="store_true", help="show full traces")
    return parser


def _add_export(commands: Any) -> argparse.ArgumentParser:
    summary = "write a model as a SQL query, or for MLflow"
    export = commands.add_parser("export", help=summary, description=f"W{summary[1:]}.")
    add = export.add_argument
    add("--model", required=True, metavar="DIR", type=_path, help="a saved model, on this machine")
    add("--to", required=True, choices=["sql", "mlflow"], help="what to write")
    add("--table", metavar="NAME", help="the table that the query reads")
    add("--dialect", choices=list(DIALECTS), help="the database (default: spark)")
    add("--prefix", default="", metavar="TEXT", help="put before the names that the query adds")
    add(
        "--any-types", action="store_true", help="a longer query, which reads numbers from text too"
    )
    add("--output", required=True, metavar="PATH", type=_path, help="FILE.sql, or a folder")
    add("--overwrite", action="store_true", help="replace an earlier result")
    return export


def _add_site_commands(commands: Any) -> list[argparse.ArgumentParser]:
    plan, site, combine = (
        commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        for name, summary in [
            ("plan", "describe a fit for sites that can only exchange files"),
            ("site", "summarize one site's rows, as a plan asks"),
            ("combine", "make a model of the sites' summaries, or plan the next round"),
        ]
    )
    file: dict[str, Any] = {"required": True, "metavar": "FILE.json", "type": _path}
    plan.add_argument("input", metavar="EXAMPLE", type=_path, help="a table like the sites'")
    plan.add_argument("--output", help="the plan to write", **file)
    plan.add_argument(
        "--min-rows",
        type=int,
        default=MIN_ROWS,
        metavar="N",
        help=f"list only levels that so many rows have; 1 if made up (default: {MIN_ROWS})",
    )
    _add_training(plan)
    site.add_argument("input", metavar="INPUT", type=_path, help=_INPUT)
    site.add_argument("--plan", help="the coordinator's latest plan", **file)
    site.add_argument("--name", required=True, help="this site's name, the same in every round")
    site.add_argument("--output", help="the summary to write", **file)
    site.add_argument(
        "--model",
        metavar="DIR",
        type=_path,
        help="write an evaluation of the study's model instead",
    )
    site.add_argument(
        "--min-rows",
        type=int,
        default=MIN_ROWS,
        metavar="N",
        help=f"withhold what rests on fewer rows of a class than this (default: {MIN_ROWS})",
    )
    site.add_argument(
        "--allow-wide-covariance",
        action="store_true",
        help="send the covariance of more features than a third of the rows",
    )
    combine.add_argument(
        "summaries",
        nargs="+",
        metavar="SUMMARY",
        type=_path,
        help="those of all rounds so far; or the sites' evaluations of --model",
    )
    combine.add_argument("--plan", help="the plan of any round", **file)
    combine.add_argument(
        "--model", required=True, metavar="DIR", type=_path, help="the folder to save the model as"
    )
    combine.add_argument(
        "--next", metavar="FILE.json", type=_path, help="the plan to write if a round is left"
    )
    return [plan, site, combine]


def _add_option(add: Any, name: str) -> None:
    """The flag of one of the fit's options. A space in a value is written as a hyphen."""
    option, flag = OPTIONS[name], FLAGS[name]
    if option.convert is boolean:
        add(flag.name, action="store_const", const=True, help=flag.help)
        if flag.opposite:
            dest = flag.name[2:]
            add(f"--no-{dest}", dest=dest, action="store_const", const=False, help=flag.opposite)
    elif choices := option.range.choices:
        hyphened = [each.replace(" ", "-") for each in choices]
        add(flag.name, type=lambda text: text.replace(" ", "-"), choices=hyphened, help=flag.help)
    else:
        add(flag.name, type=int, default=option.default, metavar=flag.metavar, help=flag.help)


def flagged_options(args: argparse.Namespace) -> dict[str, Any]:
    """The values that the flags give to the fit's options."""
    values = {name: getattr(args, flag.name[2:]) for name, flag in FLAGS.items()}
    given = {name: value for name, value in values.items() if value is not None}
    return {name: v.replace("-", " ") if isinstance(v, str) else v for name, v in given.items()}


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--label", required=True, metavar="COL", help="the column to predict")
    add = parser.add_argument_group("columns (COLS is a comma-separated list)").add_argument
    for flag, text in [
        ("--features", "use only these columns"),
        ("--drop", "leave these columns out"),
        ("--categorical", "these columns hold categories, even where they are numbers"),
    ]:
        add(flag, action="append", default=[], metavar="COLS", help=text)
    add("--weight", metavar="COL", help="how much each row counts against the others")
    add = parser.add_argument_group("classes").add_mutually_exclusive_group().add_argument
    add("--positive", metavar="LABEL", help="of two labels, the one that a positive score means")
    add(
        "--positive-above",
        type=_finite,
        metavar="X",
        help="make two classes of a numeric label: above X, and the rest",
    )

    fit = parser.add_argument_group("the fit")
    add = fit.add_mutually_exclusive_group().add_argument
    add("--site", metavar="COL", help="each value of this column is one shard")
    add("--site-per-file", action="store_true", help="each input file is one shard")
    _add_option(add, "numPartitions")
    add = fit.add_argument
    for name in (name for name in FLAGS if name != "numPartitions"):
        _add_option(add, name)
    add("--force", action="append", default=[], metavar="COLS", help="always keep these columns")
    add("--group", metavar="COL", help="rows with one value share a fold, and a side of --holdout")
    add(
        "--holdout",
        type=_fraction,
        metavar="FRACTION",
        help="keep this share of the rows out of the fit, and report the error on them",
    )
    add(
        "--param",
        type=_param,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a Param of the estimator, as in method=centralized or regScale=2; repeatable",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("gene tables").add_argument
    add("--transpose", action="store_true", help="each sample is a column, as in GCT and GEO files")
    add("--labels", type=_path, metavar="SHEET", help="a table of sample names and their labels")
    add = parser.add_argument_group("reading (needed only where a message asks)").add_argument
    add("--format", choices=[name for name in FORMATS if name != "r"], help="the input's format")
    add("--encoding", type=_encoding, metavar="NAME", help="as in utf-8, cp1252 or shift_jis")
    add("--separator", type=_separator, metavar="CHAR", help="one character, or tab")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--no-header", action="store_true", help="the first row is data; columns are c1, c2, ...")
    add("--names", type=_names, metavar="COLS", help="like --no-header, with these column names")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="[COL=]TEXT",
        help="one more word or code that means no value, in one column or in all; repeatable",
    )
    add(
        "--not-missing",
        type=_pair,
        action="append",
        default=[],
        metavar="COL=TEXT",
        help="a word such as NA is a value in this column; repeatable",
    )
    add(
        "--replace",
        type=_replacement,
        action="append",
        default=[],
        metavar="TEXT=NUMBER",
        help="read this word among numbers as that number, as in '<0.5=0.25'; repeatable",
    )


def _require(condition: bool, expected: str, text: str) -> None:
    if not condition:
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")


def _path(text: str) -> str:
    _require(bool(text.strip()), "a path", text)
    # Under an ASCII locale Python keeps the bytes of an accent as surrogates, which Java lacks.
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _finite(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    _require(math.isfinite(value), "a number", text)
    return value


def _fraction(text: str) -> float:
    _require(0 < _finite(text) < 1, "a fraction between 0 and 1", text)
    return float(text)


def _count(text: str) -> int:
    _require(text.isdecimal() and int(text) > 0, "a whole number above 0", text)
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    left, _, right = text.rpartition("=")
    _require(bool(left.strip() and right.strip()), "two parts with = between them", text)
    return left.strip(), right.strip()


def _param(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    _require(bool(equals), "NAME=VALUE", text)
    for spelling in (value, value.lower()):  # True is true, but names in a list keep their case.
        with suppress(ValueError):
            return name, json.loads(spelling)
    return name, value


def _replacement(text: str) -> tuple[str, float]:
    word, _, number = text.rpartition("=")
    _require(bool(word.strip()), "TEXT=NUMBER", text)
    return word.strip(), _finite(number)


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        _require(False, "the name of an encoding", text)
    return codecs.lookup(text).name


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    _require(len(separator) == 1 and separator not in '"\\\r\n', "one character, or tab", text)
    return separator


def _decimal(text: str) -> str:
    _require(text in _DECIMALS, "point or comma", text)
    return _DECIMALS[text]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
