"""Edge tensors at scattered points, against a lattice of them, under many affine maps at once.

A tensor has eight lanes: six entries, their squared norm, and a zero. On the lattice the norm is
zero too. Map k takes a point to the lattice's index by `maps[k]`, and turns its tensor into the sum
of the rows `turns[k]`, weighted by its lanes.
"""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.pieces import columns, turn
from itk_regopt.kernels.vectors import (
    Vec,
    accumulate,
    floor,
    item,
    lane,
    load4,
    load8,
    pack,
    shuffler,
)

_evens, _odds = shuffler(*range(0, 16, 2)), shuffler(*range(1, 16, 2))


@inline
def _turned(tensors: np.ndarray, n: int, turns: np.ndarray, k: int) -> Vec:
    total = load8(turns, k * 56) * item(tensors, n * 8)
    for row in range(1, 7):
        total = total + load8(turns, k * 56 + row * 8) * item(tensors, n * 8 + row)
    return total


@inline
def _pair_sums(a: Vec, b: Vec) -> Vec:
    return _evens(a, b) + _odds(a, b)


@inline
def _products(f: Vec, a: Vec, b: Vec, c: Vec, d: Vec) -> Vec:
    """The inner products of f with four vectors, as the sums of neighbouring lanes."""
    return _pair_sums(_pair_sums(f * a, f * b), _pair_sums(f * c, f * d))


@threaded
def match_edges(
    part: int,
    parts: int,
    points: np.ndarray,
    tensors: np.ndarray,
    lattice: np.ndarray,
    maps: np.ndarray,
    turns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Σ (x, y, z, 1) ⊗ (∇s, s, ∇v / 2, v) to the (maps, 4, 8) `out`.

    s is the product of a point's tensor with the interpolated one, and v that of their squared
    norms. The (z, y, x, 8) lattice must have a border of zeros.
    """
    nz, ny, nx, _ = lattice.shape
    row, plane = nx * 8, nx * ny * 8
    last = pack(nx - 1.01, ny - 1.01, nz - 1.01, 0)
    start, stop = share(part, parts, len(maps))
    for k in range(start, stop):
        matrix = columns(maps[k])
        for n in range(len(points)):
            point = load4(points, n * 4)
            place = turn(matrix, point) + matrix[3]
            x, y, z = lane(place, 0), lane(place, 1), lane(place, 2)
            if not (0 < x < lane(last, 0) and 0 < y < lane(last, 1) and 0 < z < lane(last, 2)):
                continue
            t = place - floor(place)
            tx, ty, tz = lane(t, 0), lane(t, 1), lane(t, 2)
            at = int(z) * plane + int(y) * row + int(x) * 8
            a, b = load8(lattice, at), load8(lattice, at + row)
            c, d = load8(lattice, at + plane), load8(lattice, at + plane + row)
            da, db = load8(lattice, at + 8) - a, load8(lattice, at + row + 8) - b
            dc, dd = load8(lattice, at + plane + 8) - c, load8(lattice, at + plane + row + 8) - d
            a, b, c, d = a + da * tx, b + db * tx, c + dc * tx, d + dd * tx
            da, dc, b, d = da + (db - da) * ty, dc + (dd - dc) * ty, b - a, d - c
            a, c = a + b * ty, c + d * ty
            by_x, by_y, by_z = da + (dc - da) * tz, b + (d - b) * tz, c - a
            m = a + by_z * tz
            terms = _pair_sums(
                _products(_turned(tensors, n, turns, k), by_x, by_y, by_z, m),
                _products(m * item(tensors, n * 8 + 6), by_x, by_y, by_z, m),
            )
            for j in range(4):
                accumulate(out, k * 32 + j * 8, terms * lane(point, j))


@threaded
def spread_edges(
    part: int,
    parts: int,
    points: np.ndarray,
    tensors: np.ndarray,
    maps: np.ndarray,
    turns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each tensor to the eight nearest nodes of a (maps, z, y, x, 8) lattice that wraps round.

    Points beyond one period are left out.
    """
    _, nz, ny, nx, _ = out.shape
    start, stop = share(part, parts, len(maps))
    for k in range(start, stop):
        matrix = columns(maps[k])
        for n in range(len(points)):
            place = turn(matrix, load4(points, n * 4)) + matrix[3]
            x, y, z = lane(place, 0), lane(place, 1), lane(place, 2)
            if not (0 <= x < nx and 0 <= y < ny and 0 <= z < nz):
                continue
            t, tensor = place - floor(place), _turned(tensors, n, turns, k)
            left, right = int(x), int(x) + 1 if x < nx - 1 else 0
            for corner in range(4):
                down, deep = corner & 1, corner >> 1
                j, i = int(y) + down, int(z) + deep
                at = ((k * nz + (i if i < nz else 0)) * ny + (j if j < ny else 0)) * nx
                by_y = lane(t, 1) if down else np.float32(1) - lane(t, 1)
                by_z = lane(t, 2) if deep else np.float32(1) - lane(t, 2)
                both = tensor * (by_y * by_z)
                accumulate(out, (at + right) * 8, both * lane(t, 0))
                accumulate(out, (at + left) * 8, both - both * lane(t, 0))
