"""Values and gradients of images at scattered points.

Images are (frames, z, y, x), with one z in 2D. A point within half a voxel of the outer voxel
centres is inside, as in ITK; beyond that, its weight is multiplied by `outside`. Each kernel
writes the value, the weight and, unless that array is empty, the gradient, which `from_slopes`
takes from voxels to physical space.
"""

import numpy as np

from itk_regopt.kernels.blocks import (
    BLOCK,
    FREE,
    INSIDE,
    POINTS,
    SPARE,
    SY,
    SZ,
    TABLE,
    WEIGHT,
    WY,
    WZ,
    T,
    copy,
    fetch,
    first_knot,
    four,
    locate,
    merge,
    mix,
    rows4,
    share_of_frame,
    split,
    tabulate,
)
from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.pieces import Four, columns, derivative, polynomial, turned, weight
from itk_regopt.kernels.vectors import (
    Vec,
    clamp,
    equal,
    floor,
    item,
    lane,
    load2,
    load16,
    pack,
    stack_array,
    store,
)

PADDING = 2
"""The mirrored coefficients that `sample_spline` needs on each side of an axis."""

_LINES, _LINES_Y, _LINES_Z, _VALUES = (
    SPARE,
    SPARE + 4 * BLOCK,
    SPARE + 8 * BLOCK,
    SPARE + 12 * BLOCK,
)


@inline
def _keep_value(table: np.ndarray, i: int, value: Vec, outside: float) -> None:
    store(table, _VALUES + i, value)
    counted = load16(table, INSIDE + i) * (1 - outside) + outside
    store(table, WEIGHT + i, load16(table, WEIGHT + i) * counted)


@inline
def _keep(table: np.ndarray, i: int, result: Four, back: Four, outside: float) -> None:
    """Put the values, weights and gradients of sixteen points into the table."""
    value, x, y, z = result
    _keep_value(table, i, value, outside)
    x, y = x * load16(table, FREE + i), y * load16(table, FREE + BLOCK + i)
    z = z * load16(table, FREE + 2 * BLOCK + i)
    gx, gy, gz = turned(back, 0, x, y, z), turned(back, 1, x, y, z), turned(back, 2, x, y, z)
    merge(table, POINTS + i * 4, gx, gy, gz, load16(table, INSIDE + i) * 0)


@inline
def _deliver(table: np.ndarray, at: int, count: int, out: tuple[np.ndarray, ...]) -> None:
    values, weights, gradients = out
    copy(table, _VALUES, count, values, at)
    copy(table, WEIGHT, count, weights, at)
    if len(gradients):
        copy(table, POINTS, count * 4, gradients, at * 4)


@inline
def _bilinear(corners: Four, x: Vec, y: Vec) -> tuple[Vec, Vec, Vec]:
    a, b, c, d = corners
    near, far = a + (b - a) * x, c + (d - c) * x
    return near + (far - near) * y, (b - a) + ((d - c) - (b - a)) * y, far - near


@threaded
def sample_linear(
    part: int,
    parts: int,
    images: np.ndarray,
    points: np.ndarray,
    to_index: np.ndarray,
    from_slopes: np.ndarray,
    outside: float,
    values: np.ndarray,
    weights: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Linear interpolation. The images need two voxels along x."""
    table = stack_array(TABLE)
    index, back = columns(to_index), columns(from_slopes)
    _, nz, ny, nx = images.shape
    high, last = pack(nx - 1, ny - 1, nz - 1, 0), pack(nx - 2, max(ny - 2, 0), max(nz - 2, 0), 0)
    box = pack(0, 0, 0, 0), high, last, pack(0.5, 0.5, 0.5, 0)
    dy, dz = nx * min(ny - 1, 1), nx * ny * min(nz - 1, 1)
    frames, total = values.shape
    for frame in range(frames):
        origin = frame % len(images) * nz * ny * nx
        start, stop = share_of_frame(part, parts, frame, frames, total)
        for first in range(start, stop, BLOCK):
            count = min(BLOCK, stop - first)
            fetch(table, points, frame % len(points) * total + first, count)
            locate(table, index, box, ny)
            for i in range(BLOCK):
                at = origin + first_knot(table, i, nx)
                store(table, _LINES + i * 4, load2(images, at))
                store(table, _LINES + i * 4 + 2, load2(images, at + dy))
                store(table, _LINES_Z + i * 4, load2(images, at + dz))
                store(table, _LINES_Z + i * 4 + 2, load2(images, at + dz + dy))
            for i in range(0, BLOCK, 16):
                x, y = load16(table, T + i), load16(table, T + BLOCK + i)
                z = load16(table, T + 2 * BLOCK + i)
                a, ax, ay = _bilinear(split(table, _LINES + i * 4), x, y)
                b, bx, by = _bilinear(split(table, _LINES_Z + i * 4), x, y)
                result = a + (b - a) * z, ax + (bx - ax) * z, ay + (by - ay) * z, b - a
                _keep(table, i, result, back, outside)
            _deliver(table, frame * total + first, count, (values, weights, gradients))


@inline
def _knot_weights(basis: Four, t: Vec) -> Four:
    return weight(basis, 0, t), weight(basis, 1, t), weight(basis, 2, t), weight(basis, 3, t)


@inline
def _values_alone(
    table: np.ndarray,
    coefficients: np.ndarray,
    origin: int,
    basis: Four,
    deep: bool,
    outside: float,
) -> None:
    _, _, ny, nx = coefficients.shape
    for i in range(BLOCK):
        at, wy = origin + first_knot(table, i, nx), four(table, WY + i)
        line = mix(rows4(coefficients, at, nx), wy)
        if deep:
            line = line * item(table, WZ + i)
            for k in range(1, 4):
                summed = mix(rows4(coefficients, at + k * nx * ny, nx), wy)
                line = line + summed * item(table, WZ + k * BLOCK + i)
        store(table, _LINES + i * 4, line)
    for i in range(0, BLOCK, 16):
        wx = _knot_weights(basis, load16(table, T + i))
        _keep_value(table, i, mix(split(table, _LINES + i * 4), wx), outside)


@threaded
def sample_spline(
    part: int,
    parts: int,
    coefficients: np.ndarray,
    degree: int,
    points: np.ndarray,
    to_index: np.ndarray,
    from_slopes: np.ndarray,
    outside: float,
    values: np.ndarray,
    weights: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """B-spline interpolation of degree 0 to 3, from padded coefficients."""
    table = stack_array(TABLE)
    index, back, basis = columns(to_index), columns(from_slopes), polynomial(degree)
    slopes = derivative(basis)
    _, nz, ny, nx = coefficients.shape
    deep = len(to_index) == 4
    axes = pack(1, 1, deep, 0)
    shift = axes * (PADDING - 0.5 - 0.5 * (degree % 2))
    size = (pack(nx, ny, nz, 0) - 2 * PADDING) * axes
    knots = index[0], index[1], index[2], index[3] + shift
    box = shift - axes * 0.5, shift + size - axes * 0.5, size, pack(0, 0, 0, 0)
    frames, total = values.shape
    for frame in range(frames):
        origin = frame % len(coefficients) * nz * ny * nx
        start, stop = share_of_frame(part, parts, frame, frames, total)
        for first in range(start, stop, BLOCK):
            count = min(BLOCK, stop - first)
            fetch(table, points, frame % len(points) * total + first, count)
            locate(table, knots, box, ny)
            for axis in range(1, 3):
                tabulate(table, WY if axis == 1 else WZ, basis, axis)
            if not len(gradients):
                _values_alone(table, coefficients, origin, basis, deep, outside)
                _deliver(table, frame * total + first, count, (values, weights, gradients))
                continue
            for axis in range(1, 3):
                tabulate(table, SY if axis == 1 else SZ, slopes, axis)
            for i in range(BLOCK):
                at = origin + first_knot(table, i, nx)
                wy, sy = four(table, WY + i), four(table, SY + i)
                plane = rows4(coefficients, at, nx)
                line, line_y, line_z = mix(plane, wy), mix(plane, sy), pack(0, 0, 0, 0)
                if deep:
                    w = item(table, WZ + i)
                    line, line_y, line_z = line * w, line_y * w, line * item(table, SZ + i)
                    for k in range(1, 4):
                        plane = rows4(coefficients, at + k * nx * ny, nx)
                        summed, w = mix(plane, wy), item(table, WZ + k * BLOCK + i)
                        line, line_y = line + summed * w, line_y + mix(plane, sy) * w
                        line_z = line_z + summed * item(table, SZ + k * BLOCK + i)
                store(table, _LINES + i * 4, line)
                store(table, _LINES_Y + i * 4, line_y)
                store(table, _LINES_Z + i * 4, line_z)
            for i in range(0, BLOCK, 16):
                t, lines = load16(table, T + i), split(table, _LINES + i * 4)
                wx = _knot_weights(basis, t)
                y = mix(split(table, _LINES_Y + i * 4), wx)
                z = mix(split(table, _LINES_Z + i * 4), wx)
                result = mix(lines, wx), mix(lines, _knot_weights(slopes, t)), y, z
                _keep(table, i, result, back, outside)
            _deliver(table, frame * total + first, count, (values, weights, gradients))


@inline
def _voxel(index: Four, axis: int, x: Vec, y: Vec, z: Vec, size: int) -> tuple[Vec, Vec]:
    """The nearest voxels along an axis, and whether the points lie in them."""
    voxel = floor(turned(index, axis, x, y, z) + lane(index[3], axis) + 0.5)
    held = clamp(voxel, 0, size - 1)
    return held, equal(held, voxel)


@threaded
def apply_mask(
    part: int,
    parts: int,
    mask: np.ndarray,
    points: np.ndarray,
    to_index: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Clear the weight of each of the (n, 4) points that is outside a (z, y, x) mask."""
    table, index = stack_array(TABLE), columns(to_index)
    nz, ny, nx = mask.shape
    start, stop = share(part, parts, len(points))
    for first in range(start, stop, BLOCK):
        count = min(BLOCK, stop - first)
        fetch(table, points, first, count)
        for i in range(0, BLOCK, 16):
            x, y, z, _ = split(table, POINTS + i * 4)
            cx, in_x = _voxel(index, 0, x, y, z, nx)
            cy, in_y = _voxel(index, 1, x, y, z, ny)
            cz, in_z = _voxel(index, 2, x, y, z, nz)
            store(table, T + i, cx)
            store(table, T + BLOCK + i, cy)
            store(table, T + 2 * BLOCK + i, cz)
            store(table, INSIDE + i, in_x * in_y * in_z)
        for i in range(count):
            k, j = np.uint32(item(table, T + 2 * BLOCK + i)), np.uint32(item(table, T + BLOCK + i))
            held = np.float32(mask[k, j, np.uint32(item(table, T + i))])
            store(weights, first + i, item(weights, first + i) * (held * item(table, INSIDE + i)))
