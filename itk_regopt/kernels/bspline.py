"""B-spline displacement fields of degree 1 to 3, at scattered points.

A field is (frames, z, y, x, dim) coefficients, with one z in 2D: four neighbours along x are a load
of 8 lanes in 2D, and 12 in 3D. Points are (frames or 1, n, 4). `to_knots` takes a point to
its grid index minus one. As in ITK, the field is zero where its support leaves the grid.
"""

import numpy as np

from itk_regopt.kernels.blocks import (
    BLOCK,
    COLUMN,
    INSIDE,
    POINTS,
    ROW,
    SPARE,
    SY,
    SZ,
    TABLE,
    WX,
    WY,
    WZ,
    T,
    fetch,
    first_knot,
    four,
    locate,
    mix,
    rows4,
    share_of_frame,
    tabulate,
)
from itk_regopt.kernels.compiling import inline, threaded
from itk_regopt.kernels.pieces import Four, columns, derivative, polynomial, turn, weights
from itk_regopt.kernels.vectors import (
    DOZEN,
    Vec,
    accumulate,
    all_zero,
    clamp,
    equal,
    item,
    lane,
    load4,
    load8,
    load16,
    load_dozen,
    pack,
    shuffler,
    stack_array,
    store,
)

_head, _rest = shuffler(*range(8)), shuffler(*range(8, 12))
_UNUSED = DOZEN - 12
_forward = shuffler(*range(_UNUSED, _UNUSED + DOZEN))
_x16 = shuffler(*(min(i // 3, 4) for i in range(16)))
_v16 = shuffler(*(i % 3 for i in range(16)))
_x2, _v2 = shuffler(0, 0, 1, 1, 2, 2, 3, 3), shuffler(*(0, 1) * 4)


@inline
def _box(field: np.ndarray) -> Four:
    _, nz, ny, nx, dim = field.shape
    zero, high = pack(0, 0, 0, 0), pack(nx - 3, ny - 3, (nz - 3) * (dim - 2), 0)
    return zero, high, high - pack(1, 1, dim - 2, 0), zero


@inline
def _rows8(array: np.ndarray, at: int, step: int) -> Four:
    a, b = load8(array, at), load8(array, at + step)
    return a, b, load8(array, at + 2 * step), load8(array, at + 3 * step)


@inline
def _rows12(array: np.ndarray, at: int, step: int) -> Four:
    a, b = load_dozen(array, at), load_dozen(array, at + step)
    return a, b, load_dozen(array, at + 2 * step), load_dozen(array, at + 3 * step)


@inline
def _collapse(
    table: np.ndarray, field: np.ndarray, frame: int, count: int, y: int, z: int, to: int
) -> None:
    """Sum each point's support over y and z with the weights in these rows, into 12 numbers."""
    _, nz, ny, nx, dim = field.shape
    dy, dz, start = nx * dim, nx * ny * dim, frame * nz * ny * nx
    if dim == 2:
        for i in range(count):
            at = (start + first_knot(table, i, nx)) * 2
            store(table, to + i * 12, mix(_rows8(field, at, dy), four(table, y + i)))
            store(table, to + i * 12 + 8, pack(0, 0, 0, 0))
        return
    for i in range(count):
        at, wy = (start + first_knot(table, i, nx)) * 3, four(table, y + i)
        wz = four(table, z + i)
        near = (
            mix(_rows12(field, at, dy), wy) * wz[0] + mix(_rows12(field, at + dz, dy), wy) * wz[1]
        )
        # The last plane is read with the unused lanes first, so that no load leaves the field.
        last = mix(_rows12(field, at + 3 * dz - _UNUSED, dy), wy) * wz[3]
        far = mix(_rows12(field, at + 2 * dz, dy), wy) * wz[2] + _forward(last, last)
        store(table, to + i * 12, near + far)


@inline
def _prepare(table: np.ndarray, field: np.ndarray, knots: Four, degree: int) -> None:
    locate(table, knots, _box(field), field.shape[2])
    for axis in range(3):
        tabulate(table, WX + (WY - WX) * axis, polynomial(degree), axis)


@threaded
def displace(
    part: int,
    parts: int,
    field: np.ndarray,
    points: np.ndarray,
    to_knots: np.ndarray,
    degree: int,
    to_frame: np.ndarray,
    keep: float,
    outside: float,
    out: np.ndarray,
) -> None:
    """out = keep · point + to_frame · u(point). Outside, the weight is multiplied by `outside`."""
    table = stack_array(TABLE)
    knots, back = columns(to_knots), columns(to_frame)
    total, dim = points.shape[1], field.shape[4]
    kept, gained = pack(keep, keep, keep, keep * outside), pack(0, 0, 0, keep * (1 - outside))
    for frame in range(len(out)):
        start, stop = share_of_frame(part, parts, frame, len(out), total)
        for first in range(start, stop, BLOCK):
            count = min(BLOCK, stop - first)
            fetch(table, points, frame % len(points) * total + first, count)
            _prepare(table, field, knots, degree)
            _collapse(table, field, frame, count, WY, WZ, SPARE)
            for i in range(count):
                u = turn(back, mix(rows4(table, SPARE + i * 12, dim), four(table, WX + i)))
                p = load4(table, POINTS + i * 4)
                moved = p * kept + (u + p * gained) * item(table, INSIDE + i)
                store(out, (frame * total + first + i) * 4, moved)


@inline
def _dot(a: Vec, b: Vec) -> float:
    product = a * b
    return lane(product, 0) + lane(product, 1) + lane(product, 2)


@threaded
def pull_back(
    part: int,
    parts: int,
    field: np.ndarray,
    points: np.ndarray,
    to_knots: np.ndarray,
    degree: int,
    from_slopes: np.ndarray,
    forces: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = (I + ∂u/∂x)ᵀ force: a force on the moved point as a force on the point itself."""
    table = stack_array(TABLE)
    knots, back, slopes = columns(to_knots), columns(from_slopes), derivative(polynomial(degree))
    total, dim = points.shape[1], field.shape[4]
    for frame in range(len(out)):
        start, stop = share_of_frame(part, parts, frame, len(out), total)
        for first in range(start, stop, BLOCK):
            count = min(BLOCK, stop - first)
            fetch(table, points, frame % len(points) * total + first, count)
            _prepare(table, field, knots, degree)
            tabulate(table, SY, slopes, 1)
            tabulate(table, SZ, slopes, 2)
            for axis in range(3):
                y, z = SY if axis == 1 else WY, SZ if axis == 2 else WZ
                _collapse(table, field, frame, count, y, z, SPARE + axis * 12 * BLOCK)
            tabulate(table, SY, slopes, 0)
            for i in range(count):
                at, wx = SPARE + i * 12, four(table, WX + i)
                f = load4(forces, (frame * total + first + i) * 4)
                x = _dot(f, mix(rows4(table, at, dim), four(table, SY + i)))
                y = _dot(f, mix(rows4(table, at + 12 * BLOCK, dim), wx))
                z = _dot(f, mix(rows4(table, at + 24 * BLOCK, dim), wx))
                pulled = turn(back, pack(x, y, z, 0)) * item(table, INSIDE + i)
                store(out, (frame * total + first + i) * 4, f + pulled)


@inline
def _any_between(table: np.ndarray, at: int, low: int, high: int) -> bool:
    found = load16(table, at) * 0
    for i in range(0, BLOCK, 16):
        values = load16(table, at + i)
        found = found + equal(clamp(values, low, high), values)
    return not all_zero(found)


@inline
def _spread(out: np.ndarray, at: int, dy: int, v: Vec, w: Four) -> None:
    accumulate(out, at, v * w[0])
    accumulate(out, at + dy, v * w[1])
    accumulate(out, at + 2 * dy, v * w[2])
    accumulate(out, at + 3 * dy, v * w[3])


@threaded
def scatter(
    part: int,
    parts: int,
    points: np.ndarray,
    to_knots: np.ndarray,
    degree: int,
    vectors: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add scale · vector at each point to a field: the transpose of `displace`.

    Each part owns a band of rows and visits the points in order. So it needs no buffer of its
    own, and each coefficient sums the same terms in the same order, however the bands are cut.
    Samplers order points by row, which lets the cuts follow equal shares of the points.
    """
    table = stack_array(TABLE)
    knots, basis, box = columns(to_knots), polynomial(degree), _box(out)
    frames, nz, ny, nx, dim = out.shape
    total, dy, rows = points.shape[1], nx * dim, nz * ny
    reach = 3 * ny + 3 if dim == 3 else 3
    begin = end = 0
    for k in range(1, part + 2):
        frame, n = divmod(frames * total * k // parts, total)
        cut = frame * rows
        if n:
            fetch(table, points, frame % len(points) * total + n, 1)
            locate(table, knots, box, ny)
            cut += np.int64(item(table, ROW)) + (reach + 1) // 2
        begin, end = end, max(end, cut)
    for frame in range(begin // rows, (end + rows - 1) // rows):
        low, high = begin - frame * rows, end - frame * rows
        for first in range(0, total, BLOCK):
            count = min(BLOCK, total - first)
            fetch(table, points, frame % len(points) * total + first, count)
            locate(table, knots, box, ny)
            if not _any_between(table, ROW, low - reach, high - 1):
                continue
            tabulate(table, WY, basis, 1)
            tabulate(table, WZ, basis, 2)
            # A point must wait for its neighbour's sums in memory, so they take turns apart.
            stride = 5 if count == BLOCK and dim == 3 else 1
            for visit in range(count):
                i = (visit * stride) & (BLOCK - 1)
                row = np.int64(item(table, ROW + i))
                if row >= high or row + reach < low:
                    continue
                n = frame * total + first + i
                scale = item(scales, n) * item(table, INSIDE + i)
                if scale == 0:
                    continue
                f, wx = load4(vectors, n * 4) * scale, weights(basis, item(table, T + i))
                at = (frame * rows + row) * dy + np.int64(item(table, COLUMN + i)) * dim
                if dim == 2:
                    for j in range(max(0, low - row), min(4, high - row)):
                        w = item(table, WY + j * BLOCK + i)
                        accumulate(out, at + j * dy, _x2(wx, wx) * _v2(f, f) * w)
                    continue
                wy, line = four(table, WY + i), _x16(wx, pack(0, 0, 0, 0)) * _v16(f, f)
                for k in range(4):
                    v = line * item(table, WZ + k * BLOCK + i)
                    if row >= low and row + 4 < min(high, rows):  # four zeros go to the next row
                        _spread(out, at, dy, v, wy)
                    else:
                        for j in range(max(0, low - row), min(4, high - row)):
                            w = item(table, WY + j * BLOCK + i)
                            accumulate(out, at + j * dy, _head(v, v) * w)
                            accumulate(out, at + j * dy + 8, _rest(v, v) * w)
                    row, at = row + ny, at + ny * dy
