import pytest


def slow(*values):
    """A case that runs no code that the others miss, and so waits for `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)
