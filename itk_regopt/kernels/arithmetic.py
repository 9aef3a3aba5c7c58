"""Sums and products of long float32 vectors, in one pass and on all threads."""

import numpy as np

from itk_regopt.kernels.compiling import chunk_count, share, share_of_blocks, threaded
from itk_regopt.kernels.vectors import accumulate, clamp, item, load16, store

NOTHING = np.empty(0, np.float32)
"""A vector that is left out."""


@threaded
def _combine(
    part: int,
    parts: int,
    a: float,
    x: np.ndarray,
    scales: np.ndarray,
    b: float,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    if len(x) == 0:
        start, stop = share(part, parts, len(out))
        for i in range(start, stop):
            store(out, i, np.float32(0))
        return
    period = min(len(scales) or len(out), len(y) or len(out))
    start, stop = share_of_blocks(part, parts, period)
    whole = max(start, stop & -16)
    for row in range(0, len(out), period):
        y_row = row if len(y) > period else 0
        for i in range(start, whole, 16):
            v = load16(x, row + i) * a
            v = v * load16(scales, i) if len(scales) else v
            store(out, row + i, v + load16(y, y_row + i) * b if len(y) else v)
        for i in range(whole, stop):
            one = item(x, row + i) * a * (item(scales, i) if len(scales) else 1)
            store(out, row + i, np.float32(one + (item(y, y_row + i) * b if len(y) else 0)))


def combine(
    a: float,
    x: np.ndarray,
    b: float = 0.0,
    y: np.ndarray = NOTHING,
    out: np.ndarray | None = None,
    scales: np.ndarray = NOTHING,
) -> np.ndarray:
    """a · scales · x + b · y, of flat vectors. A shorter `scales` or `y` is repeated."""
    out = np.empty_like(x) if out is None else out
    _combine(float(a), x, scales, float(b), y, out)
    return out


def clear(array: np.ndarray) -> np.ndarray:
    """Fill a contiguous array with zeros, and return it."""
    if array.dtype == np.float32:
        combine(0, NOTHING, out=array.reshape(-1))
    else:
        array.fill(0)
    return array


@threaded
def _dot(part: int, parts: int, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    first, last = share(part, parts, len(sums))
    for chunk in range(first, last):
        start, stop = share_of_blocks(chunk, len(sums), len(x))
        whole = max(start, stop & -64)
        for i in range(start, whole, 64):
            head = load16(x, i) * load16(y, i) + load16(x, i + 16) * load16(y, i + 16)
            rest = load16(x, i + 32) * load16(y, i + 32) + load16(x, i + 48) * load16(y, i + 48)
            accumulate(sums, chunk * 16, head + rest)
        for i in range(whole, stop):
            sums[chunk, 0] += item(x, i) * item(y, i)


def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two flat vectors, whose products are summed in double precision."""
    sums = np.zeros((chunk_count(len(x)), 16))
    _dot(x, y, sums)
    return float(sums.sum())


@threaded
def add_rows(part: int, parts: int, rows: np.ndarray, out: np.ndarray) -> None:
    """Add each row to a vector."""
    start, stop = share_of_blocks(part, parts, len(out))
    whole = max(start, stop & -16)
    for row in range(0, rows.size, len(out)):
        for i in range(start, whole, 16):
            accumulate(out, i, load16(rows, row + i))
        for i in range(whole, stop):
            store(out, i, item(out, i) + item(rows, row + i))


@threaded
def _lower(part: int, parts: int, x: np.ndarray, y: np.ndarray, sums: np.ndarray) -> None:
    first, last = share(part, parts, len(sums))
    for chunk in range(first, last):
        start, stop = share_of_blocks(chunk, len(sums), x.size)
        whole = max(start, stop & -16)
        for i in range(start, whole, 16):
            least = clamp(load16(x, i), 0, load16(y, i))
            store(x, i, least)
            accumulate(sums, chunk * 16, least)
        for i in range(whole, stop):
            store(x, i, min(item(x, i), item(y, i)))
            sums[chunk, 0] += item(x, i)


def lower_to(weights: np.ndarray, others: np.ndarray) -> float:
    """Lower contiguous weights to any others that are less, and return their sum."""
    sums = np.zeros((chunk_count(weights.size), 16))
    _lower(weights, others, sums)
    return float(sums.sum())
