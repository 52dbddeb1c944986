"""Threads on the driver. They need threadpoolctl, which is optional."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

_MAX_THREADS = 4  # Each may hold the moments of a shortlist.
_lock = threading.Lock()
_limits: list[Any] = []  # BLAS's limit is the whole process's, so the last fit to end lifts it.


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products. Threads would wait on each other, most of all on a busy driver."""
    with _lock:
        _limits.append(_pools() and _pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


def map_in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The results in order. Threads that each start BLAS's would be slower than none."""
    count = min(len(items), os.cpu_count() or 1, _MAX_THREADS)
    if count < 2 or not _pools():
        return [*map(function, items)]
    with one_blas_thread(), ThreadPoolExecutor(count) as threads:
        return list(threads.map(function, items))


@cache
def _pools() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()
