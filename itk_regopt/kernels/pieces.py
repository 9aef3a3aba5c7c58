"""Pieces that kernels share: affine maps and B-spline weights."""

import numpy as np

from itk_regopt.kernels.compiling import inline
from itk_regopt.kernels.vectors import Vec, lane, pack

Four = tuple[Vec, Vec, Vec, Vec]

POLYNOMIALS = (
    np.array(
        [
            [[0, 6, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
            [[0, 6, 0, 0], [0, -6, 6, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
            [[3, 3, 0, 0], [-6, 6, 0, 0], [3, -6, 3, 0], [0, 0, 0, 0]],
            [[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]],
        ]
    )
    / 6
)


@inline
def _row(degree: int, power: int) -> Vec:
    row = POLYNOMIALS[degree, power]
    return pack(row[0], row[1], row[2], row[3])


@inline
def polynomial(degree: int) -> Four:
    """The weights of the knots i − 1 … i + 2 for a B-spline at i + t, by powers of t.

    For an even degree, i + t is the position plus one half.
    """
    return _row(degree, 0), _row(degree, 1), _row(degree, 2), _row(degree, 3)


@inline
def derivative(c: Four) -> Four:
    """The derivative by t of a `polynomial`."""
    return c[1], c[2] * 2, c[3] * 3, c[0] * 0


@inline
def weights(c: Four, t: float) -> Vec:
    """The four knots' weights at one t."""
    return ((c[3] * t + c[2]) * t + c[1]) * t + c[0]


@inline
def weight(c: Four, knot: int, t: Vec) -> Vec:
    """One knot's weight at many t."""
    return ((t * lane(c[3], knot) + lane(c[2], knot)) * t + lane(c[1], knot)) * t + lane(c[0], knot)


@inline
def _column(matrix: np.ndarray, j: int) -> Vec:
    return pack(matrix[0, j], matrix[1, j], matrix[2, j] if len(matrix) == 4 else 0.0, 0)


@inline
def columns(matrix: np.ndarray) -> Four:
    """The columns of a homogeneous 2D or 3D matrix, as a 3D map."""
    z = _column(matrix, 2) if len(matrix) == 4 else pack(0, 0, 0, 0)
    return _column(matrix, 0), _column(matrix, 1), z, _column(matrix, len(matrix) - 1)


@inline
def turn(m: Four, v: Vec) -> Vec:
    """Apply the linear part of a map to one vector. The last lane becomes zero."""
    return m[0] * lane(v, 0) + m[1] * lane(v, 1) + m[2] * lane(v, 2)


@inline
def turned(m: Four, axis: int, x: Vec, y: Vec, z: Vec) -> Vec:
    """One component of many vectors under the linear part of a map."""
    return x * lane(m[0], axis) + y * lane(m[1], axis) + z * lane(m[2], axis)
