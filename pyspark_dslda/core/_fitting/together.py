"""Several fits that share their scans, such as one for each fold, or for each transform.

Each runs in a thread of its own. Once all of them are waiting for a pass, one scan serves them.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass, field
from functools import reduce
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from pyspark_dslda.core._fitting.runner import Partition, Pass, Records, Runner
from pyspark_dslda.core._fitting.spool import Spool

_Result = TypeVar("_Result")


def together(runner: Runner, fits: Sequence[Callable[[Runner], _Result]]) -> list[_Result]:
    """What each of `fits` gives. They take as many scans as the longest of them does alone."""
    if len(fits) < 2:
        return [fit(runner) for fit in fits]
    clients = [_Client(runner.width, runner.classes) for _ in fits]
    with ThreadPoolExecutor(len(fits)) as threads:
        outcomes = [
            threads.submit(each.serve, fit) for each, fit in zip(clients, fits, strict=True)
        ]
        try:
            while waiting := [(each, *ask) for each in clients if (ask := each.next_ask())]:
                askers, jobs, columns = zip(*waiting, strict=True)
                needed = None if any(c is None for c in columns) else reduce(np.union1d, columns)
                records: list[list[Any]] = [[] for _ in jobs]
                for key, result in runner.run(_Shared(jobs), needed):
                    number, _, own = key.partition("|")
                    records[int(number)].append((own, result))
                for asker, answer in zip(askers, records, strict=True):
                    asker.answers.put(answer)
        finally:
            for client in clients:
                client.answers.put(None)  # releases any that still wait
    return [*map(Future.result, outcomes)]


@dataclass
class _Client:
    """The runner that one fit sees."""

    width: int | None
    classes: int
    answers: SimpleQueue[list[Any] | None] = field(default_factory=SimpleQueue)
    _asks: SimpleQueue[tuple[Pass, np.ndarray | None] | None] = field(default_factory=SimpleQueue)
    _is_done: bool = False

    def serve(self, fit: Callable[[Runner], _Result]) -> _Result:
        try:
            return fit(self)
        finally:
            self._asks.put(None)

    def next_ask(self) -> tuple[Pass, np.ndarray | None] | None:
        """Waits until the fit asks for a pass, or has ended."""
        ask = None if self._is_done else self._asks.get()
        self._is_done = ask is None
        return ask

    def run(self, job: Pass, columns: np.ndarray | None = None) -> Records:
        self._asks.put((job, columns))
        if (records := self.answers.get()) is None:
            raise InterruptedError("The scan that this fit shares has failed.")
        return iter(records)


class _Shared:
    """The passes take turns on a partition, so a worker holds the sums of only one at a time."""

    def __init__(self, jobs: Sequence[Pass]) -> None:
        self._jobs, self.description, self.slow_keys = jobs, jobs[0].description, len(jobs)

    def map(self, partition: Partition) -> Records:
        batches = Spool()
        for number, batch in enumerate(partition.batches):
            batches.put(str(number), batch)
        for number, job in enumerate(self._jobs):
            own = Partition(partition.index, batches, deepcopy(partition.census), partition.threads)
            yield from ((f"{number}|{key}", value) for key, value in job.map(own))

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        number, _, own = key.partition("|")
        return self._jobs[int(number)].reduce(own, values, threads)
