"""How kernels are compiled, cached on disk and spread over threads.

A threaded kernel is written as `body(part, parts, ...)` and called without those two arguments.
Every body gives the same bits for any number of parts, so no result depends on the thread count.
"""

import contextlib
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numba
from numba.core import event
from threadpoolctl import ThreadpoolController

from itk_regopt.kernels import launching

Kernel = Callable[..., Any]

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


class _Shared:
    """The state of the process."""

    lock = threading.RLock()  # Numba's fallback thread pool takes one launch at a time
    forked = False  # GNU OpenMP does not survive a fork, so a forked child stays serial
    blas_users = 0
    blas_limit: Any = None


class _Local(threading.local):
    parts = int(numba.config.NUMBA_NUM_THREADS)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.announced:
            self.announced = True
            print("itk-regopt: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        """Numba requires this method."""


def _after_fork() -> None:
    _Shared.lock, _Shared.forked = threading.RLock(), True


_local = _Local()
event.register("numba:compile", _Announcer())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _cached(function: Kernel, **options: Any) -> Kernel:
    try:
        return numba.njit(function, cache=True, **(_OPTIONS | options))
    except RuntimeError:  # no folder can be written: compile for this process alone
        return numba.njit(function, **(_OPTIONS | options))


def inline(function: Kernel) -> Kernel:
    """A piece of a kernel."""
    return numba.njit(
        function,
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
        **_OPTIONS,
    )


def serial(function: Kernel) -> Kernel:
    """A kernel for one thread, whose sums the compiler may reorder. It allocates nothing."""
    return _cached(function, _nrt=False, no_cfunc_wrapper=True, fastmath={"contract", "reassoc"})


def _address(kernel: Any, kinds: tuple[Any, ...]) -> int:
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


_LOOP = _cached(launching.parallel_loop, parallel=True, no_cfunc_wrapper=True)


@cache
def _start_threads() -> None:
    """Start Numba's pool.

    GNU OpenMP's idle threads spin for many milliseconds, which on a busy machine slows a run
    several times over. It reads this variable once, as it loads.
    """
    ours = "GOMP_SPINCOUNT" not in os.environ and "OMP_WAIT_POLICY" not in os.environ
    if ours:
        os.environ["GOMP_SPINCOUNT"] = "5000"
    try:
        numba.get_num_threads()
    finally:
        if ours:
            del os.environ["GOMP_SPINCOUNT"]


@cache
def _loop_address() -> int:
    _start_threads()
    return _address(_LOOP, (numba.intp,) * 3)


def threaded(function: Kernel) -> Kernel:
    """A kernel whose parts run side by side. It allocates nothing and raises nothing."""
    body = _cached(function, _nrt=False, no_cfunc_wrapper=True)
    # Under a name of its own, the launcher gets cache files of its own: processes that compile
    # different kernels at the same time then do not write to the same ones.
    template = launching.launch
    own = types.FunctionType(template.__code__, template.__globals__)
    own.__qualname__ = f"launch_{function.__name__}"
    launch = _cached(own, _nrt=False, no_cfunc_wrapper=True)
    compiled = 0, -1  # the address and the fingerprint of the body that ran last

    def run(*arguments: Any) -> None:
        nonlocal compiled
        parts = thread_count()
        if parts == 1:
            body(0, 1, *arguments)
            return
        with _Shared.lock:
            while not launch(_loop_address(), *compiled, parts, arguments):
                kinds = tuple(numba.typeof(arguments))
                address = _address(body, (numba.intp, numba.intp, *kinds))
                compiled = address, launching.fingerprint(kinds)

    run.__doc__ = function.__doc__
    return run


@inline
def share(part: int, parts: int, count: int) -> tuple[int, int]:
    """The start and the end of one part's share of range(count)."""
    return count * part // parts, count * (part + 1) // parts


def chunk_count(items: int) -> int:
    """How many partial sums a sum over many items is cut into, whatever the thread count."""
    return min(16, 2 * (1 + items // 32768))


def thread_count() -> int:
    """The number of threads that a kernel called from this thread uses."""
    return 1 if _Shared.forked else _local.parts


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg.blas  # noqa: F401 - SciPy brings a BLAS of its own

    return ThreadpoolController()


@contextlib.contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Run kernels on at most `count` threads, and BLAS on one.

    BLAS threads would spin beside ours, and their sums depend on their number.
    """
    before = _local.parts
    _local.parts = max(1, min(count, numba.config.NUMBA_NUM_THREADS))
    pool = None
    with _Shared.lock:
        if thread_count() > 1:
            _start_threads()
            pool = numba.get_num_threads()
            numba.set_num_threads(_local.parts)
        if _Shared.blas_users == 0:
            _Shared.blas_limit = _libraries().limit(limits=1, user_api="blas")
        _Shared.blas_users += 1
    try:
        yield
    finally:
        _local.parts = before
        if pool:
            numba.set_num_threads(pool)
        with _Shared.lock:
            _Shared.blas_users -= 1
            if _Shared.blas_users == 0:
                _Shared.blas_limit.restore_original_limits()
