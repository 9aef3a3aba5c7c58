"""How kernels are compiled, cached on disk and called.

A threaded kernel is written as `body(part, parts, ...)` and called without those two arguments.
Every body gives the same bits for any number of parts, so no result depends on the thread count.
"""

import sys
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from itk_regopt.kernels import launching
from itk_regopt.kernels.threads import TEAM, thread_count

Kernel = Callable[..., Any]

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.announced:
            self.announced = True
            print("itk-regopt: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        """Numba requires this method."""


event.register("numba:compile", _Announcer())


def _cached(function: Kernel, **options: Any) -> Kernel:
    try:
        return numba.njit(function, cache=True, **(_OPTIONS | options))
    except RuntimeError:  # no folder can be written: compile for this process alone
        return numba.njit(function, **(_OPTIONS | options))


def inline(function: Kernel) -> Kernel:
    """A piece of a kernel. Unlike `njit`, this does not compile it again for each constant."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return register_jitable(_nrt=False, **options, **_OPTIONS)(function)


def serial(function: Kernel) -> Kernel:
    """A kernel for one thread, whose sums the compiler may reorder. It allocates nothing."""
    return _cached(function, _nrt=False, no_cfunc_wrapper=True, fastmath={"contract", "reassoc"})


def _address(kernel: Any, kinds: tuple[Any, ...]) -> int:
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _by_address(function: Kernel) -> Kernel:
    return _cached(function, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)


_RUN_PARTS, _SERVE = _by_address(launching.run_parts), serial(launching.serve)


@cache
def _loop_address() -> int:
    _address(_SERVE, (numba.intp,) * 2)  # compiled here, so that no helper has to
    return _address(_RUN_PARTS, (numba.intp,) * 5)


def threaded(function: Kernel) -> Kernel:
    """A kernel whose parts run side by side. It allocates nothing and raises nothing.

    There is one part for each thread, unless a call allows up to `pieces`, which share out better.
    """
    body = _by_address(function)
    # Under a name of its own, the launcher gets cache files of its own: processes that compile
    # different kernels at the same time then do not write to the same ones.
    template = launching.launch
    own = types.FunctionType(template.__code__, template.__globals__)
    own.__qualname__ = f"launch_{function.__name__}"
    launch = _cached(own, _nrt=False, no_cfunc_wrapper=True)
    compiled = 0, -1  # the address and the fingerprint of the body that ran last

    def in_parts(split: tuple[int, int], arguments: tuple[Any, ...]) -> None:
        nonlocal compiled
        while not launch(_loop_address(), TEAM.board, *compiled, split, arguments):
            kinds = tuple(numba.typeof(arguments))
            address = _address(body, (numba.intp, numba.intp, *kinds))
            compiled = address, launching.fingerprint(kinds)

    def run(*arguments: Any, pieces: int = 1) -> None:
        threads = thread_count()
        if threads == 1 or TEAM.lock.locked():  # another Python thread has the helpers
            return in_parts((1, 1), arguments)
        with TEAM.lock:
            TEAM.wake(threads - 1, _SERVE)
            in_parts((threads, min(max(pieces // threads, 1), launching.ROW)), arguments)

    run.__doc__ = function.__doc__
    return run


@inline
def share(part: int, parts: int, count: int) -> tuple[int, int]:
    """The start and the end of one part's share of range(count)."""
    return count * part // parts, count * (part + 1) // parts


@inline
def share_of_blocks(part: int, parts: int, count: int) -> tuple[int, int]:
    """As `share`, but cut at multiples of 64 only, so that vectors fall alike for any parts."""
    start, stop = share(part, parts, (count + 63) // 64)
    return 64 * start, min(64 * stop, count)


def pieces_for(points: int) -> int:
    """How many parts the work on so many points is worth."""
    return points // 2048


def chunk_count(items: int) -> int:
    """How many partial sums a sum over many items is cut into, whatever the thread count."""
    return min(16, 2 * (1 + items // 32768))
