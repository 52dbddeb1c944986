"""Reduces any failure, a Java or worker trace included, to a line or two."""

import re

from pyspark_dslda._messages import Message


def explain(error: BaseException) -> str:
    if error.args and isinstance(error.args[0], Message):
        return error.args[0]
    text = str(error).strip()
    own = isinstance(error, ValueError | TypeError | ImportError | RuntimeError | OSError)
    if own and 0 < len(text.splitlines()) <= 2:
        return text
    if "No module named 'pyspark_dslda" in text:
        from pyspark_dslda.spark._engine.runner import NOT_SHIPPED

        return NOT_SHIPPED.format("the package itself")
    if isinstance(error, MemoryError):
        return "out of memory; use fewer columns, or pass --master 'local[*]' to stream the rows"
    if "OutOfMemoryError" in text:
        return "out of memory; use fewer columns, or give Spark more, as in SPARK_DRIVER_MEMORY=8g"
    # The innermost cause is the most specific: a worker's Python error, else the last Java one.
    causes = (
        re.findall(r"^(?:ValueError|TypeError): (.+)", text, re.MULTILINE)
        or re.findall(r"^(?:Caused by)?: (?:[\w$]+\.)*(\w+: .+|\w+$)", text, re.MULTILINE)
        or re.findall(r"^[\w.]+Error: .+", text, re.MULTILINE)
    )
    line = causes[-1] if causes else text.partition("\n")[0]
    if not own and not causes and not line.startswith("["):
        line = f"{type(error).__name__}: {line}"
    return line[:400]
