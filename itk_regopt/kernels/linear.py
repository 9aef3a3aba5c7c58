"""Affine maps of many frames, and forces on points as a force on an affine matrix."""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.pieces import columns, turn
from itk_regopt.kernels.vectors import Vec, accumulate, lane, load4, pack, shuffler, store

_each, _tiled = shuffler(*(i // 4 for i in range(16))), shuffler(*(0, 1, 2, 3) * 4)


@inline
def outer(vectors: np.ndarray, n: int, points: np.ndarray, m: int, center: Vec) -> Vec:
    """The 4 × 4 product of the n-th vector with (the m-th point − center, 1)."""
    v = load4(vectors, n * 4)
    p = (load4(points, m * 4) - center) * pack(1, 1, 1, 0) + pack(0, 0, 0, 1)
    return _each(v, v) * _tiled(p, p)


@threaded
def sum_outer(
    part: int,
    parts: int,
    points: np.ndarray,
    center: np.ndarray,
    vectors: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add scale · `outer` over equal shares of the samples to (shares, 16) sums.

    The shares are the chunks of one frame, or the frames. One frame of points may serve all.
    """
    middle, count = load4(center, 0), points.size // 4
    first, last = share(part, parts, len(out))
    for chunk in range(first, last):
        start, stop = share(chunk, len(out), len(scales))
        back = start - start % count
        for block in range(start, stop, 32):
            total = outer(vectors, block, points, block - back, middle) * scales[block]
            for n in range(block + 1, min(block + 32, stop)):
                total = total + outer(vectors, n, points, n - back, middle) * scales[n]
            accumulate(out, chunk * 16, total)


@threaded
def map_frames(
    part: int, parts: int, matrices: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """Apply each frame's homogeneous matrix to (frames or 1, n, 4) points, and keep the weights."""
    frames, count, _ = out.shape
    first, last = share(part, parts, frames)
    for frame in range(first, last):
        axes, source = columns(matrices[frame]), frame % len(points) * count
        for n in range(count):
            point = load4(points, (source + n) * 4)
            moved = turn(axes, point) + axes[3] + point * pack(0, 0, 0, 1)
            store(out, (frame * count + n) * 4, moved)


@threaded
def sum_squares_by_frame(
    part: int,
    parts: int,
    points: np.ndarray,
    center: np.ndarray,
    vectors: np.ndarray,
    scales: np.ndarray,
    stride: int,
    out: np.ndarray,
) -> None:
    """Add scale · o oᵀ of every `stride`-th sample's `outer` o to float32 (frames, 16, 16)."""
    middle, (frames, count) = load4(center, 0), scales.shape
    first, last = share(part, parts, frames)
    for frame in range(first, last):
        source = frame % len(points) * count
        for n in range(0, count, stride):
            o = outer(vectors, frame * count + n, points, source + n, middle)
            scaled = o * scales[frame, n]
            for row in range(12):
                accumulate(out, (frame * 16 + row) * 16, scaled * lane(o, row))
