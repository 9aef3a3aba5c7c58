"""A sparse matrix applied along one axis of an array."""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.vectors import Vec, item, load16, store


@inline
def _filtered(
    source: np.ndarray, at: int, step: int, taps: np.ndarray, gains: np.ndarray, i: int
) -> Vec:
    total = load16(source, at + taps[i, 0] * step) * gains[i, 0]
    for t in range(1, taps.shape[1]):
        total = total + load16(source, at + taps[i, t] * step) * gains[i, t]
    return total


@threaded
def filter_axis(
    part: int,
    parts: int,
    source: np.ndarray,
    taps: np.ndarray,
    gains: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[a, i, b] = Σ_t gains[i, t] · source[a, taps[i, t], b].

    With fewer than 16 values of b, sixteen lines at a time are turned into the lanes of `work`,
    which is (parts, input + output length, 16).
    """
    outer, count, inner = out.shape
    length = source.shape[1]
    if inner < 16:
        turned, lines = part * (length + count) * 16, outer * inner
        results = turned + length * 16
        start, stop = share(part, parts, lines)
        for first in range(start, stop, 16):
            for k in range(min(16, stop - first)):
                a, b = divmod(first + k, inner)
                for i in range(length):
                    store(work, turned + i * 16 + k, item(source, (a * length + i) * inner + b))
            for i in range(count):
                store(work, results + i * 16, _filtered(work, turned, 16, taps, gains, i))
            for k in range(min(16, stop - first)):
                a, b = divmod(first + k, inner)
                for i in range(count):
                    store(out, (a * count + i) * inner + b, item(work, results + i * 16 + k))
        return
    blocks = (inner + 511) // 512  # columns are cut into blocks whose taps stay in the cache
    start, stop = share(part, parts, outer * blocks)
    for job in range(start, stop):
        a, block = divmod(job, blocks)
        left, right = inner * block // blocks, inner * (block + 1) // blocks
        for i in range(count):
            for column in range(left, right, 16):
                b = min(column, right - 16)
                total = _filtered(source, a * length * inner + b, inner, taps, gains, i)
                store(out, (a * count + i) * inner + b, total)
