"""A pass that only adds up what a function makes of the rows."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

from pyspark_dslda.core._scans.runner import Partition, Pass, Records


@dataclass
class SumPass(Pass):
    """Gives, for each key, the sum of its `terms`. Both functions must survive plain pickling."""

    description: str
    terms: Callable[[Partition], Records]
    add: Callable[[Any, Any], Any] = operator.add
    is_sum = True

    def map(self, partition: Partition) -> Records:
        totals: dict[str, Any] = {}
        for key, term in self.terms(partition):
            totals[key] = self.add(totals[key], term) if key in totals else term
        yield from totals.items()

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        yield reduce(self.add, values)
