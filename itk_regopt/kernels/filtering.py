"""A sparse matrix applied along one axis of an array."""

import numpy as np

from itk_regopt.kernels.compiling import share, threaded
from itk_regopt.kernels.vectors import load16, store


@threaded
def filter_axis(
    part: int, parts: int, source: np.ndarray, taps: np.ndarray, gains: np.ndarray, out: np.ndarray
) -> None:
    """out[a, i, b] = Σ_t gains[i, t] · source[a, taps[i, t], b]."""
    outer, count, inner = out.shape
    length, width = source.shape[1], taps.shape[1]
    if inner < 16:
        start, stop = share(part, parts, outer)
        for a in range(start, stop, 4):  # four lines at once share the loads of taps and gains
            a1, a2, a3 = min(a + 1, stop - 1), min(a + 2, stop - 1), min(a + 3, stop - 1)
            for i in range(count):
                for b in range(inner):
                    s0 = s1 = s2 = s3 = np.float32(0)
                    for t in range(width):
                        j, gain = np.uint64(taps[i, t]), gains[i, t]
                        s0 += gain * source[np.uint64(a), j, b]
                        s1 += gain * source[np.uint64(a1), j, b]
                        s2 += gain * source[np.uint64(a2), j, b]
                        s3 += gain * source[np.uint64(a3), j, b]
                    out[a, i, b], out[a1, i, b], out[a2, i, b], out[a3, i, b] = s0, s1, s2, s3
        return
    blocks = (inner + 511) // 512  # columns are cut into blocks whose taps stay in the cache
    start, stop = share(part, parts, outer * blocks)
    for job in range(start, stop):
        a, block = divmod(job, blocks)
        left, right = inner * block // blocks, inner * (block + 1) // blocks
        for i in range(count):
            for column in range(left, right, 16):
                b = min(column, right - 16)
                at = a * length * inner + b
                v = load16(source, at + taps[i, 0] * inner) * gains[i, 0]
                for t in range(1, width):
                    v = v + load16(source, at + taps[i, t] * inner) * gains[i, t]
                store(out, (a * count + i) * inner + b, v)
