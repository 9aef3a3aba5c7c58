"""A sparse matrix along one axis: out[a, i, b] = Σ_t gains[i, t] · source[a, taps[i, t], b]."""

import numpy as np

from itk_regopt.kernels.blocks import merge, split
from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.pieces import Four
from itk_regopt.kernels.vectors import convert16, item, load4, store

_BLOCK = 512  # columns whose taps stay in the cache


@inline
def _filtered(
    source: np.ndarray, at: Four, rows: Four, step: int, taps: np.ndarray, gains: np.ndarray
) -> Four:
    """Four sums side by side, as each must wait for its own last step."""
    i, j, k, n = rows
    a = convert16(source, at[0] + taps[i, 0] * step) * gains[i, 0]
    b = convert16(source, at[1] + taps[j, 0] * step) * gains[j, 0]
    c = convert16(source, at[2] + taps[k, 0] * step) * gains[k, 0]
    d = convert16(source, at[3] + taps[n, 0] * step) * gains[n, 0]
    for t in range(1, taps.shape[1]):
        a = a + convert16(source, at[0] + taps[i, t] * step) * gains[i, t]
        b = b + convert16(source, at[1] + taps[j, t] * step) * gains[j, t]
        c = c + convert16(source, at[2] + taps[k, t] * step) * gains[k, t]
        d = d + convert16(source, at[3] + taps[n, t] * step) * gains[n, t]
    return a, b, c, d


@inline
def _store4(out: np.ndarray, at: Four, values: Four) -> None:
    store(out, at[0], values[0])
    store(out, at[1], values[1])
    store(out, at[2], values[2])
    store(out, at[3], values[3])


@threaded
def filter_rows(
    part: int, parts: int, source: np.ndarray, taps: np.ndarray, gains: np.ndarray, out: np.ndarray
) -> None:
    """For 16 or more values of b. The source may hold integers."""
    outer, count, inner = out.shape
    length, blocks = source.shape[1], (inner + _BLOCK - 1) // _BLOCK
    start, stop = share(part, parts, outer * blocks * count)
    for job in range(start // count, (stop + count - 1) // count):
        a, block = divmod(job, blocks)
        left, right = inner * block // blocks, inner * (block + 1) // blocks
        for i in range(max(start - job * count, 0), min(stop - job * count, count)):
            first, to, last = a * length * inner, (a * count + i) * inner, right - 16
            for b in range(left, right, 64):
                p, q, r, s = min(b, last), min(b + 16, last), min(b + 32, last), min(b + 48, last)
                at = first + p, first + q, first + r, first + s
                sums = _filtered(source, at, (i, i, i, i), inner, taps, gains)
                _store4(out, (to + p, to + q, to + r, to + s), sums)


@threaded
def filter_lines(
    part: int,
    parts: int,
    source: np.ndarray,
    taps: np.ndarray,
    gains: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """For fewer values of b: sixteen lines at a time are turned into the lanes of `work`.

    That is (parts, input + output length, 16).
    """
    outer, count, inner = out.shape
    length = source.shape[1]
    turned = part * (length + count) * 16
    results = turned + length * 16
    # Neighbours in memory are turned four at a time.
    quick, quick_out = (length & -4, count & -4) if inner == 1 else (0, 0)
    start, stop = share(part, parts, outer * inner)
    for first in range(start, stop, 16):
        lines = min(16, stop - first)
        for k in range(lines):
            a, b = divmod(first + k, inner)
            for i in range(0, quick, 4):
                store(work, turned + i * 16 + k * 4, load4(source, a * length + i))
            for i in range(quick, length):
                store(work, turned + i * 16 + k, item(source, (a * length + i) * inner + b))
        for at in range(turned, turned + quick * 16, 64):
            _store4(work, (at, at + 16, at + 32, at + 48), split(work, at))
        for i in range(0, count, 4):
            j, k, n = min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
            sums = _filtered(work, (turned, turned, turned, turned), (i, j, k, n), 16, taps, gains)
            if i < quick_out:
                merge(work, results + i * 16, sums[0], sums[1], sums[2], sums[3])
            else:
                to = results + i * 16, results + j * 16, results + k * 16, results + n * 16
                _store4(work, to, sums)
        for k in range(lines):
            a, b = divmod(first + k, inner)
            for i in range(0, quick_out, 4):
                store(out, a * count + i, load4(work, results + i * 16 + k * 4))
            for i in range(quick_out, count):
                store(out, (a * count + i) * inner + b, item(work, results + i * 16 + k))
