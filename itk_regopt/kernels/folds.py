"""The least Jacobian determinant of a B-spline around each control point.

It is taken at the point, and a third of a cell to either side, along every axis. Whole rows of
coefficients are filtered along z, y and x in turn, with their components interleaved.
"""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.vectors import Vec, clamp, item, load16, store

ROWS, MARGIN = 17, 48
"""The rows of a part's work array, and the numbers that each needs beyond a row of the field."""
_VALUES, _SLOPES, _PLAIN, _COLUMNS, _LEAST = 0, 4, 8, 11, 14


@inline
def _mixed(source: np.ndarray, at: int, step: int, w: np.ndarray, place: int) -> Vec:
    near = load16(source, at) * item(w, place) + load16(source, at + step) * item(w, place + 1)
    far = load16(source, at + 2 * step) * item(w, place + 2)
    return near + far + load16(source, at + 3 * step) * item(w, place + 3)


@inline
def _determinant(work: np.ndarray, at: int, step: int, dim: int) -> Vec:
    """Right in the lanes where a control point's first component lies."""
    a0, a1 = load16(work, at) + 1, load16(work, at + 1)
    b0, b1 = load16(work, at + step), load16(work, at + step + 1) + 1
    if dim == 2:
        return a0 * b1 - a1 * b0
    a2, b2, c = load16(work, at + 2), load16(work, at + step + 2), at + 2 * step
    c0, c1 = load16(work, c), load16(work, c + 1)
    c2 = load16(work, c + 2) + 1
    return c0 * (a1 * b2 - a2 * b1) + c1 * (a2 * b0 - a0 * b2) + c2 * (a0 * b1 - a1 * b0)


@inline
def _place(node: int, third: int, count: int) -> tuple[int, int]:
    """The first knot that acts at a position, and where its weights stand in the table."""
    thirds = min(max(3 * node + third - 4, 0), max(3 * count - 9, 0))
    first = min(thirds // 3, max(count - 4, 0))
    return first, 8 * (thirds - 3 * first)


@threaded
def least_determinants(
    part: int,
    parts: int,
    field: np.ndarray,
    weights: np.ndarray,
    dim: int,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill (z, y, x) `out` with the least det(I + ∇u), for a field u that counts in cells.

    `field` is flat, with MARGIN more numbers. `weights` is (4 thirds, value or slope, 4 knots), and
    `work` is (parts, ROWS, x · dim + MARGIN) and finite.
    """
    (nz, ny, nx), step = out.shape, work.shape[2]
    row, base = nx * dim, part * ROWS * step
    deep = ny * row if dim == 3 else 0  # in 2D, the weights along z then add up to 1 and to 0
    start, stop = share(part, parts, nz * ny)
    for line in range(start, stop):
        z, y = divmod(line, ny)
        for i in range(0, 3 * step, 16):
            store(work, base + _LEAST * step + min(i, 3 * step - 16), load16(weights, 0) * 0 + 3e38)
        for k in range(3 if dim == 3 else 1):
            plane, wz = _place(z, k, nz)
            done = -1
            for j in range(3):
                first, wy = _place(y, j, ny)
                for i in range(0, row if first != done else 0, 16):
                    for t in range(4):
                        at = plane * deep + (first + t) * row + i
                        store(
                            work,
                            base + (_VALUES + t) * step + i,
                            _mixed(field, at, deep, weights, wz),
                        )
                        store(
                            work,
                            base + (_SLOPES + t) * step + i,
                            _mixed(field, at, deep, weights, wz + 4),
                        )
                done = first
                for i in range(0, row, 16):
                    at = base + _PLAIN * step + i
                    store(work, at, _mixed(work, base + i, step, weights, wy))
                    store(work, at + step, _mixed(work, base + i, step, weights, wy + 4))
                    store(
                        work,
                        at + 2 * step,
                        _mixed(work, base + _SLOPES * step + i, step, weights, wy),
                    )
                for third in range(3):
                    for i in range(0, row, 16):
                        for axis in range(dim):
                            at, wx = base + (_PLAIN + axis) * step + i, 8 * third + 4 * (axis == 0)
                            store(work, at + 3 * step, _mixed(work, at, dim, weights, wx))
                    for i in range(0, row, 16):
                        found = _determinant(work, base + _COLUMNS * step + i, step, dim)
                        at = base + (_LEAST + third) * step + i
                        store(work, at, clamp(found, -3e38, load16(work, at)))
        for x in range(nx):
            least = np.float32(3e38)
            for i in range(3):
                thirds = min(max(3 * x + i - 4, 0), 3 * nx - 9)  # the last knot has a weight of 0
                least = min(
                    least, item(work, base + (_LEAST + thirds % 3) * step + thirds // 3 * dim)
                )
            out[z, y, x] = least
