import os

import pytest


def slow(*values):
    """A case that runs no code that the others miss, and so waits for `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def cases(count):
    """How many random cases to draw: `make test-all` takes all these, and `make test` a third."""
    return count if os.environ.get("DSLDA_ALL_CASES") else -(-count // 3)
