"""Translation, rigid, similarity and affine transforms: y = A (x − c) + c + t.

The parameters are those of ITK and elastix, in their order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.geometry import apply_affine
from itk_regopt.kernels.compiling import chunk_count
from itk_regopt.kernels.linear import sum_outer
from itk_regopt.transforms.base import Parametric

Kind = Literal["translation", "rigid", "similarity", "affine"]

_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)  # v ↦ eᵢ × v
_SQUARES = _GENERATORS @ _GENERATORS


def _rotations(angles: np.ndarray, axes: slice) -> np.ndarray:
    angles = angles[..., None, None]
    return np.eye(3) + np.sin(angles) * _GENERATORS[axes] + (1 - np.cos(angles)) * _SQUARES[axes]


def parts_of(kind: Kind, dim: int, zyx: bool, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and t for each row of parameters. They may be complex, for the complex-step derivative."""
    if kind == "translation":
        return np.broadcast_to(np.eye(dim), (len(p), dim, dim)), p
    if kind == "affine":
        return p[:, :-dim].reshape(-1, dim, dim), p[:, -dim:]
    if dim == 2:
        turn = _rotations(p[:, -3:-2], slice(2, 3))[:, 0, :2, :2]
        return turn if kind == "rigid" else p[:, :1, None] * turn, p[:, -2:]
    if kind == "rigid":
        x, y, z = _rotations(p[:, :3], slice(3)).swapaxes(0, 1)
        return z @ y @ x if zyx else z @ x @ y, p[:, 3:]
    cross = np.tensordot(p[:, :3], _GENERATORS, 1)  # of the vector part of a unit quaternion
    real = np.sqrt(1 + 0j - (p[:, :3] ** 2).sum(axis=1))[:, None, None]
    return p[:, 6:, None] * (np.eye(3) + 2 * real * cross + 2 * cross @ cross), p[:, 3:6]


def euler_angles(matrices: np.ndarray, zyx: bool = False) -> np.ndarray:
    """The angles of the rotations that are nearest to (n, dim, dim) matrices."""
    left, _, right = np.linalg.svd(matrices)
    m = (left @ right).transpose(1, 2, 0)
    if len(m) == 2:
        return np.arctan2(m[1, 0], m[0, 0])[:, None]
    if zyx:
        y = np.arctan2(-m[2, 0], np.hypot(m[2, 1], m[2, 2]))
        return np.c_[np.arctan2(m[2, 1], m[2, 2]), y, np.arctan2(m[1, 0], m[0, 0])]
    x = np.arctan2(m[2, 1], np.hypot(m[2, 0], m[2, 2]))
    return np.c_[x, np.arctan2(-m[2, 0], m[2, 2]), np.arctan2(-m[0, 1], m[1, 1])]


def _versor(turn: np.ndarray) -> np.ndarray:
    """The vector part of a rotation's unit quaternion, also for a half turn."""
    skew, trace = np.tensordot(_GENERATORS, turn), np.trace(turn)
    products = np.c_[np.r_[turn + turn.T + (1 - trace) * np.eye(3), skew[None]], [*skew, 1 + trace]]
    row = products[products.diagonal().argmax()]
    return row[:3] / np.linalg.norm(row) * (1 if row[3] >= 0 else -1)


@dataclass(frozen=True, eq=False)
class Linear(Parametric):
    kind: Kind
    values: np.ndarray
    center: np.ndarray
    zyx: bool = False
    """Whether a 3D rigid rotation is Rz Ry Rx, and not ITK's default Rz Rx Ry."""

    @classmethod
    def start(
        cls,
        kind: Kind,
        center: np.ndarray,
        shift: np.ndarray | None = None,
        angles: np.ndarray | None = None,
        zyx: bool = False,
        scale: float = 1.0,
    ) -> Linear:
        """The transform of a kind that rotates by Euler angles about the centre, then shifts.

        A similarity or affine one also scales.
        """
        dim = len(center)
        shift = np.zeros(dim) if shift is None else shift
        angles = np.zeros(2 * dim - 3) if angles is None else angles
        rigid = cls("rigid", np.r_[angles, shift], center, zyx)
        if kind == "rigid":
            return rigid
        turn = rigid.matrix[:-1, :-1]
        if kind == "similarity" and dim == 3:
            values = np.r_[_versor(turn), shift, scale]
        else:
            heads = {"translation": [], "similarity": [scale, *angles]}
            values = np.r_[heads.get(kind, scale * turn.ravel()), shift]
        return cls(kind, values, center, zyx)

    def nearest(self, matrix: np.ndarray, pivot: np.ndarray) -> Linear:
        """The transform of this kind and centre that is nearest to a matrix, around a point."""
        part, dim = matrix[:-1, :-1], self.dim
        if self.kind == "affine":
            found = self.with_parameters(np.r_[part.ravel(), np.zeros(dim)])
        else:
            angles, scale = euler_angles(part[None], self.zyx)[0], abs(np.linalg.det(part))
            found = self.start(self.kind, self.center, None, angles, self.zyx, scale ** (1 / dim))
        values = found.values.copy()
        shift = slice(3, 6) if self.kind == "similarity" and dim == 3 else slice(-dim, None)
        values[shift] = apply_affine(matrix, pivot) - found.map_points(pivot)
        return self.with_parameters(values)

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> Linear:
        """The affine transform of a homogeneous matrix."""
        return cls(
            "affine", np.r_[matrix[:-1, :-1].ravel(), matrix[:-1, -1]], np.zeros(len(matrix) - 1)
        )

    @property
    def dim(self) -> int:
        return len(self.center)

    @property
    def parameters(self) -> np.ndarray:
        return self.values

    def with_parameters(self, parameters: np.ndarray) -> Linear:
        return replace(self, values=np.array(parameters, float))

    @cached_property
    def _expanded(self) -> np.ndarray:
        """(A | t) with an imaginary step in each parameter: the value and its derivatives."""
        steps = self.values + 1e-30j * np.eye(len(self.values))
        linear, shift = parts_of(self.kind, self.dim, self.zyx, steps)
        return np.concatenate([linear, shift[..., None]], axis=2)

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = np.eye(self.dim + 1)
        matrix[:-1] = self._expanded[0].real
        matrix[:-1, -1] += self.center - matrix[:-1, :-1] @ self.center
        return matrix

    def move(self, cloud: Cloud) -> Cloud:
        return Cloud(cloud.array, self.matrix @ cloud.frame, cloud.lattice)

    def map_points(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(self.matrix, points)

    def entry_slopes(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """A pivot in the cloud's frame, and the (parameters, 4, 4) derivatives of the matrix that
        takes (point − pivot, 1) to physical space."""
        dim = cloud.dim
        pivot = cloud.array[0, cloud.count // 2]
        centered = np.zeros((dim + 1, 4))
        centered[:dim, :dim] = cloud.frame[:dim, :dim]
        centered[:dim, 3] = (
            centered[:dim, :dim] @ pivot[:dim] + cloud.frame[:dim, dim] - self.center
        )
        centered[dim, 3] = 1
        slopes = np.zeros((len(self.values), 4, 4))
        slopes[:, :dim] = self._expanded.imag @ centered * 1e30
        return pivot, slopes

    def displacements(self, cloud: Cloud) -> np.ndarray:
        points = cloud.physical()[0]
        return padded(self.map_points(points) - points)[0]

    def velocities(self, cloud: Cloud, direction: np.ndarray) -> np.ndarray:
        pivot, slopes = self.entry_slopes(cloud)
        rate = np.tensordot(direction, slopes, 1).astype(np.float32)
        return (cloud.array[0, :, :3] - pivot[:3]) @ rate[:, :3].T + rate[:, 3]

    def scatter(
        self, cloud: Cloud, vectors: np.ndarray, scales: np.ndarray, out: np.ndarray
    ) -> None:
        pivot, slopes = self.entry_slopes(cloud)
        sums = np.zeros((chunk_count(cloud.count), 16))
        sum_outer(cloud.array, pivot, vectors, scales.ravel(), sums)
        out += slopes.reshape(-1, 16) @ sums.sum(axis=0)
