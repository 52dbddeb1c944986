"""Numba, which is optional."""

import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

Kernel = Callable[..., None]

_lock = threading.Lock()
_kernels: dict[Kernel, Kernel] = {}


@cache
def numba_works() -> bool:
    try:
        import_module("numba")
    except Exception:  # It also refuses to load beside a NumPy or an LLVM that it does not know.
        return False
    return True


def compiled(loops: Kernel) -> Kernel:
    """Once a process, in memory: Numba's disk cache breaks on clusters and in zips.

    `loops` may not allocate arrays, which leaves far less to compile.
    """
    with _lock:
        if loops not in _kernels:
            import numba

            options: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
            _kernels[loops] = numba.njit(nogil=True, error_model="numpy", **options)(loops)
        return _kernels[loops]
