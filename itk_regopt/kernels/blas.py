"""Holding BLAS to one thread while the engine computes.

Its threads would spin beside ours, and its sums depend on their number. BLAS has one setting for
the whole process, so the limit lasts only while some thread is inside the engine.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg.blas  # noqa: F401 - SciPy brings a BLAS of its own
from threadpoolctl import ThreadpoolController


class _Limit:
    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._lock, self._holders = threading.Lock(), set[int]()
        self._before: list[tuple[Any, int]] = []

    def want(self, held: bool) -> bool:
        """Say whether this thread needs the limit. Returns what it said before."""
        thread = threading.get_ident()
        with self._lock:
            was = thread in self._holders
            if held and not self._holders:
                self._before = [(one, one.num_threads) for one in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            (self._holders.add if held else self._holders.discard)(thread)
            while self._before and not self._holders:
                library, count = self._before.pop()
                library.set_num_threads(count)
        return was

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._holders &= {threading.get_ident()}
        self.want(bool(self._holders))


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


@contextlib.contextmanager
def blas_limit(held: bool) -> Iterator[None]:
    """Hold the limit for this thread, or lift it, as for a user's callback."""
    before = _LIMIT.want(held)
    try:
        yield
    finally:
        _LIMIT.want(before)
