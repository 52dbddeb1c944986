"""Runs one command, and prints its result or one short error."""

import json
import logging
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import TextIO

from pyspark_dslda._messages import worded
from pyspark_dslda.cli._arguments import build_parser
from pyspark_dslda.cli._errors import explain
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._route import engine_for
from pyspark_dslda.cli._wording import COMMAND_LINE


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dslda` with these arguments, on the active Spark session if there is one.

    Returns the exit status: 0, 1 for a failure, 2 for wrong arguments, 130 if interrupted.
    """
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with nullcontext() if args.verbose else _quiet():
            result = _run(args)
    except KeyboardInterrupt:
        _say(["dslda: interrupted"], sys.stderr)
        return 130
    except Exception as error:
        if args.verbose:
            traceback.print_exc()
        _say(f"dslda: error: {worded(explain(error), COMMAND_LINE)}".split("\n"), sys.stderr)
        return 1
    try:
        _show(result, args)
    except BrokenPipeError:  # As under `| head`. Python would flush, and complain, again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(args: Namespace) -> Result:
    run = getattr(import_module(f"pyspark_dslda.cli._{args.command}"), args.command)
    if "master" not in args:  # It only ever reads local files.
        return run(args)
    with engine_for(args) as engine:
        return run(engine, args)


@contextmanager
def _quiet() -> Iterator[None]:
    """The library's warnings come back as notes, and PySpark logs the errors that it raises."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def _show(result: Result, args: Namespace) -> None:
    notes = list(dict.fromkeys(worded(note, COMMAND_LINE) for note in result.notes))
    if args.json:
        # Notes stay off standard error, which spark-submit merges into standard output.
        text = json.dumps({**result.fields, "notes": notes}, default=lambda value: value.tolist())
        strict = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN.
        print(json.dumps(strict, indent=2), flush=True)
    else:
        _say([f"note: {note}" for note in notes], sys.stderr)
        _say(result.lines, sys.stdout)


def _say(lines: Sequence[str], stream: TextIO) -> None:
    """Names come from files, so escape what a terminal would obey or could not show."""
    encoding = stream.encoding or "utf-8"
    for line in lines:
        safe = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()
