"""The commands and their flags."""

import argparse
import codecs
import json
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from pyspark_dslda import __version__
from pyspark_dslda._export.dialects import DIALECTS
from pyspark_dslda._io.formats.detection import FORMATS
from pyspark_dslda._settings.option import boolean
from pyspark_dslda._settings.settings import FLAGS, OPTIONS
from pyspark_dslda._settings.small_counts import MIN_ROWS

#: Each is the function of that name, in the module `_NAME`.
_COMMANDS = {
    "train": "fit a model and save it",
    "predict": "add predictions to a table",
    "evaluate": "measure a model's error on labelled rows",
    "monitor": "measure how far new rows have moved from the training rows",
    "report": "describe a model in one web page",
    "plan": "describe a fit for sites that can only exchange files",
    "site": "summarize one site's rows, as a plan asks",
    "combine": "make a model of the sites' summaries, or plan the next round",
    "inspect": "say in plain words what a plan or a site's summary holds",
    "export": "write a model as a SQL query, or for MLflow",
}
_READERS = "train predict evaluate monitor report plan site"
_INPUT = "a file, folder or quoted glob, or table:NAME for a catalog table"
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}

#: Takes some commands' names and a heading, and gives the function that adds a flag to them.
_Flags = Callable[..., Callable[..., None]]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dslda: error: {message} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dslda", description="Sparse linear discriminant analysis on Spark.")
    parser.add_argument("--version", action="version", version=f"dslda {__version__}")
    add = parser.add_subparsers(dest="command", required=True).add_parser
    commands = {
        name: add(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for name, text in _COMMANDS.items()
    }

    def flags(names: str, heading: str = "", are_exclusive: bool = False) -> Callable[..., None]:
        groups: list[Any] = [commands[name] for name in names.split()]
        groups = [each.add_argument_group(heading) if heading else each for each in groups]
        groups = [each.add_mutually_exclusive_group() if are_exclusive else each for each in groups]
        return partial(_add, groups)

    for section in (_add_files, _add_scoring, _add_training, _add_reading):
        section(flags)
    return parser


def _add(groups: list[Any], usage: str, help: str, **options: Any) -> None:
    """`usage` is as in `[--drop COLS]...`: brackets if it is optional, and dots if it repeats."""
    name, _, value = usage.removesuffix("...").removeprefix("[").removesuffix("]").partition(" ")
    if not value:
        options.setdefault("action", "store_true")
    elif "choices" not in options:
        options = {"metavar": value, "type": _TYPES.get(value, str)} | options
    if usage.endswith("..."):
        options, help = options | {"action": "append", "default": []}, f"{help}; repeatable"
    if usage.startswith("--"):
        options["required"] = True
    for group in groups:
        group.add_argument(name, help=help, **options)


def _add_files(flags: _Flags) -> None:
    flags("train predict evaluate monitor site")("input INPUT", _INPUT)
    flags("report")("[--input INPUT]", f"add the results on {_INPUT}")
    flags("plan")("input EXAMPLE", "a table like the sites'")
    flags("inspect")("input FILE.json", "a local file")
    flags("train combine")("--model DIR", "the folder to save the model as")
    flags("predict evaluate monitor report export")("--model DIR", "a folder that train saved")
    flags("predict")("--output PATH", "FILE.csv, .tsv or .jsonl; NAME.parquet; or a folder of CSV")
    flags("report")("--output FILE.html", "the page to write")
    flags("export")("--output PATH", "FILE.sql, or a folder")
    flags("plan site")("--output FILE.json", "the file to write")
    flags("site combine")("--plan FILE.json", "the coordinator's latest plan")
    flags("plan site")(
        "[--min-rows N]",
        "withhold what rests on fewer rows; 1 for a made-up example (default: %(default)s)",
        default=MIN_ROWS,
    )
    add = flags("site")
    add("--name NAME", "this site's name, the same in every round")
    add("[--model DIR]", "write an evaluation of the study's model instead")
    add("[--allow-wide-covariance]", "send that of more features than a third of the rows")
    add = flags("combine")
    add("summaries SUMMARY", "those of all rounds so far; or evaluations of --model", nargs="+")
    add("[--next FILE.json]", "the plan to write if a round is left")

    writers = "train predict report plan site combine export"
    flags(writers)("[--overwrite]", "replace an earlier result")
    flags(f"{_READERS} combine")("[--master URL]", "run on this Spark master, however small")
    add = flags(" ".join(_COMMANDS))
    add("[--json]", "print one JSON object and no more")
    add("[--verbose]", "show Spark's log and full traces")


def _add_scoring(flags: _Flags) -> None:
    flags("predict")("[--explain N]", "add the N strongest columns, and their parts", type=_count)
    flags("monitor")("[--by COL]", "also for each of its values, or months")
    add = flags("predict evaluate report")
    add("[--threshold P]", "of two classes, predict the second where its probability is above P")
    add = flags("evaluate monitor report site")
    add("[--map-label TEXT=CLASS]...", "read this label as that class, as in 1=yes")
    add = flags("export")
    add("--to KIND", "what to write", choices=["sql", "mlflow"])
    add("[--table NAME]", "the table that the query reads")
    add("[--dialect NAME]", "the database (default: spark)", choices=list(DIALECTS))
    add("[--prefix TEXT]", "put before the names that the query adds", default="")
    add("[--any-types]", "a longer query, which reads numbers from text too")


def _add_training(flags: _Flags) -> None:
    add = flags("train plan", "columns (COLS is a comma-separated list)")
    add("--label COL", "the column to predict")
    add("[--features COLS]...", "use only these columns")
    add("[--drop COLS]...", "leave these columns out")
    add("[--categorical COLS]...", "these hold categories, even where they are numbers")
    add("[--force COLS]...", "always keep these columns")
    add("[--increasing COLS]...", "the second of two classes never gets less likely along these")
    add("[--decreasing COLS]...", "it never gets more likely along these")
    add("[--weight COL]", "how much each row counts against the others")
    add("[--group COL]", "rows with one value share a fold, and a side of --holdout")
    add = flags("train", "texts and times")
    add("[--text COLS]...", "these hold free text, whose words are candidates")
    add("[--time COL]", "the rows' dates: test on later rows, and read other dates as ages")
    add = flags("train plan", "classes", are_exclusive=True)
    add("[--positive LABEL]", "of two labels, the one that a positive score means")
    add("[--positive-above X]", "make two classes of a numeric label: above X, and the rest")
    shards, add = flags("train plan", "shards", are_exclusive=True), flags("train plan", "the fit")
    shards("[--site COL]", "each value of this column is one shard")
    shards("[--site-per-file]", "each input file is one shard")
    for name in FLAGS:
        _add_option(shards if name == "numPartitions" else add, name)
    add("[--holdout FRACTION]", "keep this share of the rows out of the fit, to report the error")
    add("[--param NAME=VALUE]...", "set a Param of the estimator, as in regScale=2")


def _add_option(add: Callable[..., None], name: str) -> None:
    """The flag of one of the fit's options. A space in a value is written as a hyphen."""
    option, flag = OPTIONS[name], FLAGS[name]
    if option.convert is boolean:
        add(f"[{flag.name}]", flag.help, dest=name, action="store_const", const=True)
        if opposite := flag.opposite:
            add(f"[--no-{flag.name[2:]}]", opposite, dest=name, action="store_const", const=False)
    elif choices := option.range.choices:
        shown = ",".join(each.replace(" ", "-") for each in choices)
        spaced = _checked(f"one of {shown}", lambda t: t.replace("-", " "), choices.__contains__)
        add(f"[{flag.name} {{{shown}}}]", flag.help, dest=name, type=spaced)
    else:
        add(f"[{flag.name} {flag.metavar}]", flag.help, dest=name, type=int, default=option.default)


def _add_reading(flags: _Flags) -> None:
    add = flags(_READERS, "gene tables")
    add("[--transpose]", "each sample is a column, as in GCT and GEO files")
    add("[--labels SHEET]", "a table of sample names and their labels")
    add = flags(_READERS, "reading (needed only where a message asks)")
    add("[--format NAME]", "the input's format", choices=list(FORMATS))
    add("[--encoding ENCODING]", "as in utf-8, cp1252 or shift_jis")
    add("[--separator CHAR]", "one character, or tab")
    add("[--decimal {point,comma}]", "the decimal mark")
    add("[--no-header]", "the first row is data; columns are c1, c2, ...")
    add("[--names NAMES]", "like --no-header, with these column names")
    add("[--sheet NAME]", "the sheet of a workbook")
    add("[--missing [COL=]TEXT]...", "one more word or code for no value, in one column or in all")
    add("[--not-missing COL=TEXT]...", "a word such as NA is a value in this column")
    add("[--replace TEXT=NUMBER]...", "read this word as that number, as in '<0.5=0.25'")


def _checked(
    expected: str, read: Callable[[str], Any], allows: Callable[[Any], Any] = lambda _: True
) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with suppress(ValueError, LookupError):
            if allows(value := read(text)):
                return value
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")

    return convert


def _sides(text: str) -> tuple[str, str]:
    left, right = text.rsplit("=", 1)
    return left.strip(), right.strip()


def _param(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    for spelling in (value, value.lower()):  # True is true, but names in a list keep their case.
        with suppress(ValueError):
            return name, json.loads(spelling)
    return name, value


def _unescaped(path: str) -> str:
    """Under an ASCII locale Python keeps the bytes of an accent as surrogates, which Java lacks."""
    return path.encode(errors="surrogateescape").decode(errors="replace")


_count = _checked("a whole number above 0", int, lambda n: n > 0)
_finite = _checked("a number", float, math.isfinite)
_pair = _checked("two parts with = between them", _sides, all)
_PATHS = ("INPUT", "EXAMPLE", "SUMMARY", "SHEET", "DIR", "PATH", "FILE.json", "FILE.html")
#: A value's name in the usage says how it is read. Any other is text.
_TYPES: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(_PATHS, _checked("a path", _unescaped, str.strip)),
    **dict.fromkeys(
        ["P", "FRACTION"], _checked("a fraction between 0 and 1", float, lambda p: 0 < p < 1)
    ),
    "N": int,
    "X": _finite,
    "COL=TEXT": _pair,
    "TEXT=CLASS": _pair,
    "TEXT=NUMBER": lambda text: (_pair(text)[0], _finite(_pair(text)[1])),
    "NAME=VALUE": _checked("NAME=VALUE", _param),
    "NAMES": lambda text: [name.strip() for name in text.split(",")],
    "{point,comma}": _checked("point or comma", _DECIMALS.__getitem__),
    "ENCODING": _checked("an encoding's name", lambda text: codecs.lookup(text).name, "a".encode),
    "CHAR": _checked(
        "one character, or tab",
        lambda text: _SEPARATORS.get(text, text),
        lambda separator: len(separator) == 1 and separator not in '"\\\r\n',
    ),
}
