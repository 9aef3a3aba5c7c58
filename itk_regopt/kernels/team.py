"""Running a kernel's parts on helper threads that wait in compiled code, and so start at once.

This and `launching` are all that rests on Numba's private parts.
"""

import atexit
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np

from itk_regopt.errors import RegistrationError
from itk_regopt.kernels import launching
from itk_regopt.kernels.caching import Kernel, compiled, options
from itk_regopt.kernels.threads import MOST_THREADS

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


class _Team:
    """The helpers of the process. Whoever holds `lock` may give them work."""

    def __init__(self) -> None:
        if sys.platform == "win32":
            pause = ctypes.windll.kernel32.SwitchToThread
        else:
            pause = ctypes.CDLL(None).sched_yield
        self._rows = np.zeros((MOST_THREADS + 1, launching.ROW), np.int64)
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


_TEAM = _Team()
atexit.register(_TEAM.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_TEAM.forget)


@cache
def _callable(function: Kernel, *kinds: Any) -> Any:
    """A function that takes exactly these types, and spends no time on checking them."""
    return compiled(function, kinds, options("_nrt", "no_cfunc_wrapper")).get_overload(kinds)


@cache  # it also keeps the code alive
def _bare(function: Kernel, *kinds: Any) -> Any:
    hints = "_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"
    return compiled(function, kinds, options(*hints)).overloads[kinds]


def _address(function: Kernel, *kinds: Any) -> int:
    code = _bare(function, *kinds)
    if address := code.library.get_pointer_to_function(code.fndesc.llvm_func_name):
        return int(address)
    raise LookupError(function.__name__)


def launcher(body: Kernel, kinds: tuple[Any, ...]) -> Kernel:
    """`launch(threads, pieces, arguments)` for arguments of these types."""
    whole = numba.intp
    serve = _callable(launching.serve, whole, whole)
    start = _callable(launching.launch, *[whole] * 5, numba.types.Tuple(kinds))
    job = (
        _address(launching.run_parts, *[whole] * 5),
        _TEAM.board,
        _address(body, whole, whole, *kinds),
    )

    def launch(threads: int, pieces: int, arguments: tuple[Any, ...]) -> None:
        if threads == 1 or _TEAM.lock.locked():  # another Python thread has the helpers
            failed = start(*job, 1, 1, arguments)
        else:
            with _TEAM.lock:
                _TEAM.wake(threads - 1, serve)
                each = min(max(pieces // threads, 1), launching.ROW)
                failed = start(*job, threads, each, arguments)
        if failed:
            raise RegistrationError(
                f"The kernel {body.__name__} failed. Run again with ITK_REGOPT_THREADING=plain to "
                "see its error, and report that."
            )

    return launch
