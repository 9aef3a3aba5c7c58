"""Compiling a function for one set of argument types, and keeping its machine code on disk.

Numba's cache watches a function's own file only, and numbers the variants of a function in the
order in which they come, which two processes may see differently. Stale or mistaken code would
read out of bounds. So each variant is cached under a name of its own, which holds a digest of all
the kernels' source, and one of the types, the CPU and the compiler.
"""

import contextlib
import hashlib
import sys
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from itk_regopt.errors import RegistrationError

Kernel = Callable[..., Any]

_RULES = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_HINTS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""Options that only save time. Numba does not promise them."""
_LEAST, _MOST = (0, 60), (0, 68)  # the versions of Numba on which `_load` has been tested


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


_SOURCE = _digest(*(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))))


@cache
def say_once(message: str) -> None:
    print(f"itk-regopt: {message}", file=sys.stderr)


def _known_hints() -> set[str]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return set()
    return {name for name in _HINTS if hasattr(CPUTargetOptions, name)}


def options(*hints: str) -> dict[str, Any]:
    """The options of all kernels, with those of these hints that this Numba has."""
    return _RULES | {name: _HINTS[name] for name in _known_hints().intersection(hints)}


@cache
def cpu_features() -> str:
    """The instruction sets that Numba compiles for."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _renamed(function: Kernel, kinds: tuple[Any, ...], chosen: dict[str, Any]) -> Kernel:
    settings = {name: sorted(v) if isinstance(v, set) else v for name, v in sorted(chosen.items())}
    config = [getattr(numba.config, name, None) for name in ("CPU_NAME", "ENABLE_AVX", "OPT")]
    machine = numba.__version__, llvm.get_host_cpu_name(), cpu_features(), config
    variant = _digest(repr(([str(kind) for kind in kinds], settings, machine)).encode())
    own = types.FunctionType(function.__code__, function.__globals__)
    own.__qualname__ = f"{function.__name__}_{_SOURCE}_{variant}"
    return own


def _stored(function: Kernel) -> list[Path]:
    """All files in the kernels' cache. It raises a RuntimeError if no folder can be written."""
    stats = getattr(numba.njit(function, cache=True), "stats", None)
    return list(Path(stats.cache_path).glob("*.nb[ic]")) if stats else []


def _remove(files: list[Path]) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()


def _load(dispatcher: Any, kinds: tuple[Any, ...]) -> None:
    """Take code from the cache without starting Numba's compiler, which takes a fifth of a second.

    This is private to Numba, and safe only for code that needs nothing of its runtime.
    """
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        if found := dispatcher._cache._load_overload(kinds, dispatcher.targetctx):
            dispatcher.add_overload(found)


def _compile(function: Kernel, kinds: tuple[Any, ...], **chosen: Any) -> Any:
    # Not `njit(signature)`: under Numba 0.60, that refused some calls of the right types.
    dispatcher = numba.njit(function, **chosen)
    if chosen.get("cache") and "_nrt" in chosen and _LEAST <= numba.version_info.short <= _MOST:
        _load(dispatcher, kinds)
    dispatcher.compile(kinds)
    return dispatcher


def compiled(function: Kernel, kinds: tuple[Any, ...], chosen: dict[str, Any]) -> Any:
    """The function for exactly these Numba types, from the cache if it is there."""
    if numba.config.DISABLE_JIT:
        raise RegistrationError("The kernels only run compiled. Unset NUMBA_DISABLE_JIT.")
    own = _renamed(function, kinds, chosen)
    try:
        files = _stored(own)
    except RuntimeError:
        say_once("compiling kernels. To keep them, name a writable folder in NUMBA_CACHE_DIR.")
        return _compile(own, kinds, **chosen)
    known = [file for file in files if own.__qualname__ in file.name]
    if not known:
        say_once("compiling kernels; later runs reuse them.")
        _remove([file for file in files if _SOURCE not in file.name])  # those of another release
    try:
        return _compile(own, kinds, cache=True, **chosen)
    except Exception:  # a damaged file, or a full disk; a fault of the kernel's own comes again
        _remove(known)
        return _compile(own, kinds, **chosen)
