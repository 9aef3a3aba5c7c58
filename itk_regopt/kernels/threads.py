"""How many threads kernels use, and other work on those threads."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import numba

from itk_regopt.kernels.blas import blas_limit

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
MOST_THREADS = int(numba.config.NUMBA_NUM_THREADS)


class _Local(threading.local):
    parts = MOST_THREADS
    cancelled = threading.Event()


_local = _Local()


def thread_count() -> int:
    """The number of threads that a kernel called from this thread uses."""
    return _local.parts


def check_cancelled() -> None:
    """End an item of `side_by_side` that nobody waits for. Ctrl-C reaches the main thread only."""
    if _local.cancelled.is_set():
        raise CancelledError


@contextlib.contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Run kernels on at most `count` threads, and BLAS on one."""
    before, _local.parts = _local.parts, max(1, min(count, MOST_THREADS))
    try:
        with blas_limit(True):
            yield
    finally:
        _local.parts = before


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`map` on a few threads, for work that is largely NumPy's. They share the kernels' threads."""
    workers = min(thread_count(), len(items), 4)  # each holds temporary arrays of its own
    if workers < 2:
        yield from map(function, items)
        return
    share, cancelled = thread_count() // workers, threading.Event()

    def enter() -> None:
        _local.parts, _local.cancelled = share, cancelled

    pool = ThreadPoolExecutor(workers, initializer=enter)
    try:
        yield from pool.map(function, items)
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
