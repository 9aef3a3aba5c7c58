"""Running a kernel's parts through Numba's public interface alone, on a pool of Python threads."""

import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numba

from itk_regopt.kernels.caching import Kernel, compiled, options
from itk_regopt.kernels.threads import MOST_THREADS

_LEAST_BYTES = 1 << 20  # on less, a kernel is over before a thread has woken


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST_THREADS, "itk-regopt")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def launcher(body: Kernel, kinds: tuple[Any, ...]) -> Kernel:
    """`launch(threads, pieces, arguments)` for arguments of these types."""
    run = compiled(body, (numba.intp, numba.intp, *kinds), options("_nrt", "no_cfunc_wrapper"))

    def launch(threads: int, pieces: int, arguments: tuple[Any, ...]) -> None:
        if threads == 1 or sum(getattr(one, "nbytes", 0) for one in arguments) < _LEAST_BYTES:
            return run(0, 1, *arguments)
        others = [_pool().submit(run, part, threads, *arguments) for part in range(1, threads)]
        try:
            run(0, threads, *arguments)
        finally:
            wait(others)
        for other in others:
            other.result()

    return launch
