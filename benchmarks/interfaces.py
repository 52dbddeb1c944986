"""Every feature through every interface, beside its fastest peer or a floor, on made-up claims.

Arguments are patterns, each of which a row's "interface: feature" must match:

    python -m benchmarks.interfaces 'Spark|Connect' transform

A case runs on 2,000, 20,000 and 200,000 rows. The gap is our time over the reference's, at the
worse of the first and the last. It may be 1 against a peer, and 3 against a floor.
"""

import ctypes
import gc
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa

from benchmarks.claims import Case, Claims
from benchmarks.harness import peak_megabytes, race, show

SMALL, TENTH, LARGE = 2000, 20_000, 200_000
INTERFACES = {
    "LocalModel": "in_memory.OfLocalModel",
    "scikit-learn": "in_memory.OfScikitLearn",
    "commands": "in_memory.OfCommands",
    "Spark": "on_spark.OfSpark",
    "Connect": "on_spark.OfConnect",
}
_HEADER = [
    *("interface", "feature", "reference", "small, s", "gap", "large, s", "gap"),
    *("time at ten times the rows", "MB at a tenth", "MB", "over its limit by"),
]
_SLOW = 0.7  # What takes so many seconds runs once a case, and else three times.

_Times = dict[tuple[str, int], list[float]]  # by reference and rows


def _seconds(work: Callable[[], Any]) -> float:
    return race({"": work}, long_enough=_SLOW)[""][0]


def _reference_seconds(case: Case, rows: int, known: _Times) -> float:
    """A slow reference is timed in its first two cases, and its best time serves all later ones."""
    times = known.setdefault((case.reference, rows), [])
    if len(times) < 2 or min(times) < _SLOW:
        times.append(_seconds(case.theirs))
    return times[-1] if min(times) < _SLOW else min(times)


def _peaks(reset: bool) -> dict[int, float]:
    """Of this process and of Spark's workers, in MB. To `reset` one lowers it to what is in use."""
    if reset:
        gc.collect()
        pa.default_memory_pool().release_unused()
        ctypes.CDLL(None).malloc_trim(0)
    peaks = {}
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(OSError, psutil.Error):  # It may have ended.
            if process.name() != "java":
                if reset:
                    Path(f"/proc/{process.pid}/clear_refs").write_text("5")
                peaks[process.pid] = peak_megabytes(process.pid)
    return peaks


def _timed(case: Case, rows: int, known: _Times) -> tuple[float, float, float]:
    """Our seconds, the reference's, and the megabytes that we add to any one Python process."""
    before = _peaks(reset=True)
    ours = _seconds(case.ours)
    peak = max(after - before.get(pid, after) for pid, after in _peaks(reset=False).items())
    return ours, 0 if rows == TENTH else _reference_seconds(case, rows, known), peak


def _rows(interface: str, patterns: list[str], folder: Path, known: _Times) -> Iterator[list[Any]]:
    module, name = INTERFACES[interface].split(".")
    kind = getattr(import_module(f"benchmarks.cases_{module}"), name)
    inputs = {rows: kind(Claims(rows, folder / str(rows))) for rows in (SMALL, TENTH, LARGE)}
    for feature in inputs[SMALL].cases():
        if not all(re.search(pattern, f"{interface}: {feature}") for pattern in patterns):
            continue
        first = inputs[SMALL].cases()[feature]()
        first.ours()  # Imports and compilers are not timed, and the JVM's need several runs.
        for _ in range(4 * ((first.reference, SMALL) not in known)):
            first.theirs()
        small, tenth, large = (
            _timed(own.cases()[feature](), n, known) for n, own in inputs.items()
        )
        gaps = small[0] / small[1], large[0] / large[1]
        limit = 3 if first.reference.startswith("floor") else 1
        times = small[0], gaps[0], large[0], gaps[1], large[0] / tenth[0]
        yield [interface, feature, first.reference, *times, tenth[2], large[2], max(gaps) / limit]


def _measure(interface: str, patterns: list[str], known: _Times) -> tuple[list[Any], _Times]:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        rows = _rows(interface, patterns, Path(folder), known)
        first = next(rows, None)
        return show(interface, _HEADER, chain([first], rows)) if first else [], known


def main(patterns: list[str]) -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # as in a task of Spark
    rows, known = [], _Times()
    for interface in INTERFACES:
        # A process has one kind of session, and a command would use it.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found, known = pool.submit(_measure, interface, patterns, known).result()
        rows += found
    show("All, by the gap", _HEADER, sorted(rows, key=lambda row: -row[-1]))


if __name__ == "__main__":
    main(sys.argv[1:])
