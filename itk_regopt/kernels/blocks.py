"""Points in blocks of 64, in a table on the stack.

A point is (x, y, z, weight), with z = 0 in 2D; a weight of zero marks one that does not count.
Finding a point's cell and weights is a long chain of dependent steps, which leaves a CPU idle when
done point by point. So a kernel does that for sixteen points at once, into the table, and only
then visits the memory of each point. A table is a row of 64 numbers for each quantity.
"""

import numpy as np

from itk_regopt.kernels.compiling import inline, share
from itk_regopt.kernels.pieces import Four, turned, weight
from itk_regopt.kernels.vectors import (
    Vec,
    clamp,
    equal,
    floor,
    item,
    lane,
    load4,
    load16,
    shuffler,
    store,
)

BLOCK = 64
POINTS = 0  # four rows: the points themselves, one after another
ROW, COLUMN = 4 * BLOCK, 5 * BLOCK  # the first knot of each point's support
INSIDE, WEIGHT = 6 * BLOCK, 7 * BLOCK
T = 8 * BLOCK  # three rows: the place in the cell
FREE = 11 * BLOCK  # three rows: 0 where a coordinate was held at the edge
WX, WY, WZ = 14 * BLOCK, 18 * BLOCK, 22 * BLOCK  # four rows each: the knots' weights
SY, SZ = 26 * BLOCK, 30 * BLOCK  # four rows each: their slopes
SPARE = 34 * BLOCK  # thirty-six rows for a kernel's own use
TABLE = 70 * BLOCK + 16

_evens, _odds = shuffler(*range(0, 32, 2)), shuffler(*range(1, 32, 2))
_zip_low = shuffler(*(i // 2 + 16 * (i % 2) for i in range(16)))
_zip_high = shuffler(*(8 + i // 2 + 16 * (i % 2) for i in range(16)))


@inline
def share_of_frame(part: int, parts: int, frame: int, frames: int, count: int) -> tuple[int, int]:
    """The range of one frame's items that falls to a part, when all frames' items are shared."""
    start, stop = share(part, parts, frames * count)
    return max(start - frame * count, 0), min(stop - frame * count, count)


@inline
def split(table: np.ndarray, at: int) -> Four:
    """Sixteen stored quadruples as four vectors."""
    a, b = load16(table, at), load16(table, at + 16)
    c, d = load16(table, at + 32), load16(table, at + 48)
    xz0, yw0, xz1, yw1 = _evens(a, b), _odds(a, b), _evens(c, d), _odds(c, d)
    return _evens(xz0, xz1), _evens(yw0, yw1), _odds(xz0, xz1), _odds(yw0, yw1)


@inline
def merge(table: np.ndarray, at: int, x: Vec, y: Vec, z: Vec, w: Vec) -> None:
    """Store four vectors as sixteen quadruples."""
    xz0, yw0, xz1, yw1 = _zip_low(x, z), _zip_low(y, w), _zip_high(x, z), _zip_high(y, w)
    store(table, at, _zip_low(xz0, yw0))
    store(table, at + 16, _zip_high(xz0, yw0))
    store(table, at + 32, _zip_low(xz1, yw1))
    store(table, at + 48, _zip_high(xz1, yw1))


@inline
def copy(source: np.ndarray, start: int, count: int, out: np.ndarray, at: int) -> None:
    """Copy numbers between flat arrays."""
    whole = count & -16
    for i in range(0, whole, 16):
        store(out, at + i, load16(source, start + i))
    for i in range(whole, count):
        store(out, at + i, item(source, start + i))


@inline
def fetch(table: np.ndarray, points: np.ndarray, first: int, count: int) -> None:
    """Put up to 64 points into the table; the last one fills what is left."""
    copy(points, first * 4, count * 4, table, POINTS)
    for i in range(count, BLOCK):
        store(table, POINTS + i * 4, load4(points, (first + count - 1) * 4))


@inline
def _locate_axis(table: np.ndarray, i: int, axis: int, g: Vec, box: Four) -> tuple[Vec, Vec]:
    low, high, last, reach = box
    held = clamp(g, lane(low, axis), lane(high, axis))
    cell = clamp(floor(held), 0, lane(last, axis))
    store(table, T + axis * BLOCK + i, held - cell)
    store(table, FREE + axis * BLOCK + i, equal(held, g))
    near = clamp(g, lane(low, axis) - lane(reach, axis), lane(high, axis) + lane(reach, axis))
    return cell, equal(near, g)


@inline
def locate(table: np.ndarray, to_knots: Four, box: Four, rows: int) -> None:
    """Find each point's cell on a lattice with `rows` rows in a plane.

    The box is (low, high, last cell, reach): positions are held between low and high, and count
    as inside up to `reach` beyond.
    """
    shift = to_knots[3]
    for i in range(0, BLOCK, 16):
        x, y, z, w = split(table, POINTS + i * 4)
        cx, in_x = _locate_axis(table, i, 0, turned(to_knots, 0, x, y, z) + lane(shift, 0), box)
        cy, in_y = _locate_axis(table, i, 1, turned(to_knots, 1, x, y, z) + lane(shift, 1), box)
        cz, in_z = _locate_axis(table, i, 2, turned(to_knots, 2, x, y, z) + lane(shift, 2), box)
        store(table, ROW + i, cz * rows + cy)
        store(table, COLUMN + i, cx)
        store(table, INSIDE + i, in_x * in_y * in_z)
        store(table, WEIGHT + i, w)


@inline
def tabulate(table: np.ndarray, to: int, basis: Four, axis: int) -> None:
    """Write four rows of knot weights along an axis."""
    for i in range(0, BLOCK, 16):
        t = load16(table, T + axis * BLOCK + i)
        store(table, to + i, weight(basis, 0, t))
        store(table, to + BLOCK + i, weight(basis, 1, t))
        store(table, to + 2 * BLOCK + i, weight(basis, 2, t))
        store(table, to + 3 * BLOCK + i, weight(basis, 3, t))


@inline
def first_knot(table: np.ndarray, i: int, columns: int) -> int:
    """The flat index of the first knot of a point's support."""
    return int(item(table, ROW + i)) * columns + int(item(table, COLUMN + i))


@inline
def four(table: np.ndarray, at: int) -> tuple[float, float, float, float]:
    """One point's entries in four successive rows."""
    a, b = item(table, at), item(table, at + BLOCK)
    return a, b, item(table, at + 2 * BLOCK), item(table, at + 3 * BLOCK)


@inline
def mix(v: Four, w: Four) -> Vec:
    """The weighted sum of four vectors."""
    return (v[0] * w[0] + v[1] * w[1]) + (v[2] * w[2] + v[3] * w[3])


@inline
def rows4(array: np.ndarray, at: int, step: int) -> Four:
    """Four loads of four lanes, `step` apart."""
    a, b = load4(array, at), load4(array, at + step)
    return a, b, load4(array, at + 2 * step), load4(array, at + 3 * step)
