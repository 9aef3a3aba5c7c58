"""Forces on points as a force on an affine matrix."""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.vectors import Vec, accumulate, load4, pack, shuffler

_each, _tiled = shuffler(*(i // 4 for i in range(16))), shuffler(*(0, 1, 2, 3) * 4)


@inline
def outer(vectors: np.ndarray, points: np.ndarray, n: int, center: Vec) -> Vec:
    """The 4 × 4 product of the n-th vector with (point − center, 1)."""
    v = load4(vectors, n * 4)
    p = (load4(points, n * 4) - center) * pack(1, 1, 1, 0) + pack(0, 0, 0, 1)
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
    """Add scale · `outer` over the samples to (chunks, 4, 4) partial sums."""
    middle = load4(center, 0)
    first, last = share(part, parts, len(out))
    for chunk in range(first, last):
        start, stop = share(chunk, len(out), len(scales))
        for block in range(start, stop, 32):
            total = outer(vectors, points, block, middle) * scales[block]
            for n in range(block + 1, min(block + 32, stop)):
                total = total + outer(vectors, points, n, middle) * scales[n]
            accumulate(out, chunk * 16, total)
