"""How many threads kernels use, and the helper threads themselves."""

import atexit
import contextlib
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from itk_regopt.kernels import launching

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST = int(numba.config.NUMBA_NUM_THREADS)
# Waking a thread takes longer than many kernels do. So a helper looks for work this many times,
# which takes a few milliseconds, before it sleeps.
_PATIENCE = 1000


class _Helper(threading.Thread):
    def __init__(self, serve: Callable[[], None]) -> None:
        super().__init__(name="itk-regopt", daemon=True)
        self._serve, self.bell, self.asleep = serve, threading.Semaphore(0), True
        self.start()

    def run(self) -> None:
        while self.bell.acquire():
            self._serve()
            self.asleep = True


class Team:
    """The helpers of the process. Whoever holds `lock` may give them work."""

    def __init__(self) -> None:
        if sys.platform == "win32":
            pause = ctypes.windll.kernel32.SwitchToThread
        else:
            pause = ctypes.CDLL(None).sched_yield
        self._rows = np.zeros((_MOST + 1, launching.ROW), np.int64)
        self._rows[0, launching.PAUSE] = ctypes.cast(pause, ctypes.c_void_p).value or 0
        self._rows[0, launching.PATIENCE] = _PATIENCE
        self.board = self._rows.ctypes.data
        self.forget()

    def forget(self) -> None:
        """Start without helpers, as a forked child must."""
        self.lock, self._helpers = threading.Lock(), list[_Helper]()
        self._rows[1:] = 0

    def wake(self, count: int, serve: Callable[[int, int], None]) -> None:
        """See that this many helpers run `serve(board, thread)`."""
        while len(self._helpers) < count:
            self._helpers.append(_Helper(partial(serve, self.board, len(self._helpers) + 1)))
        for helper in self._helpers[:count]:
            if helper.asleep:
                helper.asleep = False
                helper.bell.release()

    def dismiss(self) -> None:
        """Let no helper run compiled code while Python frees it."""
        self._rows[0, launching.PATIENCE] = 0
        for _ in range(1000):
            if not all(helper.asleep for helper in self._helpers):
                time.sleep(1e-3)


TEAM = Team()
atexit.register(TEAM.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=TEAM.forget)


class _Local(threading.local):
    parts = _MOST


_local = _Local()


def thread_count() -> int:
    """The number of threads that a kernel called from this thread uses."""
    return _local.parts


class _Blas:
    """Holds BLAS to one thread while any registration runs.

    Its threads would spin beside ours, and its sums depend on their number.
    """

    def __init__(self) -> None:
        import scipy.linalg.blas  # noqa: F401 - SciPy brings a BLAS of its own

        self._libraries, self._lock, self._users = ThreadpoolController(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit: Any = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_BLAS = _Blas()


@contextlib.contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Run kernels on at most `count` threads, and BLAS on one."""
    before, _local.parts = _local.parts, max(1, min(count, _MOST))
    try:
        with _BLAS:
            yield
    finally:
        _local.parts = before


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`map` on a few threads, for work that is largely NumPy's. They share the kernels' threads."""
    workers = min(thread_count(), len(items), 4)  # each holds temporary arrays of its own
    if workers < 2:
        yield from map(function, items)
        return
    share, busy = thread_count() // workers, set[int]()

    def work(item: _Item) -> _Result:
        busy.add(threading.get_ident())
        try:
            return function(item)
        finally:
            busy.discard(threading.get_ident())

    pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_local, "parts", share))
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for thread in list(busy):  # Ctrl-C reaches the main thread only, and these may be compiling
            stop = ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(*stop)
        pool.shutdown()
