"""Handing the parts of a compiled kernel to other threads, without compiling it again.

Threads meet on a board of int64 rows. The first holds the job, and each further one the states of a
thread's parts. A thread that has done its own takes what is left of the others'. So nobody waits
for a thread that sleeps or runs on a slower core, as all would at OpenMP's barrier.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

ROW = 16
_RUNNER, _JOB, _THREADS, _EACH, _FAILED, PAUSE, PATIENCE = range(7)
"""The first row. PAUSE is the address of a C function that offers the core to another thread."""
_DONE, _OPEN, _TAKEN = range(3)

_INTEGER = cgutils.intp_t
_PART = ir.FunctionType(_INTEGER, [_INTEGER] * 3)  # (job, part, parts), and whether it failed


def _cell(builder: Any, board: Any, at: Any) -> Any:
    return builder.gep(builder.inttoptr(board, _INTEGER.as_pointer()), [at])


@intrinsic
def _read(typing: Any, board: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(builder, *args), "acquire", 8)

    return types.intp(types.intp, types.intp), emit


@intrinsic
def _write(typing: Any, board: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _cell(builder, *args[:2]), "release", 8)

    return types.void(*[types.intp] * 3), emit


@intrinsic
def _claim(typing: Any, board: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        change = _INTEGER(_OPEN), _INTEGER(_TAKEN)
        return builder.extract_value(builder.cmpxchg(_cell(builder, *args), *change, "seq_cst"), 1)

    return types.boolean(types.intp, types.intp), emit


@intrinsic
def _jump(typing: Any, function: Any, job: Any, part: Any, parts: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], _PART.as_pointer()), args[1:])

    return types.intp(*[types.intp] * 4), emit


@intrinsic
def _relax(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if builder.module.triple.startswith("x86"):  # leaves the core to its other hardware thread
            kind, name = ir.FunctionType(ir.VoidType(), []), "llvm.x86.sse2.pause"
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.void(), emit


@register_jitable
def _await(board: int, at: int, state: int) -> bool:
    """Whether a cell reaches a state within microseconds. If not, another thread gets the core."""
    for _ in range(200):
        if _read(board, at) == state:
            return True
        _relax()
    _jump(_read(board, PAUSE), 0, 0, 0)
    return False


@register_jitable
def _work(board: int, thread: int) -> None:
    """Run a thread's own parts, and then, from their end, those that the others have not begun."""
    threads, each = _read(board, _THREADS), _read(board, _EACH)
    for turn in range(threads * each):
        owner, k = (thread + turn // each) % threads, turn if turn < each else ~turn % each
        at = (owner + 1) * ROW + k
        if _read(board, at) == _OPEN and _claim(board, at):
            # The job may be a later one than at the start, but it cannot end before this part.
            size = _read(board, _EACH)
            parts = size * _read(board, _THREADS)
            if _jump(_read(board, _RUNNER), _read(board, _JOB), owner * size + k, parts):
                _write(board, _FAILED, 1)
            _write(board, at, _DONE)


def run_parts(board: int, runner: int, job: int, threads: int, each: int) -> int:
    """Open `each` parts of a job to each thread. When all are done, return 1 if any failed."""
    if threads == 1:  # this leaves the board to whoever else uses it
        return _jump(runner, job, 0, 1)
    _write(board, _FAILED, 0)
    for at, value in ((_RUNNER, runner), (_JOB, job), (_THREADS, threads), (_EACH, each)):
        _write(board, at, value)
    for row in range(ROW, (threads + 1) * ROW, ROW):
        for k in range(each - 1, -1, -1):
            _write(board, row + k, _OPEN)
    _work(board, 0)
    for row in range(ROW, (threads + 1) * ROW, ROW):
        for k in range(each):
            while not _await(board, row + k, _DONE):
                pass
    return _read(board, _FAILED)


def serve(board: int, thread: int) -> None:
    """Help with each job, until none has come for a while."""
    idle = 0
    while idle < _read(board, PATIENCE):
        idle += 1
        if _await(board, (thread + 1) * ROW, _OPEN):
            _work(board, thread)
            idle = 0


def _call(
    context: Any, builder: Any, address: Any, result: Any, kinds: list[Any], values: list[Any]
) -> tuple[Any, Any]:
    """Call a function that Numba compiled for these types: whether it raised, and its result."""
    shape = context.call_conv.get_function_type(result, kinds)
    function = builder.inttoptr(address, shape.as_pointer())
    status, value = context.call_conv.call_function(builder, function, result, kinds, values)
    return builder.zext(status.is_error, _INTEGER), value


@intrinsic
def _hand_over(
    typing: Any, loop: Any, board: Any, kernel: Any, threads: Any, each: Any, arguments: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # A job is the kernel's address and its arguments, on this stack. A runner unpacks it.
        job = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, [args[2], args[5]])
        )
        runner = ir.Function(builder.module, _PART, builder.module.get_unique_name("runner"))
        runner.linkage = "internal"
        inside = ir.IRBuilder(runner.append_basic_block())
        address, packed = cgutils.unpack_tuple(
            inside, inside.load(inside.inttoptr(runner.args[0], job.type)), 2
        )
        kinds = [types.intp, types.intp, *arguments]
        values = [*runner.args[1:], *cgutils.unpack_tuple(inside, packed, len(arguments))]
        inside.ret(_call(context, inside, address, types.none, kinds, values)[0])

        pointers = [builder.ptrtoint(pointer, _INTEGER) for pointer in (runner, job)]
        values = [args[1], *pointers, *args[3:5]]
        return builder.or_(*_call(context, builder, args[0], types.intp, [types.intp] * 5, values))

    return types.intp(*[types.intp] * 5, arguments), emit


def launch(
    loop: int, board: int, kernel: int, threads: int, each: int, arguments: tuple[Any, ...]
) -> int:
    """Run all parts of the kernel at an address, and return 0 unless one raised an error.

    `loop` is the address of `run_parts`.
    """
    return _hand_over(loop, board, kernel, threads, each, arguments)
