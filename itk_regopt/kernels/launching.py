"""Running the parts of a compiled kernel on Numba's threads, without compiling it again.

A `prange` around a kernel would copy the kernel into the loop and optimize it twice more. So there
is one parallel loop for all kernels, and it reaches each through its address.
"""

import zlib
from typing import Any

from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

_INTEGER = cgutils.intp_t
_PART = ir.FunctionType(ir.VoidType(), [_INTEGER] * 3)  # (job, part, parts)


def fingerprint(kinds: Any) -> int:
    """A number that stands for a tuple of Numba types."""
    return zlib.crc32(" ".join(str(kind) for kind in kinds).encode())


def _call(context: Any, builder: Any, address: Any, kinds: list[Any], values: list[Any]) -> None:
    """Call a function that Numba compiled for these types, and that returns nothing."""
    shape = context.call_conv.get_function_type(types.none, kinds)
    function = builder.inttoptr(address, shape.as_pointer())
    context.call_conv.call_function(builder, function, types.none, kinds, values)


@intrinsic
def _run_part(typing: Any, runner: Any, job: Any, part: Any, parts: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], _PART.as_pointer()), args[1:])

    return types.void(*[types.intp] * 4), emit


def parallel_loop(runner: int, job: int, parts: int) -> None:
    for part in prange(parts):
        _run_part(runner, job, part, parts)


@intrinsic
def _hand_over(
    typing: Any, loop: Any, kernel: Any, expected: Any, parts: Any, arguments: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # A job is the kernel's address and its arguments, on this stack. A runner unpacks it.
        job = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, [args[1], args[4]])
        )
        runner = ir.Function(builder.module, _PART, builder.module.get_unique_name("runner"))
        runner.linkage = "internal"
        inside = ir.IRBuilder(runner.append_basic_block())
        address, packed = cgutils.unpack_tuple(
            inside, inside.load(inside.inttoptr(runner.args[0], job.type)), 2
        )
        values = [*runner.args[1:], *cgutils.unpack_tuple(inside, packed, len(arguments))]
        _call(context, inside, address, [types.intp, types.intp, *arguments], values)
        inside.ret_void()
        fits = builder.icmp_signed("==", args[2], _INTEGER(fingerprint(arguments)))
        with builder.if_then(fits):
            pointers = [builder.ptrtoint(pointer, _INTEGER) for pointer in (runner, job)]
            _call(context, builder, args[0], [types.intp] * 3, [*pointers, args[3]])
        return fits

    return types.boolean(*[types.intp] * 4, arguments), emit


def launch(loop: int, kernel: int, expected: int, parts: int, arguments: tuple[Any, ...]) -> bool:
    """Run all parts, if the arguments' types have the expected fingerprint; else return False."""
    return _hand_over(loop, kernel, expected, parts, arguments)
