"""How kernels are declared and called.

A threaded kernel is written as `body(part, parts, ...)` and called without those two arguments.
Every body gives the same bits for any number of parts, so no result depends on the thread count.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from itk_regopt.errors import InputError
from itk_regopt.kernels import pool
from itk_regopt.kernels.caching import Kernel, compiled, options, say_once
from itk_regopt.kernels.threads import check_cancelled, thread_count

_Prepare = Callable[[tuple[Any, ...]], Kernel]


def inline(function: Kernel) -> Kernel:
    """A piece of a kernel. Unlike `njit`, this does not compile it again for each constant."""
    hints = options("_nrt", "no_cpython_wrapper", "no_cfunc_wrapper")
    return register_jitable(forceinline=True, **hints)(function)


def _by_types(prepare: _Prepare) -> Callable[[tuple[Any, ...]], Kernel]:
    """Finds what `prepare` made for the types of some arguments, faster than `numba.typeof`."""
    prepared, known = cache(prepare), dict[tuple[Any, ...], Kernel]()

    def find(arguments: tuple[Any, ...]) -> Kernel:
        check_cancelled()
        key = tuple(
            [
                (a.dtype, a.ndim, a.flags.num) if isinstance(a, np.ndarray) else type(a)
                for a in arguments
            ]
        )
        if (found := known.get(key)) is None:
            found = known[key] = prepared(tuple(map(numba.typeof, arguments)))
        return found

    return find


def serial(function: Kernel) -> Kernel:
    """A kernel for one thread, whose sums the compiler may reorder. It allocates nothing."""
    chosen = options("_nrt", "no_cfunc_wrapper") | {"fastmath": {"contract", "reassoc"}}
    find = _by_types(partial(compiled, function, chosen=chosen))

    def run(*arguments: Any) -> Any:
        return find(arguments)(*arguments)

    run.__doc__ = function.__doc__
    return run


def _launcher(body: Kernel, kinds: tuple[Any, ...]) -> Kernel:
    """`launch(threads, pieces, arguments)`: on the team if that can be had, else on the pool."""
    choice = os.environ.get("ITK_REGOPT_THREADING") or "team"
    if choice not in ("team", "plain"):
        raise InputError(f"ITK_REGOPT_THREADING is {choice!r}. Set it to team or plain.")
    if choice == "plain":
        return pool.launcher(body, kinds)
    try:
        from itk_regopt.kernels import team

        return team.launcher(body, kinds)
    except Exception:  # a fault of the kernel's own comes again
        launch = pool.launcher(body, kinds)
        say_once(f"Numba {numba.__version__} cannot run the thread team; a slower pool stands in.")
        return launch


def threaded(function: Kernel) -> Kernel:
    """A kernel whose parts run side by side. It allocates nothing.

    There is one part for each thread, unless a call allows up to `pieces`, which share out better.
    """
    find = _by_types(lambda kinds: _launcher(function, kinds))

    def run(*arguments: Any, pieces: int = 1) -> None:
        find(arguments)(thread_count(), pieces, arguments)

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
