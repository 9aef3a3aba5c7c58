"""The bending energy's matrix applied to B-spline coefficients, one axis at a time.

With G0, G1 and G2 the Gram matrices of an axis's basis and of its first and second derivatives, an
axis takes the partial products (A0, A1, A2) of derivative order 0, 1 and 2 to
(G0 A0, G0 A1 + G1 A0, G0 A2 + 2 G1 A1 + G2 A0). The last A2 is the result.
"""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.vectors import Vec, accumulate, item, lane, load16, store

MARGIN = 32
"""The numbers that a row of the work array needs beyond one plane."""

_Orders = tuple[Vec, Vec, Vec]


@inline
def _add(sums: _Orders, g: _Orders, a: _Orders) -> _Orders:
    second = sums[2] + a[2] * g[0] + a[1] * (g[1] + g[1]) + a[0] * g[2]
    return sums[0] + a[0] * g[0], sums[1] + a[1] * g[0] + a[0] * g[1], second


@inline
def _load(array: np.ndarray, at: int, step: int) -> _Orders:
    return load16(array, at), load16(array, at + step), load16(array, at + 2 * step)


@inline
def _store(array: np.ndarray, at: int, step: int, a: _Orders) -> None:
    store(array, at, a[0])
    store(array, at + step, a[1])
    store(array, at + 2 * step, a[2])


@threaded
def bend(
    part: int,
    parts: int,
    field: np.ndarray,
    orders: np.ndarray,
    along_z: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    gain: float,
    work: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add gain · the product with a (frames, z, y, x, dim) field to `out`.

    `values` gets each plane's share of field · product.

    `orders` holds A0 alone, or all three after a sweep over time. `along_z` and `along_y` are
    (n, 7, 3) bands; `along_x` is (7, 3, x · dim + 16), repeated for each component. `work` is
    (parts, 7, plane + MARGIN) and finite.
    """
    frames, nz, ny, nx, dim = out.shape
    row, step, reach = nx * dim, work.shape[2], along_x.shape[2]
    plane = ny * row
    swept_z = part * 7 * step + MARGIN // 2
    swept_y, result = swept_z + 3 * step, swept_z + 6 * step
    zero = load16(along_x, 0) * 0
    start, stop = share(part, parts, frames * nz)
    for index in range(start, stop):
        z = index % nz
        for column in range(0, plane, 16):
            i, sums = min(column, plane - 16), (zero, zero, zero)
            for t in range(max(0, 3 - z), min(7, nz + 3 - z)):
                at = (index + t - 3) * plane + i
                g = along_z[z, t, 0], along_z[z, t, 1], along_z[z, t, 2]
                if len(orders) == 3:
                    sums = _add(sums, g, _load(orders, at, out.size))
                else:
                    a = load16(orders, at)
                    sums = sums[0] + a * g[0], sums[1] + a * g[1], sums[2] + a * g[2]
            _store(work, swept_z + i, step, sums)
        for y in range(ny):
            for i in range(y * row, (y + 1) * row, 16):
                sums = zero, zero, zero
                for t in range(max(0, 3 - y), min(7, ny + 3 - y)):
                    g = along_y[y, t, 0], along_y[y, t, 1], along_y[y, t, 2]
                    sums = _add(sums, g, _load(work, swept_z + i + (t - 3) * row, step))
                _store(work, swept_y + i, step, sums)
        for y in range(ny):
            for i in range(0, row, 16):
                sums = zero, zero, zero
                for t in range(7):
                    at = swept_y + y * row + i + (t - 3) * dim
                    sums = _add(
                        sums, _load(along_x, t * 3 * reach + i, reach), _load(work, at, step)
                    )
                store(work, result + y * row + i, sums[2])
        whole, dots, value = plane & -16, zero, 0.0
        for i in range(0, whole, 16):
            product = load16(work, result + i)
            dots = dots + product * load16(field, index * plane + i)
            accumulate(out, index * plane + i, product * gain)
        for i in range(whole, plane):
            at, last = index * plane + i, item(work, result + i)
            value += last * item(field, at)
            store(out, at, item(out, at) + last * np.float32(gain))
        for i in range(16):
            value += lane(dots, i)
        values[index] = value
