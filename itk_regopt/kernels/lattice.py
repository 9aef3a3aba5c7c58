"""Penalties on the forward differences of a lattice of displacements.

With J the Jacobian of the displacement at a node, the penalty's density is

- ELASTIC: ½ a ‖J‖² + ½ b (tr J)²
- TOTAL_VARIATION: √(‖J‖² + a²) − a
- FOLDING: max(0, a − det(I + J))²
"""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.dense import node, push
from itk_regopt.kernels.pieces import columns, turn
from itk_regopt.kernels.vectors import Vec, lane, pack, shuffler

ELASTIC, TOTAL_VARIATION, FOLDING = range(3)

_yzx, _zxy = shuffler(1, 2, 0, 3), shuffler(2, 0, 1, 3)


@inline
def _sum(v: Vec) -> float:
    return lane(v, 0) + lane(v, 1) + lane(v, 2)


@inline
def _cross(a: Vec, b: Vec) -> Vec:
    return _yzx(a, a) * _zxy(b, b) - _zxy(a, a) * _yzx(b, b)


@inline
def _stress(kind: int, a: float, b: float, x: Vec, y: Vec, z: Vec) -> tuple[float, Vec, Vec, Vec]:
    """The density and its derivative by the columns of J."""
    ex, ey, ez = pack(1, 0, 0, 0), pack(0, 1, 0, 0), pack(0, 0, 1, 0)
    if kind == FOLDING:
        x, y, z = x + ex, y + ey, z + ez
        lack = max(a - _sum(x * _cross(y, z)), 0.0)
        gain = -2 * lack
        return lack * lack, _cross(y, z) * gain, _cross(z, x) * gain, _cross(x, y) * gain
    squares = _sum(x * x + y * y + z * z)
    if kind == TOTAL_VARIATION:
        length = np.sqrt(squares + a * a)
        return length - a, x * (1 / length), y * (1 / length), z * (1 / length)
    trace = lane(x, 0) + lane(y, 1) + lane(z, 2)
    pressure = b * trace
    density = 0.5 * (a * squares + pressure * trace)
    return density, x * a + ex * pressure, y * a + ey * pressure, z * a + ez * pressure


@threaded
def penalize(
    part: int,
    parts: int,
    field: np.ndarray,
    to_index: np.ndarray,
    kind: int,
    a: float,
    b: float,
    gain: float,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum the density over each plane of a (frames, z, y, x, dim) field; add gain · its gradient.

    `to_index` is 4 × 4, to the lattice's x, y and z. Differences across the last node are zero.
    """
    frames, nz, ny, nx, dim = field.shape
    gx, gy, gz, _ = columns(to_index)
    dy, dz = nx * dim, ny * nx * dim
    start, stop = share(part, parts, frames * nz)
    for plane in range(max(start - 1, 0), stop):  # the plane before pushes on our first one
        up, total = dz if plane % nz < nz - 1 else 0, 0.0
        for y in range(ny):
            ahead = dy if y < ny - 1 else 0
            for x in range(nx):
                at, right = plane * dz + y * dy + x * dim, dim if x < nx - 1 else 0
                u = node(field, at, dim)
                du = node(field, at + right, dim) - u, node(field, at + ahead, dim) - u
                steps = du[0], du[1], node(field, at + up, dim) - u, u
                density, sx, sy, sz = _stress(
                    kind, a, b, turn(steps, gx), turn(steps, gy), turn(steps, gz)
                )
                if density == 0:
                    continue
                total += density
                fx = (sx * lane(gx, 0) + sy * lane(gy, 0) + sz * lane(gz, 0)) * (gain * (right > 0))
                fy = (sx * lane(gx, 1) + sy * lane(gy, 1) + sz * lane(gz, 1)) * (gain * (ahead > 0))
                fz = (sx * lane(gx, 2) + sy * lane(gy, 2) + sz * lane(gz, 2)) * (gain * (up > 0))
                if plane >= start:
                    push(out, at, dim, (fx + fy + fz) * -1)
                    push(out, at + right, dim, fx)
                    push(out, at + ahead, dim, fy)
                if plane + 1 < stop and up:
                    push(out, at + up, dim, fz)
        if plane >= start:
            values[plane] = total
