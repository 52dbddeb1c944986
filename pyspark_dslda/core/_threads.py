"""Threads on the driver. They need threadpoolctl, which is optional."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

_MAX_THREADS = 4  # Each may hold the moments of a shortlist.
_lock = threading.Lock()  # BLAS's limit is the whole process's, so fits take turns to set it.


def map_in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The results in order. Threads that each start BLAS's would be slower than none."""
    count = min(len(items), os.cpu_count() or 1, _MAX_THREADS)
    if count < 2 or not (pools := _pools()):
        return [*map(function, items)]
    with _lock, pools.limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as threads:
        return list(threads.map(function, items))


@cache
def _pools() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()
