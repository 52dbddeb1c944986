import os
from itertools import product

import pytest


def slow(*values):
    """A case that runs no code that the others miss, and so waits for `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def thorough(*values):
    """A further case of what `make test` checks. CI runs it."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def one_in(step, values):
    """These cases, of which `make test` takes the first and then one in every `step`."""
    return [thorough(value) if at % step else value for at, value in enumerate(values)]


def crossed(*arguments):
    """Every combination of the arguments' values. `make test` takes enough to use each value."""
    lists = [list(values) for values in arguments]
    quick = {tuple(at % len(each) for each in lists) for at in range(max(map(len, lists)))}
    places = product(*(range(len(each)) for each in lists))
    return [
        values if place in quick else thorough(*values)
        for place, values in zip(places, product(*lists), strict=True)
    ]


def cases(count):
    """How many random cases to draw: `make test-all` takes all these, and `make test` a third."""
    return count if os.environ.get("DSLDA_ALL_CASES") else -(-count // 3)
