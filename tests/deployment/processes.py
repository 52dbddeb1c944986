"""Running programs as a user would: in a process of their own, outside the checkout."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark

from pyspark_dslda.cli._session import _QUICK_JVM

ROOT = Path(__file__).parents[2]
PROGRAMS = Path(__file__).parent / "programs"
SPARK_HOME = Path(pyspark.__file__).parent
SUBMIT = SPARK_HOME / "bin" / "spark-submit"
# After a Python's path: runs tests as CI chooses them, with the thorough ones.
PYTEST = ("-m", "pytest", "-q", "-m", "not slow")
# A test's JVM lives too briefly to repay the optimising compiler, or threads that collect garbage.
QUICK_JVM = f"{_QUICK_JVM} -XX:+UseSerialGC"


@contextmanager
def started(*command, cwd, output=subprocess.PIPE, **environment):
    """A process that is killed at the end of the block, with all that it started."""
    variables = {name: str(value) for name, value in {**os.environ, **environment}.items()}
    with subprocess.Popen(
        [*map(str, command)],
        cwd=cwd,
        env=variables,
        stdout=output,
        stderr=output,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(*command, cwd, status=0, **environment):
    """The standard output of a program that must end with this status."""
    with started(*command, cwd=cwd, **environment) as process:
        out, err = process.communicate(timeout=1500)
    assert process.returncode == status, f"{out[-6000:]}\n{err[-4000:]}"
    return out
